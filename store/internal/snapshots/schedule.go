package snapshots

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// MaxScheduled limits the sum of a schedule's counts.
const MaxScheduled = record.MaxSnapshots / 2

func (k *Keeper) SetSchedule(ctx context.Context, schedule record.Schedule) error {
	total := 0
	for _, count := range []int{schedule.Hourly, schedule.Daily, schedule.Weekly, schedule.Monthly} {
		if total += min(count, MaxScheduled+1); count < 0 || total > MaxScheduled {
			return &refusal.Error{Errno: syscall.EINVAL, Reason: fmt.Errorf("a schedule keeps from 0 to %d snapshots in all", MaxScheduled)}
		}
	}
	// Like a deletion, it may be the way out of a full disk.
	err := k.Room.Shrink(func(tx *catalog.Tx) error {
		tx.Snapshots().SetSchedule(schedule)
		return nil
	})
	if err != nil {
		return explainRefusal("set the schedule", err)
	}
	if err := k.Room.Commit(); err != nil {
		return err
	}
	_, err = k.FollowSchedule(ctx)
	pace.Warn(k.Log, "follow the schedule of snapshots", err)
	k.ScheduleTask.Wake()
	return nil
}

// FollowSchedule returns how long it is until it must look again, or 0 if there is no schedule. Its error is for the log.
func (k *Keeper) FollowSchedule(ctx context.Context) (again time.Duration, err error) {
	if err := pace.Await(ctx, "a scheduled snapshot to be taken or deleted", k.locks.scheduling.Lock, k.locks.scheduling.Unlock); err != nil {
		return 0, err
	}
	defer k.locks.scheduling.Unlock()
	state, err := k.scheduleState()
	if err == nil && state.schedule == (record.Schedule{}) {
		k.scheduleFailure.Store(nil)
		return 0, nil
	}
	if err == nil && state.due {
		if err = explainRefusal("take a snapshot", k.gatherAll()); err == nil {
			state, err = k.scheduleState()
		}
	}
	if err == nil && state.due && state.changed {
		_, err = k.Take(ctx, timeName("scheduled-"), true)
	}
	if errors.Is(err, context.Canceled) {
		return 0, err
	}
	if err != nil {
		noteFailure(&k.scheduleFailure, err)
	} else {
		k.scheduleFailure.Store(nil)
	}
	err = errors.Join(withoutNames(err), withoutNames(k.prune(ctx)))
	if err != nil {
		return 0, err
	}
	// A store through a mapping wakes nothing, so even an idle store is looked at in each period.
	return untilNextPeriod(state.schedule, time.Now()), nil
}

type scheduleState struct {
	schedule record.Schedule
	// due says that a period has no snapshot yet, and changed that there is something to take one of.
	due, changed bool
	// since is the earliest that one can have been due.
	since time.Time
}

func (k *Keeper) scheduleState() (state scheduleState, err error) {
	err = k.Catalog.View(func(tx *catalog.Tx) error {
		if state.schedule = tx.Snapshots().Schedule(); state.schedule != (record.Schedule{}) {
			all := tx.Snapshots().All()
			state.since, state.due = dueSince(state.schedule, all, time.Now())
			state.changed = len(all) == 0 || tx.Snapshots().ChangedSince(all[len(all)-1].ID)
		}
		return nil
	})
	return state, err
}

func (k *Keeper) prune(ctx context.Context) error {
	// Most times there is nothing to wait for.
	if names, err := k.expiredNames(); len(names) == 0 {
		return err
	}
	if err := k.lockAlone(ctx); err != nil {
		return err
	}
	defer k.locks.restoring.Unlock()
	names, err := k.expiredNames()
	if len(names) > 0 {
		return k.dropSnapshots(names)
	}
	return err
}

func (k *Keeper) expiredNames() (names []string, err error) {
	var expired []record.Snapshot
	err = k.Catalog.View(func(tx *catalog.Tx) error {
		if schedule := tx.Snapshots().Schedule(); schedule != (record.Schedule{}) {
			expired = slices.DeleteFunc(expiredUnder(schedule, tx.Snapshots().All()), record.Snapshot.IsRestoring)
		}
		return nil
	})
	for _, snapshot := range expired {
		// One that is mounted is deleted later.
		if !errors.Is(k.MayDelete(snapshot.Name), syscall.EBUSY) {
			names = append(names, snapshot.Name)
		}
	}
	return names, err
}
