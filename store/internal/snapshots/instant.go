package snapshots

import (
	"context"
	"errors"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
)

// WithInstant lets read see the store as it is now, as a snapshot that no one else sees. It must run within Cloning.
func (k *Keeper) WithInstant(ctx context.Context, read func(record.SnapshotID) error) error {
	// Truncations that have begun end first, while others can still begin.
	k.gates.stepwise.drain()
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
		recycled = tx.Snapshots().Recycle() < id
		return nil
	})
}
