package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
)

// Writer publishes a store's states, and keeps the bucket whole and tidy.
type Writer struct {
	chain
	sweeper *sweeper
	auditor *auditor
	clock   *relay.Clock
	place   string
	// wake has Run look again.
	wake chan struct{}
	// isPromoted says that this run has become the writer from a state that another has left.
	isPromoted bool

	// keysMu is held while the keys are sent. sentKeys is what the bucket was last seen to have.
	keysMu   sync.Mutex
	sentKeys *keyring.Ring

	// The turn guards these.

	probed, askedOfVersions bool
	// epoch is the number of this run's claim, or 0.
	epoch uint64
	// nextPart numbers the parts of the index that this run uploads.
	nextPart uint64
	// uploaded holds the names of the segments that this run has uploaded and not yet published.
	uploaded map[string]bool
	// lostSegments keep any state from being published while they hold anything.
	lostSegments []record.SegmentID
	// detached stops whoever has been waiting for the turn from claiming the store again.
	detached bool

	// The core's mu guards these.

	urgent bool
	// aloft is the bytes of the unsent segments that are uploaded already, and uploadedAt when the last arrived.
	aloft      int64
	uploadedAt time.Time
	// inherited is what an attached store had too much of before its first state was published.
	inherited int64
	// lost is why no more may be written.
	lost error
}

func newWriter(c *core) *Writer {
	w := &Writer{chain: chain{c}, sweeper: &sweeper{chain: chain{c}}, place: placeOf(c.dir), wake: make(chan struct{}, 1), uploaded: map[string]bool{}}
	w.auditor = &auditor{chain: w.chain, sweeper: w.sweeper, nudge: w.nudge, hurry: w.hurry, keepKeys: w.keepKeys, suspects: map[record.SegmentID]bool{}}
	return w
}

// Prepare implements Replica. A blank DATA starts as a follower's, and Start promotes it.
func (w *Writer) Prepare(ctx context.Context, options index.Options, label func() error) error {
	w.indexOptions = options
	head, isNew, err := w.findHead(ctx)
	if isNew && head.seq != 0 && head.state.seq == 0 && !w.isHeldByAnother(head) {
		err = expectNoStore(ctx, w.client)
	}
	if !isNew || err != nil {
		return err
	}
	if err := w.mayClaim(ctx, head); err != nil {
		return err
	}
	if head.state.seq != 0 {
		return w.follower().recover(ctx, head, label)
	}
	// Whoever claimed it never uploaded anything.
	w.link.Store, w.progress.last = cmp.Or(head.store, newID()), head
	return nil
}

// follower is for the time before this DATA has claimed the store.
func (w *Writer) follower() *Follower { return &Follower{core: w.core} }

// Start implements Replica.
func (w *Writer) Start(ctx context.Context, parts Parts) error {
	if err := w.start(ctx, parts); err != nil {
		return err
	}
	return w.noteWriting(true)
}

func (w *Writer) start(ctx context.Context, parts Parts) (err error) {
	if err := cmp.Or(w.noteReleased(false), w.load(ctx, parts)); err != nil {
		return err
	}
	if w.sweeper.dropPast(); w.link.Follower {
		return w.promote(ctx)
	}
	if w.progress.last.state.seq == 0 {
		w.inherited = max(w.Segments.Unsent()-w.link.LocalBytes/2, 0)
	}
	if err := w.findLost(ctx); err != nil {
		return err
	}
	if w.clock, err = w.startClock(w.noteChange); err != nil {
		return err
	}
	if w.urgent, w.sweeper.garbageDue = w.hasUnsent(), time.Now(); w.linked {
		return w.resume(ctx)
	}
	return w.attach(ctx)
}

// Status implements Replica.
func (w *Writer) Status() Status {
	status := w.status(RoleWriter)
	w.locked(func() {
		if status.UnsentBytes = max(status.UnsentBytes-w.aloft, 0); w.lost != nil {
			status.Role, status.Holder = RoleTakenOver, w.successor
		}
	})
	return status
}

func (w *Writer) nudge() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Writer) noteChange(commit uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lastChange = commit; w.unsentSince.IsZero() {
		w.unsentSince = time.Now()
		w.nudge()
	}
}

// Lost returns why no more changes may be made, or nil.
func (w *Writer) Lost() (err error) {
	w.locked(func() { err = w.lost })
	return err
}

