package extents

import (
	"cmp"
	"context"
	"errors"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/cache"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// partialError is the loss of only some of an extent's blocks.
type partialError struct {
	error
	blocks record.BlockSet
}

func (e partialError) Unwrap() error { return e.error }

// LostBlocks returns those of an extent that cannot be read, given a verdict on it. If that is a loss of all of it, whole is set.
func LostBlocks(extent *record.Extent, verdict error) (lost record.BlockSet, whole bool) {
	if extent.Blocks != nil {
		lost = extent.Blocks.Lost
	}
	partial, isPartial := errors.AsType[partialError](verdict)
	return lost | partial.blocks, verdict != nil && !isPartial
}

// Verify decodes an extent's own stored bytes, past the cache. It leaves out the blocks that a repair has given up.
func (r *Reader) Verify(ctx context.Context, extent *record.Extent) error {
	if extent.Patch != nil {
		table := pool.Get(int(patch.TableBytes(extent.Patch)))
		defer pool.Put(table)
		return loadTable(extent, r.getter(ctx, extent), &cache.Contents{Data: table}, func() int64 { return int64(len(table)) })
	}
	decoded := pool.Get(int(extent.UnitBytes()))
	defer pool.Put(decoded)
	d := r.begin(ctx, 0, extent, true)
	defer d.end()
	if err := d.borrow(); err != nil {
		return err
	}
	var loss partialError
	anySound := false
	for unit := range extent.Units(0, extent.Length) {
		if unit.Coding == record.LostBlock {
			continue
		}
		switch err := d.fill(unit, decoded[:unit.Length]); {
		case err == nil:
			anySound = true
		case !blobs.IsLoss(err):
			return err
		default:
			loss = partialError{cmp.Or(loss.error, err), loss.blocks | 1<<unit.Index}
		}
	}
	if anySound && loss.error != nil && extent.Blocks != nil {
		return loss
	}
	return loss.error
}
