package replica

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
)

const (
	maxUploads = 8
	// The changes get a new base once there are minRebaseParts of them, and their requests
	// would take a recovery longer than the whole index does, at partCostBytes for each.
	minRebaseParts, partCostBytes = 48, 64 << 10
	namesPerStep                  = 256
)

// publish brings the bucket up to date.
func (w *Writer) publish(ctx context.Context, b *bucket.Client, release bool) error {
	if err := w.prepare(ctx, b, release); err != nil {
		return err
	}
	return w.send(ctx, b, release)
}

// prepare makes sure that this run is the writer, and that the bucket has what the next state builds on.
func (w *Writer) prepare(ctx context.Context, b *bucket.Client, audits bool) (err error) {
	// Asking first keeps a writer that has been taken over from uploading, and one in an outage from sealing segments in vain.
	if w.epoch == 0 {
		err = w.claim(ctx, b)
	} else if err = w.confirm(ctx, b); err == nil {
		err = w.settle(ctx, b)
	}
	if err == nil {
		err = w.keepKeys(ctx, b, audits)
	}
	if err == nil {
		err = w.auditor.examineSuspects(ctx, b)
	}
	if err == nil && audits && w.current().last.state.seq != 0 {
		if err = w.auditor.recheckLosses(ctx, b); err == nil {
			err = w.auditor.auditForSync(ctx, b)
		}
	}
	return cmp.Or(err, w.reviewLosses(ctx))
}

func (w *Writer) send(ctx context.Context, b *bucket.Client, release bool) (err error) {
	next, mark := w.nextManifest(), w.current().mark
	if w.hasUnsent() {
		if next.state, mark, err = w.upload(ctx, b, next.seq); err != nil {
			return err
		}
	} else if !release {
		return nil
	}
	if next.time, next.released = time.Now(), release; release {
		w.epoch = 0
	}
	return w.write(ctx, b, next, mark)
}

// upload sends a cut of the store, for the manifest with a number.
func (w *Writer) upload(ctx context.Context, b *bucket.Client, seq uint64) (_ state, _ relay.Mark, err error) {
	if err := w.Index.Sound(); err != nil {
		return state{}, relay.Mark{}, err
	}
	if err := w.expectNoneLost(ctx); err != nil {
		return state{}, relay.Mark{}, err
	}
	release := w.Segments.Hold()
	defer func() {
		if err := release(); err != nil {
			w.config.Log.Warn("could not free space", "error", err)
		}
	}()
	w.locked(func() { w.urgent = false })
	at := time.Now()
	cut, objects, err := w.cut(seq)
	if err != nil {
		return state{}, relay.Mark{}, err
	}
	defer cut.Close()
	if err := w.uploadAndCheck(ctx, b, objects); err != nil {
		return state{}, relay.Mark{}, err
	}
	next, err := w.uploadIndex(ctx, b, cut)
	next.seq, next.time = seq, at
	return next, cut.Mark, err
}

// cut commits a state in which every segment that holds anything has a name, and returns those that are not published.
func (w *Writer) cut(seq uint64) (_ *relay.Cut, objects []record.Object, err error) {
	named, allowed := map[record.SegmentID]bool{}, w.allowance()
	name := func(tx *catalog.Tx, ids []record.SegmentID) (err error) {
		for _, id := range ids {
			if named[id] {
				continue
			}
			object, ok := tx.Segments().Object(id)
			if !ok && tx.Segments().LiveBytes(id) == 0 {
				continue
			}
			if !ok {
				object = record.Object{Segment: id, Seq: seq}
				if object.Size, err = w.Segments.Finish(id); err != nil {
					return errUnfit(err)
				}
				object = allowed.withParity(object, tx.Health().State().ParityPercent)
				tx.Put(record.ObjectKey(id), object.Encode())
			}
			named[id], objects = true, append(objects, object)
		}
		return nil
	}
	// The cut's own transaction takes only those that come meanwhile.
	all := w.Segments.UnsentSegments()
	for some := range slices.Chunk(all[:max(len(all)-namesPerStep, 0)], namesPerStep) {
		if err := w.Catalog.Update(func(tx *catalog.Tx) error { return name(tx, some) }); err != nil {
			return nil, nil, err
		}
	}
	cut, err := w.clock.Cut(func(raw *index.Tx) error {
		// There must be a commit for the mark to follow.
		raw.Put(record.ProgressKey, w.current().encode())
		return name(w.Catalog.Raw(raw), w.Segments.UnsentSegments())
	})
	return cut, objects, err
}

// uploadAndCheck sends again what the bucket has lost since an earlier attempt, or while the other uploads went on.
// Once a manifest names a segment, its file may be evicted before any audit.
func (w *Writer) uploadAndCheck(ctx context.Context, b *bucket.Client, objects []record.Object) error {
	isFresh := len(objects) == 0 || len(objects) == 1 && !w.uploaded[objects[0].Name()]
	if err := w.uploadSegments(ctx, b, objects); err != nil || isFresh {
		return err
	}
	slices.SortFunc(objects, func(a, b record.Object) int { return cmp.Compare(a.Segment, b.Segment) })
	sizes, last := map[string]int64{}, objects[len(objects)-1].Name()
	for listed, err := range b.List(ctx, record.ObjectPrefix, record.Object{Segment: objects[0].Segment}.Name()) {
		if err != nil {
			return err
		}
		if sizes[listed.Key] = listed.Size; listed.Key >= last {
			break
		}
	}
	for _, object := range objects {
		if sizes[object.Name()] < object.Length() {
			delete(w.uploaded, object.Name())
		}
	}
	return w.uploadSegments(ctx, b, objects)
}

