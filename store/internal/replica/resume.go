package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// resume is for a DATA that was the writer before.
func (w *Writer) resume(ctx context.Context) error {
	if w.hasMoved() {
		if err := w.checkNewPlace(ctx); err != nil {
			return err
		}
	}
	err := w.getInTouch(ctx, func(b *bucket.Client) error { return w.claim(ctx, b) })
	if errors.Is(err, errMovedOn) && !w.hasUnsent() {
		return w.rejoin(ctx)
	}
	err = cmp.Or(err, w.reviewLosses(ctx))
	if refusal := w.goOnAfter(err); refusal != nil {
		return refusal
	}
	if err != nil && w.current().last.released {
		w.config.Log.Warn("cannot tell whether another writer has taken the store since this one released it; if so, what is written now will have to be copied over by hand")
	}
	return nil
}

// rejoin is for a DATA that the bucket has all of, after another has been the writer. It follows, and claims as an empty DATA would.
func (w *Writer) rejoin(ctx context.Context) error {
	head, err := w.readHead(ctx, w.client, w.progress.last.seq)
	if err == nil {
		err = w.mayClaim(ctx, head)
	}
	if err != nil {
		return err
	}
	// These hold nothing, and the other writer may have used their numbers.
	for _, id := range w.Segments.UnsentSegments() {
		if err := w.Segments.Remove(id); err != nil {
			return err
		}
	}
	if err := cmp.Or(w.dir.Sync(segments.Dir), w.Commit()); err != nil {
		return err
	}
	w.clock.Stop()
	w.locked(func() { w.progress, w.lastChange, w.successor = progress{last: w.progress.last}, 0, "" })
	w.link.Follower = true
	if err := w.noteWriting(false); err != nil {
		return err
	}
	if err := w.saveLink(); err != nil {
		return err
	}
	return w.promote(ctx)
}

// checkNewPlace writes nothing to a place before it has proved to hold the whole store.
func (w *Writer) checkNewPlace(ctx context.Context) error {
	head, err := w.readHead(ctx, w.client, w.progress.last.seq)
	if err == nil && head.seq == 0 {
		err = expectEmpty(ctx, w.client)
	}
	if err == nil {
		// Nothing is lost if the place proves to have later states.
		if err = w.checkOwn(ctx, w.client, head); errors.Is(err, errMovedOn) && !w.hasUnsent() {
			return nil
		}
	}
	if err == nil {
		err = w.expectAllSegments(ctx, head.state)
	}
	if err != nil {
		return err
	}
	return w.probe(ctx, w.client)
}

// expectAllSegments walks the index beside a listing, since keys sort as their segments do.
func (w *Writer) expectAllSegments(ctx context.Context, s state) error {
	next, stop := iter.Pull2(w.client.List(ctx, record.ObjectPrefix, ""))
	defer stop()
	var listed bucket.Object
	return w.Catalog.EachObject(ctx, func(object record.Object) (err error) {
		if object.Seq > s.seq {
			return nil
		}
		name := object.Name()
		for more := true; more && listed.Key < name; {
			if listed, err, more = next(); err != nil {
				return err
			}
		}
		if listed.Key != name || listed.Size != object.Length() {
			return fmt.Errorf("%s lacks %s, or part of it; finish copying the store there, or name its old place", w.client.Location(), name)
		}
		return nil
	})
}