// try makes an attempt in its turn, unless writing is over.
func (w *Writer) try(ctx context.Context, work func() error) error {
	return w.inTurn(ctx, func() error {
		if w.detached {
			return errDetached
		}
		if err := w.Lost(); err != nil {
			return err
		}
		return w.attempt(ctx, func() error {
			err := w.whileFull(ctx, work)
			if errors.Is(err, ErrOutOfDate) {
				return w.stopWriting(err)
			}
			return err
		})
	})
}

// stopWriting is for a writer whose last manifest is no longer the newest. It returns the reason to give from now on.
func (w *Writer) stopWriting(cause error) error {
	lost := fmt.Errorf("%w, so this mount is now read-only: %w", ErrTakenOver, cause)
	if !errors.Is(cause, errMovedOn) {
		// The bucket may lack what was published, so that counts as unsent again.
		lost = marked{fmt.Errorf("this mount is now read-only: %w", cause), ErrTakenOver}
		p := w.current()
		p.mark, p.pendingMark = relay.Mark{}, relay.Mark{}
		w.locked(func() { w.unsentSince = cmp.Or(w.unsentSince, p.last.time, time.Now()) })
		if err := w.save(p); err != nil {
			w.config.Log.Warn("could not record that the bucket lacks this DATA's changes", "error", err)
		}
	}
	w.locked(func() { w.lost = lost })
	w.config.Log.Error("writing has stopped", "error", lost)
	w.cache.Keep(true)
	w.Parts.Lost()
	return lost
}

// Sync implements Active. It also audits, and fails with ErrLost if files need objects that the bucket has lost.
func (w *Writer) Sync(ctx context.Context) error {
	if err := w.sync(ctx, true); err != nil {
		return err
	}
	return w.currentLoss()
}

func (w *Writer) sync(ctx context.Context, audits bool) error {
	var wanted uint64
	w.locked(func() { wanted = w.lastChange })
	return w.try(ctx, w.sinceAsked(func(b *bucket.Client) error {
		switch err := w.prepare(ctx, b, audits); {
		case err == nil && w.current().mark.Commit < max(wanted, 1):
			return w.send(ctx, b, false)
		case err == nil && audits:
			return w.mendLast(ctx, b)
		default:
			return err
		}
	}))
}

// Release publishes what is left, and lets the next writer in without a take-over.
func (w *Writer) Release(ctx context.Context) error {
	release := func(b *bucket.Client) error { return w.publish(ctx, b, true) }
	err := w.try(ctx, func() error {
		if w.Trouble() != nil {
			return w.briefly(ctx, release)
		}
		return release(w.client)
	})
	if err == nil {
		// Otherwise a store that is mounted only briefly would never delete anything.
		tidy := func(b *bucket.Client) error { return w.sweeper.tidy(ctx, b) }
		if err := w.try(ctx, func() error { return w.briefly(ctx, tidy) }); err != nil {
			w.config.Log.Warn("could not delete dead objects", "error", err)
		}
	} else if !errors.Is(err, ErrTakenOver) {
		// Whoever unmounts learns the outcome from DATA.
		p := w.current()
		p.failure, p.failedAt = err.Error(), time.Now()
		err = errors.Join(err, w.save(p))
	}
	switch status, loss := w.Status(), w.currentLoss(); {
	case errors.Is(err, ErrTakenOver) && w.hasUnsent():
		return fmt.Errorf("%w: %w", ErrUnsent, err)
	case err != nil && w.hasUnsent():
		return fmt.Errorf("%w: those since %s, with %s of data. They are safe in DATA, and the next mount sends them: %w",
			ErrUnsent, status.UnsentSince.UTC().Format(time.RFC3339), humanize.IBytes(uint64(status.UnsentBytes)), err)
	case loss != nil:
		return marked{loss, ErrUnsent}
	case err != nil && !errors.Is(err, ErrTakenOver):
		return marked{fmt.Errorf("all changes have been uploaded, but the store could not be checked and released; run bczfs remote sync on DATA: %w", err), ErrUnsent}
	}
	return w.noteReleased(true)
}

// Close implements Replica.
func (w *Writer) Close() {
	if w.core.Close(); w.sweeper.past.data != nil {
		w.sweeper.dropPast()
	}
}
