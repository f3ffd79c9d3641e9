package collector

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
)

// Overwriting part of an extent frees nothing while the rest lives. The optimiser mends that in its own
// time. On a disk that is nearly full there is none to lose, so the collector cuts such extents down itself.

const (
	// maxTrimmedSlices keeps an extent's swap to one short transaction.
	maxTrimmedSlices = 128
	// An extent is worth cutting for a block, and for a sixteenth of it.
	minTrimBytes, trimShare = 4 << 10, 16
)

// wornExtents is the extents that have lost slices, and that the collector has yet to look at.
type wornExtents struct {
	ids []uint64
	// next is where the table is read on from, or 0.
	next uint64
}

func (c *Collector) nextWorn() (id record.ExtentID, err error) {
	w := &c.worn
	if len(w.ids) == 0 && w.next == 0 {
		var all bool
		if w.ids, all = c.Catalog.WornExtents.Take(); all {
			w.next = 1
		}
		// The oldest have lost the most.
		slices.Sort(w.ids)
	}
	if len(w.ids) == 0 && w.next != 0 {
		err = c.Catalog.View(func(tx *catalog.Tx) error {
			if w.ids, w.next = tx.Listed(record.ThinnedTable, w.next, recordsPerStep), 0; len(w.ids) > 0 {
				w.next = w.ids[len(w.ids)-1] + 1
			}
			return nil
		})
	}
	if len(w.ids) > 0 {
		id, w.ids = record.ExtentID(w.ids[0]), w.ids[1:]
	}
	return id, err
}

// trim makes dead parts of extents dead parts of segments, until that should end the shortage.
func (c *Collector) trim(ctx context.Context, effort Effort) error {
	if w := &c.worn; effort == Desperate && w.next == 0 {
		// Those that were not worth it are now.
		w.next = 1
	}
	for freed, wanted := int64(0), c.Space.Shortfall(); freed < wanted; {
		id, err := c.nextWorn()
		if err := cmp.Or(err, ctx.Err()); err != nil || id == 0 {
			return err
		}
		gain, err := c.trimExtent(ctx, id, effort)
		// A damaged extent is for fsck.
		if freed += gain; err != nil && !errors.Is(err, blobs.ErrUnreadable) {
			return err
		}
	}
	return nil
}

// part is a live range of an extent, and the new extent that holds it.
type part struct {
	from, to int64
	extent   record.Extent
}

// liveParts returns nothing for an extent with too many slices.
func liveParts(tx *catalog.Tx, id record.ExtentID) (parts []part, references []catalog.Reference) {
	if references = tx.References(id, maxTrimmedSlices+1); len(references) > maxTrimmedSlices {
		return nil, nil
	}
	slices.SortFunc(references, func(a, b catalog.Reference) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range references {
		if n := len(parts); n > 0 && r.Offset <= parts[n-1].to {
			parts[n-1].to = max(parts[n-1].to, r.Offset+r.Length)
		} else {
			parts = append(parts, part{from: r.Offset, to: r.Offset + r.Length})
		}
	}
	return parts, references
}

func (c *Collector) trimExtent(ctx context.Context, id record.ExtentID, effort Effort) (gain int64, err error) {
	whole := catalog.Span{Slice: record.Slice{Extent: id}}
	var parts []part
	err = c.Catalog.View(func(tx *catalog.Tx) error {
		// Patches need their bases whole, and are small themselves.
		if extent := tx.Extent(id); extent != nil && extent.Dependents == 0 && extent.Patch == nil && !c.Segments.IsPublished(extent.Segment) {
			whole, _ = tx.SpanOf(whole.Slice)
			parts, _ = liveParts(tx, id)
		}
		return nil
	})
	old, gain := &whole.In, whole.In.Stored
	for _, p := range parts {
		gain -= old.Share(p.from, p.to-p.from).Stored
	}
	worthwhile := max(minTrimBytes, old.Stored/trimShare)
	if effort == Desperate {
		worthwhile = minTrimBytes / 4
	}
	if err != nil || len(parts) == 0 || gain < worthwhile {
		return 0, err
	}

	var encoded []extents.Encoded
	gain = old.Stored
	for _, p := range parts {
		whole.Offset, whole.Length = p.from, p.to-p.from
		data := pool.Get(int(whole.Length))
		defer pool.Put(data)
		if err := c.Reader.Read(ctx, &whole, data, true); err != nil {
			return 0, err
		}
		next := extents.Raw(data, old.Policy)
		if old.Coding != record.Raw {
			next, _ = extents.Greedy(data, old.Policy) // On a failure it is raw.
		}
		defer next.Release()
		encoded, gain = append(encoded, next), gain-next.Stored
	}
	staysPut := old.Coding == record.Raw && !old.IsSealed()
	if gain < worthwhile || !staysPut && c.Space.Room(space.Collector) < old.Stored-gain {
		return 0, nil
	}
	for i := range parts {
		if staysPut {
			// Raw bytes stay where they are, and need only a checksum of their own.
			parts[i].extent = extents.PartOf(old, parts[i].from, &encoded[i])
			continue
		}
		if parts[i].extent, err = extents.Write(c.Blobs, segments.Settled, &encoded[i]); err != nil {
			return 0, err
		}
		defer c.Segments.Unpin(parts[i].extent.Location)
	}
	return gain, c.Catalog.Update(func(tx *catalog.Tx) error {
		swapParts(tx, id, parts, old.Coding != record.Raw)
		return nil
	})
}

// swapParts points an extent's slices at the parts that hold their bytes.
func swapParts(tx *catalog.Tx, id record.ExtentID, parts []part, recoded bool) {
	if extent := tx.Extent(id); extent == nil || extent.Dependents > 0 {
		return
	}
	now, references := liveParts(tx, id)
	for _, p := range parts {
		to := tx.NewExtent(p.extent)
		if !slices.Contains(now, part{from: p.from, to: p.to}) {
			tx.MarkThinned(to)
		}
		for _, r := range references {
			if r.Offset < p.from || r.Offset+r.Length > p.to {
				continue
			}
			if r.Extent, r.Offset = to, r.Offset-p.from; recoded {
				r.Tag = record.Pending
			}
			if file := tx.Edit(r.Ino); file != nil {
				tx.Place(file, r.Slice)
			}
		}
	}
}
