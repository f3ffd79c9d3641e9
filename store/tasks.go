package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/parity"
)

const (
	commitInterval   = time.Second
	reapInterval     = 100 * time.Millisecond
	optimiseInterval = 100 * time.Millisecond
	urgentInterval   = 50 * time.Millisecond
	upkeepInterval   = time.Second
	// After this long with no change the index is tidied more tightly.
	quietInterval   = 3 * time.Second
	failureInterval = 10 * time.Second
)

// tasks are those that no other part wakes.
type tasks struct {
	collect  pace.Task
	optimise [catalog.Stages]pace.Task
	// tidy keeps the journal short after a checkpoint.
	tidy          pace.Task
	parity, scrub pace.Task
}

func newTasks() tasks {
	one := pace.NewTask
	return tasks{collect: one(), tidy: one(), parity: one(), scrub: one(), optimise: [...]pace.Task{one(), one()}}
}

func (t tasks) wakeOptimiser() {
	for _, stage := range t.optimise {
		stage.Wake()
	}
}

func (s *Store) startTasks() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	s.stop = func() {
		cancel()
		running.Wait()
	}
	start := func(t pace.Task, delay time.Duration, name string, work func() (time.Duration, error)) {
		t.Wake() // The last run may have left work.
		running.Go(func() {
			t.Run(ctx, delay, func() time.Duration {
				again, err := work()
				if s.warn(name, err); err != nil && !errors.Is(err, index.ErrStopped) {
					return max(again, failureInterval)
				}
				return again
			})
		})
	}
	s.warn("keep a reserve", s.space.KeepReserve())

	var changedAt atomic.Pointer[time.Time]
	changedAt.Store(new(time.Now()))
	var warnedOfUnsaved bool
	start(s.pacer.Commit, commitInterval, "commit", func() (time.Duration, error) {
		changedAt.Store(new(time.Now()))
		defer s.tasks.collect.Wake()
		defer s.tasks.parity.Wake()
		defer s.tasks.wakeOptimiser()
		defer s.snapshots.ScheduleTask.Wake()
		s.pacer.Pauses.NoteCommit()
		flushed, committed := s.buffers.Trickle(), s.commit()
		if !disk.IsFull(flushed) {
			warnedOfUnsaved = false
			return 0, errors.Join(flushed, committed)
		}
		if !warnedOfUnsaved {
			s.options.Log.Warn("the disk is full, so written data waits in memory; free some space", "files", len(s.buffers.Files()))
		}
		warnedOfUnsaved = true
		// Nothing tells us when another program frees space.
		return time.Nanosecond, committed
	})
	running.Go(func() {
		for s.pacer.Pauses.Await(ctx) {
			s.pacer.Pauses.NoteCommit()
			_ = s.SyncAll() // The commit of each second meets any failure, and logs it.
		}
	})
	start(s.orphans.Task, reapInterval, "delete files", func() (time.Duration, error) { return 0, s.orphans.Reap(ctx) })
	start(s.snapshots.ScheduleTask, upkeepInterval, "follow the schedule of snapshots", func() (time.Duration, error) { return s.snapshots.FollowSchedule(ctx) })
	start(s.snapshots.SweepTask, reapInterval, "delete a snapshot", func() (time.Duration, error) { return 0, s.snapshots.Sweep(ctx) })
	start(s.tasks.collect, upkeepInterval, "free space", func() (time.Duration, error) {
		defer s.tasks.parity.Wake()
		if time.Since(*changedAt.Load()) < quietInterval {
			return quietInterval, s.collect(ctx, collector.Routine, index.Routine)
		}
		err := s.collect(ctx, collector.Routine, index.Tight)
		if s.index.WantsRoom() {
			// Nothing tells us when another program frees space.
			return quietInterval, err
		}
		return 0, err
	})
	start(s.pacer.Checkpoint, 0, "update the index", func() (time.Duration, error) {
		if s.index.Backlog() < s.memory.Backlog/8 && !s.index.Outgrown() {
			return 0, nil
		}
		defer s.tasks.tidy.Wake()
		return 0, errors.Join(s.commit(), s.index.Checkpoint())
	})
	start(s.tasks.tidy, urgentInterval, "free space", func() (time.Duration, error) {
		// The last room must go to the tighter work that collect then does.
		if s.space.Short() {
			return 0, nil
		}
		return 0, s.index.Tidy(index.Routine)
	})
	start(s.pacer.Collect, urgentInterval, "free space", func() (time.Duration, error) { return 0, s.collector.Run(ctx, collector.Routine) })
	start(s.tasks.parity, upkeepInterval, "make parity", func() (time.Duration, error) { return s.guard.Run(ctx, parity.Settled) })
	start(s.mender.Task, upkeepInterval, "check damaged data", func() (time.Duration, error) { return 0, s.health.FollowUp(ctx) })
	since := hereSince(s.dir)
	start(s.tasks.scrub, upkeepInterval, "scrub", func() (time.Duration, error) { return s.health.ScrubIfDue(ctx, since) })
	for stage := range catalog.Stages {
		start(s.tasks.optimise[stage], optimiseInterval, "optimise", func() (time.Duration, error) { return s.optimiser.Background(ctx, stage) })
	}
}
