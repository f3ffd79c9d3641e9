package snapshots

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

const entriesPerStep = 512

// comparison finds where two trees may differ, without looking at what has not changed.
// Either is a snapshot, or the present.
type comparison struct {
	ctx     context.Context
	catalog *catalog.Catalog
	// Versions with the ids from older up to before newer are what changed between the two.
	older, newer record.SnapshotID
	// dirty holds the live numbers of the inodes that changed, and of the directories above them.
	dirty map[uint64]struct{}
	// doubting has nothing pass for alike.
	doubting bool
}

func compare(ctx context.Context, c *catalog.Catalog, a, b record.SnapshotID) (*comparison, error) {
	m := between(ctx, c, a, b)
	return m, cmp.Or(m.findDirty(), expect(c, a, b))
}

// between returns a comparison that will do for files. For directories, findDirty must follow.
func between(ctx context.Context, c *catalog.Catalog, a, b record.SnapshotID) *comparison {
	const last = record.MaxSnapshotID + 1
	first, second := cmp.Or(a, last), cmp.Or(b, last)
	return &comparison{ctx: ctx, catalog: c, older: min(first, second), newer: max(first, second), dirty: map[uint64]struct{}{}}
}

func (m *comparison) findDirty() error {
	var unclimbed []uint64
	mark := func(ino uint64) {
		if _, known := m.dirty[ino]; !known && ino != 0 {
			m.dirty[ino], unclimbed = struct{}{}, append(unclimbed, ino)
		}
	}
	err := m.catalog.EachChange(m.ctx, m.older, m.newer, func(_ *catalog.Tx, _ record.SnapshotID, item record.Item) bool {
		ino, _, _ := item.Split()
		mark(ino)
		return true
	})
	for err == nil && len(unclimbed) > 0 {
		level := unclimbed
		unclimbed = nil
		err = catalog.ViewEach(m.ctx, m.catalog, level, func(tx *catalog.Tx, ino uint64) {
			if node := tx.Node(m.older.Ino(ino)); node != nil {
				for _, link := range node.Links {
					mark(liveIno(link.Dir))
				}
			}
		})
	}
	return err
}

// expect follows reading in steps. What was kept for a snapshot that was deleted meanwhile may have been swept away unseen.
func expect(c *catalog.Catalog, ids ...record.SnapshotID) error {
	return c.View(func(tx *catalog.Tx) error {
		for _, id := range ids {
			tx.Snapshots().Expect(id)
		}
		return nil
	})
}

func liveIno(ino uint64) uint64 { return ino & record.MaxIno }

// same reports whether two inodes, and all under them, are known to be alike.
func (m *comparison) same(a, b uint64) bool {
	if m.doubting || liveIno(a) != liveIno(b) {
		return false
	}
	_, dirty := m.dirty[liveIno(a)]
	return !dirty
}

// pair is a name, and the inode that each side has under it, or 0.
type pair struct {
	name string
	a, b uint64
}

// eachPair visits, outside any transaction, the names in two directories that may differ. Either may be 0.
func (m *comparison) eachPair(a, b uint64, visit func(pair) error) error {
	for cookie := uint64(0); ; {
		var pairs []pair
		err := m.catalog.View(func(tx *catalog.Tx) error {
			pairs, cookie = m.somePairs(tx, a, b, cookie)
			return m.ctx.Err()
		})
		for i := 0; i < len(pairs) && err == nil; i++ {
			err = visit(pairs[i])
		}
		if err != nil || cookie == 0 {
			return err
		}
	}
}

func (m *comparison) somePairs(tx *catalog.Tx, a, b, after uint64) (pairs []pair, resume uint64) {
	var sides [2][]record.Entry
	for i, dir := range [2]uint64{a, b} {
		var end uint64
		if dir != 0 {
			sides[i], end = tx.SomeEntries(dir, after, entriesPerStep)
		}
		resume = min(cmp.Or(resume, end), cmp.Or(end, resume))
	}
	for left, right := sides[0], sides[1]; len(left)+len(right) > 0; {
		order := len(right) - len(left)
		if len(left) > 0 && len(right) > 0 {
			order = cmp.Or(cmp.Compare(left[0].Cookie, right[0].Cookie), strings.Compare(left[0].Name, right[0].Name))
		}
		var next pair
		var cookie uint64
		if order <= 0 {
			next.name, next.a, cookie, left = left[0].Name, left[0].Ino, left[0].Cookie, left[1:]
		}
		if order >= 0 {
			next.name, next.b, cookie, right = right[0].Name, right[0].Ino, right[0].Cookie, right[1:]
		}
		if resume != 0 && cookie > resume {
			break
		}
		if !m.same(next.a, next.b) {
			pairs = append(pairs, next)
		}
	}
	return pairs, resume
}

// nodeOrNil takes 0 for no inode.
func nodeOrNil(tx *catalog.Tx, ino uint64) *catalog.Node {
	if ino == 0 {
		return nil
	}
	return tx.Node(ino)
}

// sameMetadata leaves out the times.
func sameMetadata(tx *catalog.Tx, a, b *catalog.Node) bool {
	if a.Damage != b.Damage || a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.Policy != b.Policy || a.Target != b.Target || a.Device != b.Device {
		return false
	}
	names := tx.Xattrs().Names(a)
	return slices.Equal(names, tx.Xattrs().Names(b)) &&
		!slices.ContainsFunc(names, func(name string) bool { return !bytes.Equal(tx.Xattrs().Value(a, name), tx.Xattrs().Value(b, name)) })
}

// eachDifference visits, outside any transaction, the ranges below size in which two files have other slices.
// b may be changed there by visit.
func (m *comparison) eachDifference(a, b uint64, size int64, visit func(record.Range) error) error {
	for from := int64(0); from < size; {
		var differing record.Ranges
		err := m.catalog.View(func(tx *catalog.Tx) error {
			to := size
			if liveIno(a) == liveIno(b) {
				next := tx.NextKept(liveIno(a), from, m.older, m.newer)
				from, to = min(next.From, size), min(next.To, size)
			}
			to = tx.StepEnd(b, from, tx.StepEnd(a, from, to, slicesPerStep), slicesPerStep)
			differing, from = differences(tx.Clipped(a, from, to), tx.Clipped(b, from, to)), to
			return m.ctx.Err()
		})
		for i := 0; i < len(differing) && err == nil; i++ {
			err = visit(differing[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

const slicesPerStep = 256

func covered(all []record.Slice) (ranges record.Ranges) {
	for _, slice := range all {
		ranges = append(ranges, record.Range{From: slice.Start, To: slice.End()})
	}
	return record.Merged(ranges)
}

// differences returns where either has a slice, unless both have the same bytes of the same extent.
func differences(a, b []record.Slice) record.Ranges {
	either := covered(a).With(covered(b))
	var same record.Ranges
	for len(a) > 0 && len(b) > 0 {
		if both := a[0].Clip(b[0].Start, b[0].End()); both.Length > 0 && !both.IsLost() &&
			both.Extent == b[0].Extent && both.Offset-both.Start == b[0].Offset-b[0].Start {
			same = append(same, record.Range{From: both.Start, To: both.End()})
		}
		if a[0].End() <= b[0].End() {
			a = a[1:]
		} else {
			b = b[1:]
		}
	}
	return either.Without(same)
}
