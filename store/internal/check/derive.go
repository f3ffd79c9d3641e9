package check

import (
	"cmp"
	"maps"
	"slices"

	"bczfs/store/internal/record"
)

// deriver lists the records that a sound model makes.
type deriver struct {
	*model
	want []pair
	// rechecked holds the directories that the optimiser has yet to look through.
	rechecked map[uint64]bool
	folders   map[uint64]*record.Folder
	heritages map[uint64]heritage
}

func (d *deriver) put(key string, value []byte) {
	if value == nil {
		value = []byte{}
	}
	d.want = append(d.want, pair{key, value})
}

func (m *model) records() []pair {
	d := &deriver{model: m, rechecked: map[uint64]bool{}, folders: map[uint64]*record.Folder{}, heritages: map[uint64]heritage{}}
	for _, h := range m.hints {
		if h.table == record.PendingTreeTable {
			d.rechecked[h.id] = true
		}
	}
	for id, extent := range m.extents {
		extent.References, extent.Dependents = 0, 0
		m.counters.NextExtent = max(m.counters.NextExtent, id+1)
	}
	m.counters.NextExtent = max(m.counters.NextExtent, 1)
	m.counters.Inodes, m.counters.Contents, m.counters.Reserved = 0, record.Contents{}, 0

	nodes := m.sortedNodes()
	d.entries(nodes)
	for _, n := range nodes {
		d.inode(n)
	}
	for ino, folder := range d.folders {
		if ino != 0 && ino != record.Attic {
			d.put(record.FolderKey(m.nodes[ino].Home(), ino), folder.Encode())
		} else if len(*folder) > 0 {
			d.put(record.FolderKey(0, ino), folder.Encode())
		}
	}
	d.quotas(nodes)
	d.extentsAndSegments()
	d.want = append(d.want, m.remote...)
	for _, h := range m.hints {
		// The optimiser drops a directory that has gone when it gets to it.
		if h.table == record.PendingTreeTable || m.extents[record.ExtentID(h.id)] != nil {
			d.put(h.key, h.value)
		}
	}
	users := map[record.PolicyID]uint64{}
	d.historyRecords(users)
	d.policyRecords(users)
	d.put(record.In(record.CountersTable).String(), m.counters.Encode())
	return d.want
}

func (d *deriver) policyRecords(users map[record.PolicyID]uint64) {
	for _, n := range d.nodes {
		for id := range record.PoliciesOf(&n.Inode) {
			users[id]++
		}
	}
	for id, spec := range d.policies {
		if d.counted[id] {
			if users[id] == 0 {
				continue
			}
			d.put(record.PolicyUsersKey(id), record.Numbers(users[id]))
		}
		d.put(record.PolicyKey(id).String(), []byte(spec))
	}
}

// heritage is what an inode has from the directories above it.
type heritage struct {
	policy    record.PolicyID
	rechecked bool
}

func (d *deriver) heritageIn(dir uint64) heritage {
	var unknown []*node
	for n := d.nodes[dir]; n != nil && d.heritages[n.ino].policy == 0; n = d.nodes[n.Home()] {
		unknown = append(unknown, n)
	}
	for _, n := range slices.Backward(unknown) {
		above := d.heritages[n.Home()]
		d.heritages[n.ino] = heritage{cmp.Or(n.Policy, above.policy, record.DefaultPolicy), above.rechecked || d.rechecked[n.ino]}
	}
	return d.heritages[dir]
}

