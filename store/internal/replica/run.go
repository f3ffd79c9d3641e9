package replica

import (
	"cmp"
	"context"
	"errors"
	"time"

	"bczfs/store/internal/bucket"
)

// An idle writer looks for a successor, audits and deletes what is due at this interval, or a quarter of the grace.
const idleInterval = 150 * time.Second

// Run implements Active.
func (w *Writer) Run(ctx context.Context) {
	lastUpkeep, interval := time.Now(), min(idleInterval, max(w.link.Grace/4, firstPause))
	// Short mounts would otherwise put auditing and deleting off for ever.
	if w.isPromoted || w.current().isAuditDue() {
		lastUpkeep = time.Time{}
	}
	for pause := new(pause); ctx.Err() == nil && w.Lost() == nil; {
		switch wait, untilUpkeep := w.untilPublishing(), interval-time.Since(lastUpkeep); {
		case untilUpkeep <= 0:
			lastUpkeep = time.Now()
			pause.after(ctx, w.Upkeep(ctx))
		case wait <= 0:
			pause.after(ctx, w.try(ctx, func() error { return w.publish(ctx, w.client, false) }))
		default:
			select {
			case <-ctx.Done():
			case <-w.wake:
			case <-time.After(min(wait, untilUpkeep)):
			}
		}
	}
}

// untilPublishing leaves half of the lag for the upload. Waiting lets the optimiser replace what would otherwise be sent twice.
func (w *Writer) untilPublishing() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case len(w.auditor.suspects) > 0, w.urgent && w.hasUnsentLocked(), w.failure != nil && (w.hasUnsentLocked() || w.progress.pending.seq != 0):
		return 0
	case w.unsentSince.IsZero():
		return idleInterval
	}
	return time.Until(w.unsentSince.Add(w.link.Lag / 2))
}

// Upkeep implements Active.
func (w *Writer) Upkeep(ctx context.Context) error {
	return w.try(ctx, func() error { return w.upkeep(ctx) })
}

func (w *Writer) upkeep(ctx context.Context) error {
	// Deleting comes first, and whatever else fails: in a bucket that is full, nothing else can succeed until it has.
	tidyErr := w.sweeper.tidy(ctx, w.client)
	if errors.Is(tidyErr, ErrOutOfDate) || errors.Is(tidyErr, bucket.ErrUnavailable) {
		return tidyErr
	}
	var err error
	switch p := w.current(); {
	case w.epoch == 0 || p.pending.seq != 0:
		err = w.publish(ctx, w.client, false)
	case p.isAuditDue():
		if err = w.confirm(ctx, w.client); err == nil {
			w.noteVersioning(ctx)
			_, err = w.auditor.auditOn(ctx, w.client, pageKeys)
			err = cmp.Or(err, w.reviewLosses(ctx), w.keepKeys(ctx, w.client, true))
		}
	default:
		err = w.confirmCheaply(ctx, w.client)
	}
	if err := cmp.Or(err, tidyErr); err != nil {
		return err
	}
	// Success here must not pass for the end of a failure to publish.
	var isFailing bool
	if w.locked(func() { isFailing = w.failure != nil && w.hasUnsentLocked() }); isFailing {
		return w.publish(ctx, w.client, false)
	}
	return nil
}
