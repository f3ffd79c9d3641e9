package catalog

import (
	"cmp"
	"iter"
	"math"
	"slices"
	"strings"
	"syscall"
	"time"

	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// An inode's number says which snapshot it is in, so all that reads the live tree reads snapshots too.

var (
	// ErrPast fails a transaction that would change something in a snapshot.
	ErrPast = refusal.New(syscall.EROFS, "snapshots are read-only")
	// ErrGone fails a transaction that reads a snapshot that has been deleted.
	ErrGone = refusal.New(syscall.ESTALE, "the snapshot has been deleted")
	// ErrLost fails a transaction that needs data that a repair has given up.
	ErrLost = refusal.New(syscall.EIO, "the data was lost before the last bczfs fsck --repair")
)

// splitPast fails the transaction if the inode's snapshot is not there.
func (tx *Tx) splitPast(ino uint64) (id record.SnapshotID, live uint64) {
	id, live = record.SplitIno(ino)
	tx.Snapshots().Expect(id)
	return id, live
}

// get is Get for a key of a live inode, as a snapshot sees it if ino is in one.
func (tx *Tx) get(ino uint64, key string) []byte {
	if record.IsPast(ino) {
		id, _ := tx.splitPast(ino)
		if kept, version := tx.version(record.ItemOf(key), id); kept != record.Present {
			return record.DecodeVersion(version)
		}
	}
	return tx.Get(key)
}

// pastInode returns a live inode's record as a snapshot sees it, or nil.
func (tx *Tx) pastInode(id record.SnapshotID, ino uint64) (*record.Inode, record.Damage) {
	if kept, version := tx.version(record.InodeItem(ino), id); kept != record.Present {
		return tx.decodeVersion(version)
	}
	if edited := tx.nodes[ino]; edited != nil {
		return edited.saved, record.Whole
	}
	if node := tx.Node(ino); node != nil {
		return &node.Inode, record.Whole
	}
	return nil, record.Whole
}

func (tx *Tx) decodeVersion(version []byte) (*record.Inode, record.Damage) {
	inode, damage, err := record.DecodeInodeVersion(version)
	tx.check(err, "an inode in a snapshot")
	return inode, damage
}

func (tx *Tx) pastNode(ino uint64) *Node {
	if isMadeUp(ino) {
		return tx.madeUpDir(ino)
	}
	id, live := tx.splitPast(ino)
	if tx.Err() != nil || live >= tx.Snapshots().ByID(id).NextIno {
		return nil
	}
	inode, damage := tx.pastInode(id, live)
	if inode == nil || inode.Orphaned() {
		return nil
	}
	node := &Node{Ino: ino, Inode: *inode, Damage: damage}
	if live == record.RootIno {
		// This shows when the snapshot was taken. The modification time must stay, since copies and restores keep it.
		node.Ctime = tx.Snapshots().ByID(id).Time
		return node
	}
	node.Links = slices.Clone(node.Links)
	for i := range node.Links {
		node.Links[i].Dir = id.Ino(node.Links[i].Dir)
	}
	return node
}

// RootChangeTime returns the one that the root had, in place of which a snapshot's directory has the snapshot's.
func (tx *Tx) RootChangeTime(id record.SnapshotID) (at time.Time) {
	tx.Snapshots().Expect(id)
	if root, _ := tx.pastInode(id, record.RootIno); root != nil {
		at = root.Ctime
	}
	return at
}

// pastItem is the part of an item's key that follows its kind, and its value.
type pastItem struct {
	rest  string
	value []byte
}

// pastItems returns in order what a snapshot sees of an inode's entries or attributes, from the rest of a key on.
// It looks at about limit records of each table, and returns where to go on, or "" at the end.
func (tx *Tx) pastItems(ino uint64, part record.Part, from string, limit int) (items []pastItem, next string) {
	id, live := tx.splitPast(ino)
	prefix := record.PartItems(live, part)
	var kept []pastItem
	last, seen := "", 0
	for key, version := range tx.Scan(string(record.KeptTable)+prefix.Name(from), string(record.KeptTable)+prefix.NextPart()) {
		item, keptFor, _ := record.CutKeptKey(key)
		rest := string(item[min(len(prefix), len(item)):])
		if seen++; rest != last && seen > limit {
			next = rest
			break
		}
		if last = rest; keptFor >= id && (len(kept) == 0 || kept[len(kept)-1].rest != rest) {
			kept = append(kept, pastItem{rest, record.DecodeVersion(version)})
		}
	}
	takeKept := func(before string) {
		for ; len(kept) > 0 && (before == "" || kept[0].rest < before); kept = kept[1:] {
			if kept[0].value != nil {
				items = append(items, kept[0])
			}
		}
	}
	seen = 0
	for key, value := range tx.Scan(record.Item(prefix.Name(from)).LiveKey(), record.Item(prefix.NextPart()).LiveKey()) {
		rest := key[1+len(prefix):]
		if next != "" && rest >= next {
			break
		}
		if seen++; seen > limit {
			next = rest
			break
		}
		if takeKept(rest); len(kept) == 0 || kept[0].rest != rest {
			items = append(items, pastItem{rest, value})
		}
	}
	takeKept(next)
	return items, next
}

func (tx *Tx) pastEntries(dir, after uint64, limit int) (entries []record.Entry, resume uint64) {
	if isMadeUp(dir) {
		return tx.madeUpEntries(dir, after), 0
	}
	id, _ := record.SplitIno(dir)
	// Names that share a cookie come in one step.
	items, next := tx.pastItems(dir, record.EntryPart, record.Key{}.Number(after+1).String(), max(limit, 8))
	if cookie, _, ok := record.CutNumber(next); ok {
		resume = max(cookie-1, after+1)
	}
	for _, item := range items {
		entry, err := record.DecodeEntry(item.rest, item.value)
		if !tx.check(err, "a directory entry") || resume != 0 && entry.Cookie > resume {
			break
		}
		entry.Ino = id.Ino(entry.Ino)
		entries = append(entries, entry)
	}
	return entries, resume
}

func (tx *Tx) pastXattrNames(ino uint64) (names []string) {
	items, _ := tx.pastItems(ino, record.XattrPart, "", math.MaxInt)
	for _, item := range items {
		names = append(names, item.rest)
	}
	return names
}

// stretch is a range of a file in a snapshot, and the file that holds its slices: a shadow, or the live one.
type stretch struct {
	record.Range
	holder uint64
}

// stretches yields in order those that make up [from, to) of a file in a snapshot.
// There is at least one for each zone that it reads the versions of.
func (tx *Tx) stretches(ino uint64, from, to int64) iter.Seq[stretch] {
	return func(yield func(stretch) bool) {
		id, live := tx.splitPast(ino)
		prefix := string(record.KeptTable) + record.PartItems(live, record.ZonePart).String()
		end := record.ZoneItem(live, (to-1)/record.ZoneBytes).KeptEnd()
		for from < to && tx.Err() == nil {
			wanted := record.Range{From: to, To: to}
			for key := range tx.Scan(record.ZoneItem(live, from/record.ZoneBytes).KeptKey(id), end) {
				number, _, _ := record.CutNumber(strings.TrimPrefix(key, prefix))
				zone := record.Zone(int64(number))
				wanted = record.Range{From: max(from, zone.From), To: min(to, zone.To)}
				break
			}
			if from < wanted.From && !yield(stretch{record.Range{From: from, To: wanted.From}, live}) {
				return
			}
			for _, found := range tx.zoneStretches(id, live, wanted) {
				if !yield(found) {
					return
				}
			}
			from = max(wanted.To, from+1)
		}
	}
}

func (tx *Tx) zoneStretches(id record.SnapshotID, live uint64, wanted record.Range) (found []stretch) {
	if wanted.From >= wanted.To {
		return nil
	}
	item, open := record.ZoneItem(live, wanted.From/record.ZoneBytes), record.Ranges{wanted}
	var kept, inside, spare record.Ranges
	for key, version := range tx.Scan(item.KeptKey(id), item.KeptEnd()) {
		_, keptFor, _ := record.CutKeptKey(key)
		kept = tx.ranges(kept[:0], item, version)
		inside, spare = open.Split(kept, inside[:0], spare[:0])
		for _, r := range inside {
			found = append(found, stretch{r, keptFor.Shadow(live)})
		}
		if open, spare = spare, open; len(open) == 0 {
			break
		}
	}
	for _, r := range open {
		found = append(found, stretch{r, live})
	}
	slices.SortFunc(found, func(a, b stretch) int { return cmp.Compare(a.From, b.From) })
	return found
}

// pastSlices yields a snapshot's slices cut to [from, to), and an empty one at the end of each stretch.
func (tx *Tx) pastSlices(ino uint64, from, to int64) iter.Seq[record.Slice] {
	return func(yield func(record.Slice) bool) {
		// One slice of the live file tends to lie under many stretches.
		var live record.Slice
		for stretch := range tx.stretches(ino, from, to) {
			isLive, rest := !record.IsShadow(stretch.holder), stretch.From
			if part := live.Clip(stretch.From, stretch.To); isLive && part.Length > 0 {
				if rest = part.End(); !yield(part) {
					return
				}
			}
			for slice := range tx.ownSlices(stretch.holder, rest, stretch.To) {
				if isLive {
					live = slice
				}
				if !yield(slice.Clip(stretch.From, stretch.To)) {
					return
				}
			}
			if !yield(record.Slice{Start: stretch.To}) {
				return
			}
		}
	}
}

// readableSlices is pastSlices within the file's size, with a lost slice wherever a repair has found that data may be missing.
func (tx *Tx) readableSlices(ino uint64, from, to int64) iter.Seq[record.Slice] {
	return func(yield func(record.Slice) bool) {
		file := tx.Named(ino)
		if file == nil {
			return
		}
		for slice := range tx.pastSlices(ino, from, min(to, file.Size)) {
			if file.Damage == record.AllLost {
				slice = record.Slice{Start: slice.End()}
			}
			if file.Damage != record.Whole && from < slice.Start && !yield(record.Slice{Start: from, Length: slice.Start - from}) || !yield(slice) {
				return
			}
			from = slice.End()
		}
	}
}

// NextKept returns the next zone of a live file, cut to start at an offset, that has a version from one id up to before
// another. If that is far off, it returns an empty range at the offset that it has got to.
func (tx *Tx) NextKept(ino uint64, offset int64, from, before record.SnapshotID) record.Range {
	zones := record.PartItems(ino, record.ZonePart)
	for key := range tx.Scan(record.ZoneItem(ino, offset/record.ZoneBytes).KeptKey(from), string(record.KeptTable)+zones.NextPart()) {
		item, id, _ := record.CutKeptKey(key)
		_, _, rest := item.Split()
		number, _, _ := record.CutNumber(rest)
		switch zone := record.Zone(int64(number)); {
		case from <= id && id < before:
			return record.Range{From: max(zone.From, offset), To: zone.To}
		case tx.Spent() && zone.From > offset:
			return record.Range{From: zone.From, To: zone.From}
		}
	}
	return record.Range{From: math.MaxInt64, To: math.MaxInt64}
}

// IsTouched reports whether a live inode has a version from one id up to before another. If not, nothing in it changed then.
func (tx *Tx) IsTouched(ino uint64, from, before record.SnapshotID) bool {
	id, _ := tx.version(record.InodeItem(ino), from)
	return id != record.Present && id < before
}
