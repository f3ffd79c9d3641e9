package replica

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/health"
	"bczfs/store/internal/record"
)

// scrubber is what a scrub needs of a Replica. Only a Writer mends the bucket.
type scrubber interface {
	health.Bucket
	ScrubLink(mend bool) (damage []error, err error)
}

// ScrubObject implements health.Bucket.
func (c *core) ScrubObject(ctx context.Context, id record.SegmentID, mend bool) (found health.ObjectFinding, err error) {
	object, err := c.Locate(id)
	if err != nil || object.Segment != id || !c.Segments.IsPublished(id) {
		return found, err
	}
	seen, err := c.inspectSurely(ctx, object)
	if err != nil {
		return found, MarkOutage(err)
	}
	c.parity.note(id, seen)
	found = health.ObjectFinding{Fault: seen.fault, IsBeyond: len(seen.lost) > 0}
	if mend && seen.isMendable() {
		found.Mended = c.role.mendBucket(ctx, func(a *auditor) error { return a.putBack(ctx, c.client, object, seen) })
	}
	return found, ctx.Err()
}

// ScrubIndex implements health.Bucket.
func (c *core) ScrubIndex(ctx context.Context, mend bool) (mends []health.Mend, err error) {
	if c.client == nil {
		return nil, c.Trouble()
	}
	last := c.current().last
	faults, err := c.verifyParts(ctx, last.state)
	if err == nil && len(faults) > 0 {
		// The parts of an older state may have been deleted.
		var head manifest
		if head, err = c.readHeadOr(ctx, c.client, last); err == nil {
			needed := head.state.keys()
			maps.DeleteFunc(faults, func(key string, _ error) bool { return !slices.Contains(needed, key) })
		}
	}
	if err != nil {
		return nil, MarkOutage(err)
	}
	keys := slices.Sorted(maps.Keys(faults))
	done := mend && len(keys) > 0 && c.role.mendBucket(ctx, func(a *auditor) error {
		needed := a.current().last.state.keys()
		return a.pair(ctx, c.client, slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !slices.Contains(needed, key) }))
	})
	for _, key := range keys {
		mends = append(mends, health.Mend{Detail: faults[key].Error(), Done: done})
	}
	fault, err := c.verifyKeys(ctx)
	if fault != nil {
		done := mend && c.role.mendBucket(ctx, func(a *auditor) error { return a.keepKeys(ctx, c.client, true) })
		mends = append(mends, health.Mend{Detail: fault.Error(), Done: done})
	}
	return mends, cmp.Or(ctx.Err(), MarkOutage(err))
}

func (c *core) mendBucket(context.Context, func(*auditor) error) (done bool) { return false }

// mendBucket is no attempt, whose success would pass for the end of a failure to publish.
func (w *Writer) mendBucket(ctx context.Context, mend func(*auditor) error) (done bool) {
	err := w.inTurn(ctx, func() error {
		if w.detached {
			return errDetached
		}
		if err := w.confirm(ctx, w.client); err != nil {
			return err
		}
		return mend(w.auditor)
	})
	if err != nil && ctx.Err() == nil {
		w.config.Log.Warn("could not mend the bucket", "error", err)
	}
	return err == nil
}

func (c *core) noteDamaged(record.SegmentID) {}

func (w *Writer) noteDamaged(id record.SegmentID) { w.auditor.suspect(id) }

// mendIfDamaged puts back an object in which a read has met damage. A bucket that refuses that must not keep anything from being published.
func (a *auditor) mendIfDamaged(ctx context.Context, b *bucket.Client, object record.Object) error {
	if e, isKnown := a.parity.of(object.Segment); !isKnown || len(e.lost) > 0 {
		return nil
	}
	found, err := a.inspect(ctx, object)
	if err == nil && found.isMendable() {
		err = a.putBack(ctx, b, object, found)
	}
	if err != nil && !isOutage(err) && ctx.Err() == nil {
		a.config.Log.Warn("could not mend the bucket; bczfs scrub tries again", "error", err)
		return nil
	}
	return err
}

// putBack replaces a damaged object, and counts that. The bucket must be known to have this run's last manifest as its newest.
func (a *auditor) putBack(ctx context.Context, b *bucket.Client, object record.Object, found inspection) error {
	// It may have died, and have been deleted.
	if now, err := a.Locate(object.Segment); err != nil || now != object {
		return err
	}
	if err := b.Put(ctx, object.Name(), found.whole); err != nil {
		return err
	}
	a.parity.forget(object.Segment)
	err := a.Catalog.Apply(func(tx *catalog.Tx) error {
		state := tx.Health().State()
		state.RepairedBytes += found.wrongBytes
		tx.Health().SetState(state)
		if key := record.LossKey(object.Segment); tx.Get(key) != nil {
			tx.Delete(key)
		}
		return nil
	})
	if err == nil {
		err = a.Commit()
	}
	if err != nil {
		return err
	}
	return a.reviewLosses(ctx)
}
