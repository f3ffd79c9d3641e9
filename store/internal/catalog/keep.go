package catalog

import (
	"bytes"
	"errors"
	"slices"
	"syscall"
	"time"

	"bczfs/store/internal/record"
)

// ErrMustKeep fails a transaction that called KeepNothing, and would have had to keep something for a snapshot.
var ErrMustKeep = errors.New("a snapshot holds it")

// KeepNothing is for a deletion on a disk that has no room for more records.
func (tx *Tx) KeepNothing() { tx.keepNothing = true }

// version returns an item's first version from a snapshot on, and its id, or Present.
func (tx *Tx) version(item record.Item, from record.SnapshotID) (id record.SnapshotID, version []byte) {
	for key, version := range tx.Scan(item.KeptKey(from), item.KeptEnd()) {
		_, id, _ = record.CutKeptKey(key)
		return id, version
	}
	return record.Present, nil
}

func (tx *Tx) putVersion(item record.Item, id record.SnapshotID, version []byte) {
	tx.Put(item.KeptKey(id), version)
	tx.Put(item.ChangeKey(id), nil)
}

func (tx *Tx) deleteVersion(item record.Item, id record.SnapshotID) {
	tx.Delete(item.KeptKey(id))
	tx.Delete(item.ChangeKey(id))
}

// viewerOf returns the latest snapshot up to an id in which an inode has a name, or Present.
// An older one sees only such live items of the inode as this one does.
func (tx *Tx) viewerOf(ino uint64, upTo record.SnapshotID) record.SnapshotID {
	for _, snapshot := range slices.Backward(tx.Snapshots().snapshotsUpTo(upTo)) {
		if ino >= snapshot.NextIno {
			break
		}
		if inode, _ := tx.pastInode(snapshot.ID, ino); inode != nil && !inode.Orphaned() {
			return snapshot.ID
		}
	}
	return record.Present
}

// keeperOf returns the snapshot that a change to the contents of an edited node is kept for, or Present.
func (tx *Tx) keeperOf(node *Node) record.SnapshotID {
	if !node.touched {
		node.touched, node.keeper = true, tx.viewerOf(node.Ino, record.MaxSnapshotID)
	}
	return node.keeper
}

// IsKept reports whether a snapshot has an inode.
func (tx *Tx) IsKept(ino uint64) bool {
	return tx.viewerOf(ino, record.MaxSnapshotID) != record.Present
}

func (tx *Tx) admitKeeping() {
	if tx.keepNothing {
		tx.Fail(ErrMustKeep)
	}
}

// set writes an entry or an extended attribute of an edited node, or deletes it if value is nil.
func (tx *Tx) set(node *Node, key string, value []byte) {
	if keeper := tx.keeperOf(node); keeper != record.Present {
		tx.keepItem(record.ItemOf(key), keeper, value)
	}
	if value == nil {
		tx.Delete(key)
	} else {
		tx.Put(key, value)
	}
}

func (tx *Tx) keepItem(item record.Item, keeper record.SnapshotID, next []byte) {
	id, version := tx.version(item, keeper)
	if id == record.Present {
		tx.admitKeeping()
		tx.putVersion(item, keeper, record.Version(tx.Get(item.LiveKey())))
		return
	}
	// A temporary file leaves nothing behind.
	if bytes.Equal(version, record.Version(next)) {
		if later, _ := tx.version(item, id+1); later == record.Present {
			tx.deleteVersion(item, id)
		}
	}
}

// keepInodes follows the edited nodes. What the optimiser does to them is no change.
func (tx *Tx) keepInodes() {
	living := tx.catalog.snapshots.living
	if len(living) == 0 {
		return
	}
	latest := &living[len(living)-1]
	for _, node := range tx.nodes {
		if node.Ino >= latest.NextIno || !node.touched && !node.removed && node.saved != nil && looksAlike(node.saved, &node.Inode) {
			continue
		}
		item := record.InodeItem(node.Ino)
		if id, _ := tx.version(item, latest.ID); id != record.Present {
			continue
		}
		// A snapshot takes a missing inode for one with no name, so deleting an orphan keeps nothing.
		if node.Orphaned() && (node.saved == nil || node.saved.Orphaned()) {
			continue
		}
		tx.admitKeeping()
		if node.saved == nil || node.saved.Orphaned() {
			tx.putVersion(item, latest.ID, record.Version(nil))
			continue
		}
		tx.putVersion(item, latest.ID, record.InodeVersion(node.saved.AsKept(), record.Whole))
		tx.addPolicyUsers(node.saved.Policy, 1)
	}
}

func looksAlike(a, b *record.Inode) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.Size == b.Size && a.GrantedEnd == b.GrantedEnd && a.Policy == b.Policy && a.Limit == b.Limit &&
		a.Ctime.Equal(b.Ctime) && a.Mtime.Equal(b.Mtime) && a.Atime.Equal(b.Atime) && slices.Equal(a.Links, b.Links)
}

// Write is Place for bytes that differ from those that are there.
func (tx *Tx) Write(file *Node, slice record.Slice) {
	tx.keepRange(file, slice.Start, slice.End())
	tx.Place(file, slice)
}

// Erase is Punch for bytes that are to be gone.
func (tx *Tx) Erase(file *Node, from, to int64) {
	if tx.keeperOf(file) != record.Present {
		// What is a hole already does not change, however large it is.
		for _, slice := range tx.Clipped(file.Ino, from, to) {
			tx.keepRange(file, slice.Start, slice.End())
		}
	}
	tx.Punch(file, from, to)
}

