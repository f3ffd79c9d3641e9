package replica

import (
	"cmp"
	"context"
	"errors"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/disk"
)

// resume is for a DATA that goes on in the role that it had.
func (r *Replica) resume(ctx context.Context) (err error) {
	b := r.client
	if !r.hasMoved() {
		b = b.Within(min(briefPatience, r.config.Patience))
	} else if r.role == Writer {
		// Nothing is written to a place before it has proved to be the store's.
		head, err := readHead(ctx, b, r.progress.last.seq)
		if err == nil && head.seq == 0 {
			err = expectEmpty(ctx, b)
		}
		if err := cmp.Or(err, r.checkOwn(head)); err != nil {
			return err
		}
		if err := r.probe(ctx); err != nil {
			return err
		}
	}
	if r.role == Writer {
		err = r.claim(ctx, b)
	} else {
		err = r.catchUp(ctx, b, true)
	}
	// A full disk must not keep anyone from mounting it and deleting files.
	if err != nil && (r.hasMoved() || !errors.Is(err, bucket.ErrUnavailable) && !disk.IsFull(err)) {
		return err
	}
	if err != nil && r.role == Writer && r.current().last.released {
		r.config.Log.Warn("cannot tell whether another writer has taken the store since this one released it; if so, what is written now will have to be copied over by hand")
	}
	if r.noteAttempt(err); err == nil {
		r.cache.Trim()
	}
	if err := r.saveLink(); !disk.IsFull(err) {
		return err
	}
	return nil
}

// hasMoved reports whether the bucket is to be found somewhere else than last time.
func (r *Replica) hasMoved() bool {
	return r.link.URL != r.remembered.URL || r.link.Endpoint != r.remembered.Endpoint
}
