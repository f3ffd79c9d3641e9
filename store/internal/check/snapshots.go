package check

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"sort"

	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// history is the snapshots, and the versions that are kept for them.
type history struct {
	snapshots map[record.SnapshotID]*record.Snapshot
	// living is oldest first.
	living   []*record.Snapshot
	schedule []byte
	// kept holds each inode's items, and their versions, oldest first.
	kept map[uint64]map[record.Item]versions
	// unmatched holds the keys of the versions that are listed as changes, and have not been found.
	unmatched map[string]bool
}

type version struct {
	id    record.SnapshotID
	value []byte
}

type versions []version

// seenBy returns the version that a snapshot sees, or nil if that is the live item.
func (all versions) seenBy(id record.SnapshotID) *version {
	if i := sort.Search(len(all), func(i int) bool { return all[i].id >= id }); i < len(all) {
		return &all[i]
	}
	return nil
}

func (h *history) versionsOf(item record.Item) versions {
	ino, _, _ := item.Split()
	return h.kept[ino][item]
}

func (h *history) keep(item record.Item, id record.SnapshotID, value []byte) {
	ino, _, _ := item.Split()
	if h.kept[ino] == nil {
		h.kept[ino] = map[record.Item]versions{}
	}
	all := h.kept[ino][item]
	if i, found := slices.BinarySearchFunc(all, id, func(v version, id record.SnapshotID) int { return cmp.Compare(v.id, id) }); found {
		all[i].value = value
	} else {
		h.kept[ino][item] = slices.Insert(all, i, version{id, value})
	}
}

// heirOf returns the latest snapshot that may see a version with an id, or nil.
func (h *history) heirOf(id record.SnapshotID) *record.Snapshot {
	if i := sort.Search(len(h.living), func(i int) bool { return h.living[i].ID > id }); i > 0 {
		return h.living[i-1]
	}
	return nil
}

func (h *history) loadVersion(key string, value []byte) (err error) {
	item, id, ok := record.CutKeptKey(key)
	ino, part, rest := item.Split()
	switch old := record.DecodeVersion(value); {
	case !ok || ino == 0 || ino > record.MaxIno || part == 0 && item != record.InodeItem(ino):
		return errStray
	case part == record.ZonePart:
		_, err = record.DecodeRanges(nil, rest, value)
	case part == 0:
		_, _, err = record.DecodeInodeVersion(value)
	case part == record.EntryPart && old != nil:
		_, err = record.DecodeEntry(rest, old)
	case part != record.EntryPart && part != record.XattrPart:
		return errStray
	}
	if err == nil {
		delete(h.unmatched, key)
		h.keep(item, id, value)
	}
	return err
}

