// Package optimiser re-encodes data under its policy once writing has stopped.
//
// It works on pieces: the data of one file within one aligned window of the
// policy's extent size. A piece is shared with an identical one, packed with
// others if it is small, or made an extent of its own. A piece's slices are
// swapped in short transactions, and only if they are still the ones that were read.
//
// The background reads its tables once after mounting. From then on it looks only at
// what the catalog says has changed, and at the files whose wait is over.
package optimiser

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"bczfs/bicrit"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
)

// maxRounds ends a run that writers keep giving new work.
const maxRounds = 4

// Optimiser runs one pass at a time.
type Optimiser struct {
	Catalog   *catalog.Catalog
	Segments  *segments.Set
	Space     *space.Gauge
	Collector *collector.Collector
	// Readers is the users' reader, for old extents that are too large for the Budget.
	Readers *extents.Reader
	Budget  Budget
	Model   func(absolute bool) bicrit.Model
	// Changed is told of each file whose stored size changed.
	Changed func(ino uint64)
	// Settle is how long the background leaves a file alone after a change.
	Settle time.Duration
	Log    *slog.Logger

	// turn is held for a whole run, and guards notes.
	turn sync.Mutex
	notes
	running atomic.Bool
	uses    atomic.Uint64

	// mu guards the fields below.
	mu             sync.Mutex
	workers        int
	paused         bool
	waiting        int
	stopBackground context.CancelFunc
	doneBytes      int64
	busy           time.Duration
}

// notes are what passes hand on to each other. Losing them costs only time.
type notes struct {
	// damaged holds the change time at which a file proved unreadable.
	damaged map[uint64]time.Time
	// settling holds the queued files that were not due.
	settling map[uint64]lastChange
	// crowded holds the references that extents with very many had when they were measured.
	crowded    map[record.ExtentID]int64
	smallPacks smallPacks
	shortage   shortage
	// toldOfBudget says that the log has heard of extents being smaller than a policy asks.
	toldOfBudget bool
}

// Status describes the background optimiser.
type Status struct {
	Running, Paused bool
	Workers         int
	// BytesPerWorkerSecond is the encoding speed seen so far, 0 if there was no work.
	BytesPerWorkerSecond float64
}

func (o *Optimiser) Status() Status {
	o.mu.Lock()
	defer o.mu.Unlock()
	status := Status{Running: o.running.Load(), Paused: o.paused, Workers: o.workers}
	if o.busy > 0 {
		status.BytesPerWorkerSecond = float64(o.doneBytes) / o.busy.Seconds()
	}
	return status
}

// Configure sets the background's workers, at most half the cores, and whether it is paused.
func (o *Optimiser) Configure(workers int, paused bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	half := max(runtime.NumCPU()/2, 1)
	if workers <= 0 || workers > half {
		workers = half
	}
	o.workers, o.paused = workers, paused
	if o.stopBackground != nil {
		o.stopBackground()
	}
}

func (o *Optimiser) countWork(bytes int, elapsed time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.doneBytes += int64(bytes)
	o.busy += elapsed
}

// Background does the work that is due, at idle priority.
// It returns when to call it again even if nothing changes, or 0.
func (o *Optimiser) Background(ctx context.Context) (again time.Duration, err error) {
	o.turn.Lock()
	defer o.turn.Unlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	o.mu.Lock()
	workers, paused, displaced := o.workers, o.paused, o.waiting > 0
	o.stopBackground = cancel
	o.mu.Unlock()
	switch {
	case paused:
		return 0, nil
	case displaced:
		return o.Settle, nil
	case o.lacksRoom():
		return fullPause, nil
	}

	p := o.newPass(ctx, record.RootIno, workers, false)
	if _, err = p.retireSparse(); err == nil {
		if err = p.run(); err != nil {
			o.Catalog.QueuedFiles.AddAll()
		}
	}
	switch {
	case ctx.Err() != nil:
		return o.Settle, nil
	case errors.Is(err, space.ErrFull):
		return fullPause, nil
	case err != nil:
		return time.Minute, err
	}
	return o.nextDue(), nil
}

// Now does all pending work at or under the inode top, on all cores.
func (o *Optimiser) Now(ctx context.Context, top uint64) error {
	o.mu.Lock()
	o.waiting++
	if o.stopBackground != nil {
		o.stopBackground()
	}
	o.mu.Unlock()
	o.turn.Lock()
	defer o.turn.Unlock()
	o.mu.Lock()
	o.waiting--
	o.mu.Unlock()

	clear(o.damaged)
	var unreadable error
	for round := 1; ; round++ {
		p := o.newPass(ctx, top, runtime.NumCPU(), true)
		if err := p.run(); err != nil {
			return err
		}
		unreadable = errors.Join(unreadable, p.unreadable)
		if round == maxRounds {
			return unreadable
		}
		if retired, err := p.retireSparse(); err != nil || !retired {
			return errors.Join(err, unreadable)
		}
	}
}