func (w *Writer) uploadSegments(ctx context.Context, b *bucket.Client, objects []record.Object) error {
	budget := max(w.config.MemoryBytes/2, 1)
	memory := semaphore.NewWeighted(budget)
	uploads, ctx := errgroup.WithContext(ctx)
	uploads.SetLimit(maxUploads)
	done := make([]bool, len(objects))
	w.locked(func() { w.aloft = 0 })
	var failure error
	for i, object := range objects {
		// With their parity counted, two of the largest segments would not fit, and the link would idle between them.
		weight := min(object.Size, budget)
		if failure = memory.Acquire(ctx, weight); failure != nil {
			break
		}
		uploads.Go(func() (err error) {
			defer memory.Release(weight)
			if !w.uploaded[object.Name()] {
				err = w.uploadSegment(ctx, b, object)
			}
			if done[i] = err == nil; done[i] {
				w.locked(func() { w.aloft += object.Size })
			}
			return err
		})
	}
	if err := uploads.Wait(); err != nil {
		failure = err
	}
	for i, object := range objects {
		if done[i] {
			w.uploaded[object.Name()] = true
		}
	}
	return failure
}

func (w *Writer) uploadSegment(ctx context.Context, b *bucket.Client, object record.Object) error {
	contents := make([]byte, object.Length())
	damage := w.readFile(object.Segment, contents[:object.Size])
	if damage == nil {
		damage = w.complete(ctx, object, contents)
	}
	// An earlier run that named it may have uploaded it. But a bucket that was set back can have other bytes under the key.
	switch mayBeThere := object.Seq <= w.epoch; {
	case mayBeThere && damage == nil:
		if has, err := b.Has(ctx, object.Name(), contents); has || err != nil {
			return err
		}
	case mayBeThere:
		if found, err := w.downloadSound(ctx, object); found.isMendable() && err == nil {
			contents, damage = found.whole, nil
		} else if !errors.Is(err, errDamagedObject) {
			return err
		}
	}
	if damage != nil {
		return cmp.Or(ctx.Err(), errUnfit(damage))
	}
	if err := b.Put(ctx, object.Name(), contents); err != nil {
		return err
	}
	w.locked(func() { w.uploadedAt = time.Now() })
	return nil
}

// uploadIndex sends the changes since the last state if it can and that is cheap to recover from, and otherwise all.
func (w *Writer) uploadIndex(ctx context.Context, b *bucket.Client, cut *relay.Cut) (next state, err error) {
	p := w.current()
	send := func(from state, runs func(*partSender) error) error {
		next = from
		sender := w.newPartSender(ctx, b)
		err := sender.finish(runs(sender))
		if next.bytes += sender.bytes; err != nil {
			return errors.Join(err, w.sweeper.discard(sender.keys))
		}
		return nil
	}
	count := int64(p.last.state.changes.count())
	if p.last.state.seq != 0 && cut.Reaches(p.mark.At) && (count < minRebaseParts || count*partCostBytes < cut.WholeBytes()) {
		err := send(p.last.state, func(s *partSender) error { return cut.SendChanges(p.mark, s.to(&next.changes)) })
		if !errors.Is(err, index.ErrNoHistory) {
			return next, err
		}
	}
	err = send(state{}, func(s *partSender) error { return cut.SendWhole(s.to(&next.base), s.to(&next.changes)) })
	return next, err
}

// notePublished follows up a manifest that has replaced another.
func (w *Writer) notePublished(ctx context.Context, old, next manifest) error {
	var dead []string
	if old.seq != 0 && !old.isClaim() {
		dead = []string{manifestKey(old.seq)}
	}
	if next.state.seq == old.state.seq {
		return w.sweeper.discard(dead)
	}
	if _, continues := next.state.since(old.state); !continues {
		dead = slices.Concat(dead, old.state.keys())
	}
	var objects []record.Object
	err := catalog.ViewEach(context.WithoutCancel(ctx), w.Catalog, w.Segments.UnsentSegments(), func(tx *catalog.Tx, id record.SegmentID) {
		if object, ok := tx.Segments().Object(id); ok && object.Seq <= next.state.seq {
			objects = append(objects, object)
		}
	})
	for _, object := range objects {
		if w.Segments.Publish(object) {
			w.cache.Adopt(object)
		}
		w.auditor.firstUnchecked = min(cmp.Or(w.auditor.firstUnchecked, object.Segment), object.Segment)
	}
	clear(w.uploaded)
	w.sweeper.dropPast()
	w.locked(func() {
		if w.aloft, w.inherited, w.unsentSince = 0, 0, next.state.time; !w.hasUnsentLocked() {
			w.unsentSince = time.Time{}
		}
	})
	w.cache.Trim()
	return errors.Join(err, w.sweeper.discard(dead))
}