// entries derives the directories' records and every inode's links, which keep their order.
func (d *deriver) entries(nodes []*node) {
	for _, n := range nodes {
		for i := range n.Links {
			if !record.IsShadow(n.ino) {
				n.Links[i].Count = 0
			}
		}
		if d.policies[n.Policy] == "" {
			n.Policy = 0
		}
	}
	for _, dir := range nodes {
		if dir.IsDir() {
			dir.Size, dir.Subdirs = int64(len(dir.entries)), 0
		}
		for _, entry := range dir.entries {
			child := d.nodes[entry.Ino]
			entry.Cookie, entry.Type = record.Cookie(d.counters.Salt, entry.Name), child.Type()
			d.put(entry.Key(dir.ino), entry.Encode())
			if child.IsDir() {
				dir.Subdirs++
			}
			child.AddLink(dir.ino)
		}
	}
	for _, n := range nodes {
		n.Links = slices.DeleteFunc(n.Links, func(link record.Link) bool { return link.Count == 0 })
	}
	d.nodes[record.RootIno].Links = []record.Link{{Dir: 0, Count: 1}}
}

func (d *deriver) folder(dir uint64) *record.Folder {
	if d.folders[dir] == nil {
		d.folders[dir] = &record.Folder{}
	}
	return d.folders[dir]
}

func (d *deriver) inode(n *node) {
	if d.counters.Add(&n.Inode, 1); !record.IsShadow(n.ino) {
		d.counters.Inodes++
	}
	n.XattrListBytes = 0
	for _, xattr := range n.xattrs {
		n.XattrListBytes += uint32(len(xattr.key) + 1)
		d.put(record.XattrKey(n.ino, xattr.key), xattr.value)
	}
	switch {
	case n.IsFile():
		d.file(n)
		d.reservations(n)
	case n.IsDir() && !n.Orphaned():
		d.folder(n.ino)
	}
	if n.Orphaned() {
		d.put(record.In(record.OrphanTable).Number(n.ino).String(), nil)
	}
	d.put(record.NodeKey(n.ino).String(), n.Encode())
}

func (d *deriver) file(n *node) {
	n.Usage = record.Usage{}
	for _, slice := range n.slices {
		if slice.Tag.State == record.Settled && d.policies[slice.Tag.Policy] == "" {
			slice.Tag = record.Tag{State: record.Written}
		}
		extent := d.extents[slice.Extent]
		extent.References++
		n.Usage.Add(slice.UsageIn(extent), 1)
		d.put(record.SliceKey(n.ino, slice.End()), slice.Encode())
		d.put(record.ReferenceKey(slice.Extent, n.ino, slice.End()), nil)
	}
	d.folder(n.Home()).Add(record.TallyOf(&n.Inode), 1)

	// Pending data must be on the optimiser's way: queued, or under a directory that is.
	above := d.heritageIn(n.Home())
	pending := n.Usage.Shown(n.Vetting).PendingBytes(cmp.Or(n.Policy, above.policy, record.DefaultPolicy)) > 0
	if n.Queued = !n.Orphaned() && (n.Queued || pending && !above.rechecked); n.Queued {
		d.put(record.In(record.PendingFileTable).Number(n.ino).String(), nil)
	}
}

func (d *deriver) extentsAndSegments() {
	live, cold := map[record.SegmentID]int64{}, map[record.PolicyID]int64{}
	// A patch is newer than its bases.
	for _, id := range slices.Backward(slices.Sorted(maps.Keys(d.extents))) {
		extent := d.extents[id]
		if !extent.InUse() {
			delete(d.extents, id)
			continue
		}
		for _, base := range extent.Bases() {
			if used := d.extents[base.Extent]; used != nil && base.Extent < id {
				used.Dependents++
				d.put(record.DependentKey(base.Extent, id), nil)
			}
		}
		live[extent.Segment] += extent.Stored
		cold[extent.Policy] += extent.ColdBytes()
		d.put(record.ExtentKey(id).String(), extent.Encode())
		d.put(record.MemberKey(extent.Segment, id), nil)
	}
	for policy, bytes := range cold {
		if bytes > 0 {
			d.put(record.In(record.ColdTable).Number(uint64(policy)).String(), record.Numbers(uint64(bytes)))
		}
	}
	for segment, bytes := range live {
		d.put(record.SegmentKey(segment).String(), record.Numbers(uint64(bytes)))
	}
}
