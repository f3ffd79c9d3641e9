package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
)

// pollsPerLag is how often in a lag a follower looks for a new state.
const pollsPerLag = 6

// Follower moves a DATA from one of the bucket's states to the next, and writes nothing to the bucket.
type Follower struct {
	*core
	// catchingUp counts the goroutines that readers have started to that end.
	catchingUp sync.WaitGroup

	// The turn guards these.

	// listedAt is when the manifests were last listed, by the wall clock, which goes on while the machine sleeps.
	listedAt time.Time
	// receiving says that the index on the disk is half replaced.
	receiving bool
}

// Watcher is told of one switch to a new state.
type Watcher struct {
	// Switched runs before any other transaction sees it.
	Switched func(*catalog.Tx)
	// Changed is then told, in order, of each record that may have changed, and Done follows the last. No transaction is open.
	Changed func(key string)
	Done    func()
}

// Prepare implements Replica.
func (f *Follower) Prepare(ctx context.Context, options index.Options, label func() error) error {
	f.indexOptions = options
	head, isNew, err := f.findHead(ctx)
	switch where := f.client.Location(); {
	case !isNew:
		return err
	case head.seq == 0:
		return fmt.Errorf("%s holds no store; check the prefix, or mount writable to make one", where)
	case head.state.seq == 0:
		return fmt.Errorf("the store at %s has no state: it is still being uploaded, by %s, or its manifests are lost; try again when bczfs remote sync has finished there", where, head.describeHolder())
	}
	return f.recover(ctx, head, label)
}

// Start implements Replica.
func (f *Follower) Start(ctx context.Context, parts Parts) error {
	if err := f.load(ctx, parts); err != nil {
		return err
	}
	return f.goOnAfter(f.getInTouch(ctx, func(b *bucket.Client) error { return f.catchUp(ctx, b, true) }))
}

// Status implements Replica.
func (f *Follower) Status() Status { return f.status(RoleFollower) }

// Close implements Replica.
func (f *Follower) Close() {
	f.StopFetching()
	f.catchingUp.Wait()
	f.core.Close()
}

// Run implements Active.
func (f *Follower) Run(ctx context.Context) {
	polls := time.NewTicker(f.link.Lag / pollsPerLag)
	defer polls.Stop()
	for pause := new(pause); ; {
		select {
		case <-ctx.Done():
			return
		case <-polls.C:
			pause.after(ctx, f.Upkeep(ctx))
		}
	}
}

// Upkeep implements Active.
func (f *Follower) Upkeep(ctx context.Context) error {
	return f.try(ctx, func() error { return f.catchUp(ctx, f.client, false) })
}

// Sync implements Active.
func (f *Follower) Sync(ctx context.Context) error {
	return f.try(ctx, f.sinceAsked(func(b *bucket.Client) error { return f.catchUp(ctx, b, true) }))
}

func (f *Follower) try(ctx context.Context, work func() error) error {
	return f.inTurn(ctx, func() error { return f.attempt(ctx, work) })
}

// noteMissing awaits the switch to the newest state, but not what follows it: telling the kernel may have to wait for this very read.
func (f *Follower) noteMissing(ctx context.Context, _ record.SegmentID, _ progress, head manifest) error {
	f.catchingUp.Go(func() { _ = f.Sync(ctx) })
	for deadline := time.Now().Add(f.config.Patience); f.current().last.seq < head.seq; {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return errors.New("this mount has fallen behind the writer, and is catching up")
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}

// catchUp switches to the bucket's newest state.
func (f *Follower) catchUp(ctx context.Context, b *bucket.Client, list bool) error {
	last, now := f.current().last, time.Now().Round(0)
	// The next manifest outlives its successor by the grace, so one that is missing so soon has not been written.
	if !list && !f.receiving && now.Sub(f.listedAt).Abs() < last.grace/2 {
		if _, err := b.Get(ctx, manifestKey(last.seq+1)); errors.Is(err, bucket.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
	}
	head, err := f.readHeadOr(ctx, b, last)
	if err == nil {
		err = f.checkLineage(head, last)
	}
	if err == nil && head.id != last.id {
		err = f.checkDescent(ctx, b, head, last)
	}
	if err == nil {
		_, err = f.followKeys(ctx, b)
	}
	if err == nil && (head.id != last.id || f.receiving) {
		err = f.switchTo(ctx, b, head)
	}
	if err == nil {
		f.listedAt = now
	}
	return err
}

func (f *Follower) checkDescent(ctx context.Context, b *bucket.Client, head, last manifest) error {
	if descends, err := f.descendsFrom(ctx, b, head, last); descends || err != nil {
		return err
	}
	return fmt.Errorf("%w: %s has been set back and written again since DATA followed it; mount it with an empty DATA", ErrOutOfDate, b.Location())
}

func (f *Follower) switchTo(ctx context.Context, b *bucket.Client, head manifest) (err error) {
	watcher := f.Watch()
	defer watcher.Done()
	to := index.Switch{
		During: func(raw *index.Tx) error {
			tx := f.Catalog.Raw(raw)
			err := f.Catalog.Reload(tx)
			watcher.Switched(tx)
			f.locked(func() { f.progress = progress{last: head} })
			return err
		},
		Changed: func(key string, value []byte) {
			if id, _, ok := record.CutNumber(key[1:]); ok && record.Table(key[0]) == record.ObjectTable {
				f.followObject(record.SegmentID(id), value)
			}
			watcher.Changed(key)
		},
	}
	if changes, continues := head.state.since(f.current().last.state); continues && !f.receiving {
		if err = f.incoming(ctx, b, head, changes).Advance(f.Index, f.BacklogBytes, to); err == nil {
			return errors.Join(f.Index.Checkpoint(), f.Index.Tidy(index.Routine))
		} else if !errors.Is(err, relay.ErrTooMuch) {
			return err
		}
	}
	if !f.receiving {
		if err := errors.Join(f.Index.Sound(), f.beginReceiving()); err != nil {
			return err
		}
	}
	if err := f.Index.Replace(f.incoming(ctx, b, head, head.state.changes.keys()).Image(), to); err != nil {
		return fmt.Errorf("download the index: %w", err)
	}
	return f.endReceiving()
}

func (f *Follower) followObject(id record.SegmentID, value []byte) {
	if object, err := record.DecodeObject(id, value); err == nil {
		f.noteObject(object, true)
	} else {
		_ = f.Segments.Remove(id) // It has no file.
	}
}
