package snapshots

import (
	"context"

	"bczfs/store/internal/pace"
	"bczfs/store/internal/refusal"
)

// Clones run side by side. Taking, deleting and restoring snapshots run alone: a snapshot would keep a clone's hidden tree,
// a deletion might take its source, and a restore would show it half of each state.

func (k *Keeper) lockRestoring(ctx context.Context) error {
	return pace.Await(ctx, "a restore, or the taking or deleting of a snapshot, to end", k.locks.restoring.Lock, k.locks.restoring.Unlock)
}

// lockAlone takes the lock on restoring once no clone runs. Clones can still begin while it waits for those that were there first.
func (k *Keeper) lockAlone(ctx context.Context) error {
	awaitClones := func() error { return pace.Await(ctx, "a clone to end", k.clones.drain, func() {}) }
	err := awaitClones()
	if err == nil {
		err = k.lockRestoring(ctx)
	}
	if err != nil {
		return err
	}
	if err = awaitClones(); err != nil {
		k.locks.restoring.Unlock()
	}
	return err
}

// Cloning runs work while no snapshot is taken or deleted and nothing is restored. It holds up no other change, and no other clone.
func (k *Keeper) Cloning(ctx context.Context, work func() error) error {
	k.Busy.RLock()
	defer k.Busy.RUnlock()
	if err := k.lockRestoring(ctx); err != nil {
		return err
	}
	defer k.clones.join().RUnlock()
	stuck := k.restores.failure.Load()
	if k.locks.restoring.Unlock(); stuck != nil {
		return k.explainStuck(stuck.cause)
	}
	return work()
}

// deleteHidden deletes what a failure or a crash has left of a clone, which a snapshot would keep. It follows lockAlone.
func (k *Keeper) deleteHidden(ctx context.Context) error {
	found, err := k.Orphans.HasHidden()
	if err != nil || !found {
		return err
	}
	if err := k.Orphans.Reap(ctx); err != nil {
		return err
	}
	// The reaper passes over what it has no room to delete.
	if found, err = k.Orphans.HasHidden(); found {
		return refusal.ErrNoSpace
	}
	return err
}