// keepRange keeps the bytes and holes of a range that snapshots still see in the live file.
func (tx *Tx) keepRange(file *Node, from, to int64) {
	keeper := tx.keeperOf(file)
	if keeper == record.Present {
		return
	}
	for zone := from / record.ZoneBytes; zone*record.ZoneBytes < to; zone++ {
		whole := record.Zone(zone)
		wanted := record.Ranges{{From: max(from, whole.From), To: min(to, whole.To)}}
		if live := tx.notKept(record.ZoneItem(file.Ino, zone), wanted, keeper, record.MaxSnapshotID); len(live) > 0 {
			tx.admitKeeping()
			tx.adoptRanges(keeper, file, zone, live)
		}
	}
}

// notKept returns the parts of some ranges that no version of their zone holds, from one id up to another.
func (tx *Tx) notKept(zone record.Item, ranges record.Ranges, from, upTo record.SnapshotID) record.Ranges {
	for _, version := range tx.Scan(zone.KeptKey(from), zone.KeptKey(upTo+1)) {
		if ranges = ranges.Without(tx.ranges(nil, zone, version)); len(ranges) == 0 {
			break
		}
	}
	return ranges
}

func (tx *Tx) ranges(into record.Ranges, zone record.Item, version []byte) record.Ranges {
	if version == nil {
		return into
	}
	_, _, number := zone.Split()
	ranges, err := record.DecodeRanges(into, number, version)
	if !tx.check(err, "a file's kept ranges") {
		return into
	}
	return ranges
}

// maxRanges bounds a zone's record. It takes writes of under 2 KiB to get there.
const maxRanges = 256

// adoptRanges has a snapshot's own version of a zone hold what the snapshot sees in some more ranges.
// They are about to leave source, which is the live file or a later shadow.
func (tx *Tx) adoptRanges(id record.SnapshotID, source *Node, zone int64, added record.Ranges) {
	_, ino := record.SplitIno(source.Ino)
	item := record.ZoneItem(ino, zone)
	before := tx.ranges(nil, item, tx.Get(item.KeptKey(id)))
	all := before.With(added)
	if len(all) > maxRanges {
		gap := narrowestGap(all)
		added, all = added.With(gap), all.With(gap)
	}
	var seen []record.Slice
	for _, r := range added {
		seen = slices.AppendSeq(seen, tx.pastSlices(id.Ino(ino), r.From, r.To))
	}
	for _, slice := range seen {
		if slice.Length == 0 {
			continue
		}
		if shadow := tx.editShadow(id.Shadow(ino), source); shadow != nil {
			tx.Place(shadow, tx.joinedToNeighbours(shadow.Ino, slice))
		}
	}
	if len(before) == 0 {
		tx.Put(item.ChangeKey(id), nil)
	}
	tx.Put(item.KeptKey(id), all.Encode())
}

func narrowestGap(ranges record.Ranges) record.Ranges {
	var best record.Ranges
	for i, r := range ranges[1:] {
		if from := ranges[i].To; from < r.From && (best == nil || r.From-from < best[0].To-best[0].From) {
			best = record.Ranges{{From: from, To: r.From}}
		}
	}
	return best
}

// joinedToNeighbours puts together again what zones, steps and small writes have cut.
func (tx *Tx) joinedToNeighbours(ino uint64, slice record.Slice) record.Slice {
	joined := slice
	for other := range tx.Slices(ino, max(slice.Start-1, 0), slice.End()+1) {
		if other.Extent == slice.Extent && other.Tag == slice.Tag && other.Start-other.Offset == slice.Start-slice.Offset {
			start, end := min(joined.Start, other.Start), max(joined.End(), other.End())
			joined.Start, joined.Length, joined.Offset = start, end-start, min(joined.Offset, other.Offset)
		}
	}
	return joined
}

// editShadow returns a shadow, which it makes if need be. To the optimiser and the collector it is a file like any other.
func (tx *Tx) editShadow(ino uint64, source *Node) *Node {
	if shadow := tx.nodes[ino]; shadow != nil {
		return shadow
	}
	shadow := tx.Edit(ino)
	if shadow == nil {
		shadow = &Node{Ino: ino, Inode: record.Inode{Mode: syscall.S_IFREG, Links: []record.Link{{Dir: record.Attic, Count: 1}}}}
		tx.track(shadow)
	}
	now := time.Now()
	shadow.Atime, shadow.Mtime, shadow.Ctime = now, now, now
	if shadow.Policy == 0 || !source.Orphaned() {
		shadow.Policy = tx.lastPolicyOf(source)
	}
	tx.catalog.KeptData.Store(true)
	return shadow
}

// lastPolicyOf returns a file's policy, or for one that has lost its name the best guess at what that was.
func (tx *Tx) lastPolicyOf(file *Node) record.PolicyID {
	if file.Orphaned() && file.Policy == 0 {
		var most record.TagBytes
		for _, part := range file.Usage.ByTag {
			if part.State == record.Settled && part.Bytes > most.Bytes {
				most = part
			}
		}
		if most.Bytes > 0 {
			return most.Policy
		}
		if past := tx.Node(file.keeper.Ino(file.Ino)); past != nil {
			file = past
		}
	}
	policy, _ := tx.PolicyOf(file)
	return policy
}
