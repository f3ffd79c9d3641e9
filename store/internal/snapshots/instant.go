package snapshots

import (
	"context"
	"errors"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
)

// Alone runs work while no snapshot is taken or deleted and nothing is restored. It holds up no other change.
func (k *Keeper) Alone(ctx context.Context, work func() error) error {
	turn, release := make(chan struct{}), func() {
		k.locks.restoring.Unlock()
		k.Busy.RUnlock()
	}
	// The wait for a lock cannot be ended, only left behind.
	go func() {
		k.Busy.RLock()
		k.gates.stepwise.drain()
		k.locks.restoring.Lock()
		select {
		case turn <- struct{}{}:
		case <-ctx.Done():
			release()
		}
	}()
	select {
	case <-turn:
		defer release()
	case <-ctx.Done():
		return ctx.Err()
	}
	if stuck := k.restores.failure.Load(); stuck != nil {
		return k.explainStuck(stuck.cause)
	}
	return work()
}

// WithInstant lets read see the store as it is now, as a snapshot that no one else sees. It must run within Alone.
func (k *Keeper) WithInstant(ctx context.Context, read func(record.SnapshotID) error) error {
	instant, err := k.closeEpoch(func(*catalog.Tx, time.Time) string { return "" }, false, func(tx *catalog.Tx, taken record.Snapshot) {
		tx.Snapshots().MakeInstant(taken)
	})
	if err != nil {
		return err
	}
	err = read(instant.ID)
	// Not even a store that has become read-only may keep it.
	dropErr := k.Room.Pacer.Apply(func(tx *catalog.Tx) error {
		tx.Snapshots().Drop(instant)
		return nil
	})
	pace.Warn(k.Log, "free what a clone has held", k.recycle(ctx, instant.ID))
	return errors.Join(err, dropErr)
}

func (k *Keeper) recycle(ctx context.Context, id record.SnapshotID) error {
	recycled := false
	defer func() {
		if k.SweepTask.Wake(); !recycled && id == 1 {
			k.Watcher.Name(record.RootIno, record.ControlName)
		}
	}()
	if err := k.Sweep(ctx); err != nil {
		return err
	}
	shadowed, err := catalog.ReadSnapshots(k.Catalog, func(tx catalog.Snapshots) bool { return tx.HasShadows(id) })
	if err == nil && shadowed {
		err = k.Orphans.Reap(ctx)
	}
	if err != nil {
		return err
	}
	return k.Room.Shrink(func(tx *catalog.Tx) error {
		recycled = tx.Snapshots().Recycle(id)
		return nil
	})
}

// DeleteHidden starts to delete what a crash has left of a clone, and has snapshots wait, since they would keep it.
func (k *Keeper) DeleteHidden() {
	// The background meets any failure too.
	if found, _ := k.Orphans.HasHidden(); !found {
		return
	}
	k.Busy.RLock()
	k.locks.restoring.Lock()
	k.restores.running.Go(func() {
		defer k.Busy.RUnlock()
		defer k.locks.restoring.Unlock()
		pace.Warn(k.Log, "delete an unfinished clone", k.Orphans.Reap(k.restores.ctx))
	})
}