// checkHistory makes up for the records of snapshots that are missing.
func (m *model) checkHistory() {
	if len(m.unmatched) > 0 {
		m.reportLoss("", fmt.Sprintf("%d records that snapshots need are lost", len(m.unmatched)), "what they held is left out of the snapshots")
	}
	for key := range m.unmatched {
		item, id, ok := record.CutKeptKey(key)
		ino, part, rest := item.Split()
		switch zone, tail, isNumber := record.CutNumber(rest); {
		case !ok || ino == 0 || ino > record.MaxIno:
		case part == record.ZonePart && isNumber && tail == "" && zone <= record.MaxZone:
			m.keep(item, id, record.Ranges{record.Zone(int64(zone))}.Encode())
		case part == record.EntryPart || part == record.XattrPart:
			m.keep(item, id, record.Version(nil))
		}
	}
	m.saltVersions()
	for _, n := range m.nodes {
		if record.IsShadow(n.ino) {
			m.checkShadow(n)
		}
	}
	for _, items := range m.kept {
		for _, all := range items {
			for _, v := range all {
				if m.snapshots[v.id] == nil {
					m.reportLoss("", fmt.Sprintf("the record of snapshot number %d is lost", v.id), "deleted")
					m.snapshots[v.id] = &record.Snapshot{ID: v.id, Deleted: true}
				}
			}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(m.snapshots)) {
		snapshot := m.snapshots[id]
		m.counters.Summed, m.counters.LastSnapshot = true, max(m.counters.LastSnapshot, id)
		if m.counters.NextIno = max(m.counters.NextIno, snapshot.NextIno); !snapshot.Deleted {
			m.living = append(m.living, snapshot)
		}
	}
}

// salted gives an entry's item the cookie that its name has now. That is another if the salt was lost.
func (m *model) salted(item record.Item) record.Item {
	dir, part, rest := item.Split()
	if _, name, ok := record.CutNumber(rest); ok && part == record.EntryPart {
		return m.entryItem(dir, name)
	}
	return item
}

func (m *model) saltVersions() {
	for _, items := range m.kept {
		for item, all := range items {
			if right := m.salted(item); right != item {
				delete(items, item)
				items[right] = all
			}
		}
	}
}

// checkShadow has the kept ranges cover a shadow's slices.
func (m *model) checkShadow(shadow *node) {
	id, ino := record.SplitIno(shadow.ino)
	shadow.reached = true
	if snapshot := m.snapshots[id]; snapshot == nil || snapshot.Deleted {
		// It is being taken apart, and goes with its last zone.
		for item, all := range m.kept[ino] {
			if _, part, _ := item.Split(); part == record.ZonePart && all.seenBy(id) != nil && all.seenBy(id).id == id {
				shadow.Links = []record.Link{{Dir: record.Attic, Count: 1}}
				return
			}
		}
		shadow.Links = nil
		return
	}
	shadow.Links = []record.Link{{Dir: record.Attic, Count: 1}}
	for zone := int64(0); len(shadow.slices) > 0 && zone*record.ZoneBytes < shadow.slices[len(shadow.slices)-1].End(); zone++ {
		zone = max(zone, shadow.slicesFrom(zone * record.ZoneBytes)[0].Start/record.ZoneBytes)
		item, kept := record.ZoneItem(ino, zone), record.Ranges{}
		if v := m.versionsOf(item).seenBy(id); v != nil && v.id == id {
			kept = rangesOf(item, v.value)
		}
		m.keep(item, id, kept.With(shadow.dataIn(record.Zone(zone))).Encode())
	}
}

func rangesOf(zone record.Item, value []byte) record.Ranges {
	_, _, number := zone.Split()
	ranges, _ := record.DecodeRanges(nil, number, value) // It was loaded because it decodes.
	return ranges
}

// keepOriginals spares the snapshots what a repair does to the live tree. It reports whether that takes any records.
func (m *model) keepOriginals(tx *index.Tx, fixes []pair) (kept bool) {
	// An entry whose cookie changes is deleted under one key and made under another. The first has its original.
	deletions := slices.DeleteFunc(slices.Clone(fixes), func(fix pair) bool { return fix.value != nil })
	for _, fix := range append(deletions, fixes...) {
		if record.Table(fix.key[0]) != record.NodeTable || len(m.living) == 0 {
			continue
		}
		latest, item := m.living[len(m.living)-1], m.salted(record.ItemOf(fix.key))
		ino, part, _ := item.Split()
		if ino >= latest.NextIno || m.versionsOf(item).seenBy(latest.ID) != nil {
			continue
		}
		old := tx.Get(fix.key)
		if inode, err := record.DecodeInode(old); part == 0 && err == nil && differsOnlyInCost(inode, fix.value) {
			continue
		} else if part == 0 && err == nil && !inode.Orphaned() {
			old = inode.AsKept().Encode()
		} else if part == 0 && (err != nil || fix.value == nil) {
			continue
		}
		kept = m.loadVersion(item.KeptKey(latest.ID), record.Version(old)) == nil || kept
	}
	return kept
}

// differsOnlyInCost finds a change such as the optimiser makes, which no snapshot keeps.
func differsOnlyInCost(old record.Inode, fixed []byte) bool {
	now, err := record.DecodeInode(fixed)
	differs := old.Usage.Cost != now.Usage.Cost
	old.Usage.Cost = now.Usage.Cost
	return err == nil && differs && bytes.Equal(old.Encode(), fixed)
}

// inodeIn returns an inode as a snapshot sees it, or nil.
func (m *model) inodeIn(snapshot *record.Snapshot, ino uint64) (inode *record.Inode, damage record.Damage) {
	if v := m.versionsOf(record.InodeItem(ino)).seenBy(snapshot.ID); v != nil {
		inode, damage, _ = record.DecodeInodeVersion(v.value)
	} else if n := m.nodes[ino]; n != nil {
		inode = new(n.Inode)
	}
	if inode == nil || inode.Orphaned() || ino >= snapshot.NextIno {
		return nil, record.Whole
	}
	return inode, damage
}

// entriesIn returns a directory's entries as a snapshot sees them.
func (m *model) entriesIn(snapshot *record.Snapshot, dir uint64) (entries []record.Entry) {
	if n := m.nodes[dir]; n != nil {
		entries = slices.DeleteFunc(slices.Clone(n.entries), func(entry record.Entry) bool {
			return m.kept[dir][m.entryItem(dir, entry.Name)].seenBy(snapshot.ID) != nil
		})
	}
	for item, all := range m.kept[dir] {
		_, part, rest := item.Split()
		if v := all.seenBy(snapshot.ID); part == record.EntryPart && v != nil && !bytes.Equal(v.value, record.Version(nil)) {
			entry, _ := record.DecodeEntry(rest, record.DecodeVersion(v.value))
			entries = append(entries, entry)
		}
	}
	return entries
}

func (m *model) entryItem(dir uint64, name string) record.Item {
	return record.ItemOf(record.Entry{Cookie: record.Cookie(m.counters.Salt, name), Name: name}.Key(dir))
}

// pathIn returns a path to an inode of a snapshot, or as much as it can find.
func (m *model) pathIn(snapshot *record.Snapshot, ino uint64) string {
	var names []string
	for seen := map[uint64]bool{record.RootIno: true}; !seen[ino]; {
		seen[ino], names = true, append(names, fmt.Sprintf("(inode %d)", ino))
		inode, _ := m.inodeIn(snapshot, ino)
		if inode == nil {
			break
		}
		for _, entry := range m.entriesIn(snapshot, inode.Home()) {
			if entry.Ino == ino {
				names[len(names)-1] = entry.Name
			}
		}
		ino = inode.Home()
	}
	names = append(names, snapshot.Name, record.SnapshotsName, record.ControlName, "/")
	slices.Reverse(names)
	return path.Join(names...)
}

func (d *deriver) historyRecords(users map[record.PolicyID]uint64) {
	for id, snapshot := range d.snapshots {
		d.put(record.SnapshotKey(id), snapshot.Encode())
	}
	if d.schedule != nil {
		d.put(record.In(record.ScheduleTable).String(), d.schedule)
	}
	for ino, items := range d.kept {
		for i, v := range items[record.InodeItem(ino)] {
			if inode, damage, _ := record.DecodeInodeVersion(v.value); inode != nil && d.policies[inode.Policy] != "" {
				users[inode.Policy]++
			} else if inode != nil && inode.Policy != 0 {
				inode.Policy = 0
				items[record.InodeItem(ino)][i].value = record.InodeVersion(inode, damage)
			}
		}
		for item, all := range items {
			for _, v := range all {
				d.put(item.KeptKey(v.id), v.value)
				d.put(item.ChangeKey(v.id), nil)
			}
		}
	}
}
