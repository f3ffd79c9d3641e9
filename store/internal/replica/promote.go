package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// maxClaims bounds the attempts to get in between two manifests of a busy writer.
const maxClaims = 16

// promote makes a follower's DATA the writer.
func (r *Replica) promote(ctx context.Context) error {
	for range maxClaims {
		if err := r.catchUp(ctx, r.client, true); err != nil {
			return err
		}
		if err := r.mayClaim(ctx, r.progress.last); err != nil {
			return err
		}
		r.link.Grace = cmp.Or(r.config.Grace, r.progress.last.grace, r.link.Grace)
		r.link.Writer = cmp.Or(r.link.Writer, newID())
		if err := r.saveLink(); err != nil {
			return err
		}
		followed := r.progress.last
		switch err := r.claimFollowed(ctx); {
		case err == nil:
			r.link.Follower = false
			return r.saveLink()
		case !errors.Is(err, ErrOutOfDate):
			return err
		}
		// The claim counts for nothing, even if it was written.
		r.Index.StopClock()
		r.locked(func() { r.progress = progress{last: followed} })
	}
	return fmt.Errorf("%w, which writes too often to be taken over: %s; end it, or try again", ErrHeld, r.progress.last.describeHolder())
}

// claimFollowed claims the store for an index that is as the last manifest has it.
func (r *Replica) claimFollowed(ctx context.Context) error {
	if err := r.Index.StartClock(); err != nil {
		return err
	}
	cut, err := r.Index.Cut(func(tx *index.Tx) error {
		tx.Put(record.ProgressKey, r.progress.encode())
		return nil
	})
	if err != nil {
		return err
	}
	cut.Close()
	// The last writer may not have lived to record all of its garbage.
	r.locked(func() {
		r.progress = progress{last: r.progress.last, mark: cut.Mark, sweepAt: time.Now().Add(r.link.Grace)}
	})
	r.garbageDue = time.Now()
	return r.claim(ctx, r.client)
}
