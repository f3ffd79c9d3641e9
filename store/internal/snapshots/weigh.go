package snapshots

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// use is what a snapshot's shadows have of one extent, by offsets in it.
type use struct {
	// doomed would go with the snapshot, and spared would be handed down to the one before.
	doomed, spared record.Ranges
}

// Weigh returns the stored bytes that deleting a snapshot, and no other, would leave with no use.
func Weigh(ctx context.Context, c *catalog.Catalog, id record.SnapshotID) (freed int64, err error) {
	var zones []record.Item
	err = c.EachChange(ctx, id, id+1, func(_ *catalog.Tx, _ record.SnapshotID, item record.Item) bool {
		if _, part, _ := item.Split(); part == record.ZonePart {
			zones = append(zones, item)
		}
		return true
	})
	uses := map[record.ExtentID]use{}
	err = errors.Join(err, catalog.ViewEach(ctx, c, zones, func(tx *catalog.Tx, zone record.Item) {
		ino, _, _ := zone.Split()
		doomed, spared := tx.Fate(zone, id)
		for i, r := range slices.Concat(doomed, spared) {
			for _, slice := range tx.Clipped(id.Shadow(ino), r.From, r.To) {
				u, part := uses[slice.Extent], record.Range{From: slice.Offset, To: slice.Offset + slice.Length}
				if i < len(doomed) {
					u.doomed = append(u.doomed, part)
				} else {
					u.spared = append(u.spared, part)
				}
				uses[slice.Extent] = u
			}
		}
	}))
	for _, extent := range slices.Sorted(maps.Keys(uses)) {
		if u := uses[extent]; err == nil && len(u.doomed) > 0 {
			var bytes int64
			bytes, err = weighExtent(ctx, c, id, extent, u)
			freed += bytes
		}
	}
	return freed, err
}

func weighExtent(ctx context.Context, c *catalog.Catalog, snapshot record.SnapshotID, id record.ExtentID, u use) (freed int64, err error) {
	var extent *record.Extent
	doomed, needed := merged(u.doomed), u.spared
	err = c.EachReference(ctx, id, catalog.Reference{}, func(tx *catalog.Tx, other catalog.Reference) bool {
		if extent == nil {
			extent = tx.Extent(id)
		}
		if keptFor, _ := record.SplitIno(other.Ino); keptFor != snapshot {
			needed = append(needed, record.Range{From: other.Offset, To: other.Offset + other.Length})
		}
		// Of very many copies of the same bytes, the first few settle it.
		if len(needed) >= max(len(doomed), 16) {
			doomed, needed = doomed.Without(merged(needed)), needed[:0]
		}
		return len(doomed) > 0
	})
	if extent != nil {
		for _, r := range doomed.Without(merged(needed)) {
			freed += extent.Share(r.From, r.To-r.From).Stored
		}
	}
	return freed, err
}

// merged sorts ranges in place, and joins those that touch.
func merged(ranges record.Ranges) (all record.Ranges) {
	slices.SortFunc(ranges, func(a, b record.Range) int { return cmp.Compare(a.From, b.From) })
	for _, r := range ranges {
		if n := len(all); n > 0 && r.From <= all[n-1].To {
			all[n-1].To = max(all[n-1].To, r.To)
		} else {
			all = append(all, r)
		}
	}
	return all
}
