package snapshots

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// A restore that has a record and has failed is stuck. Changes under its path are refused,
// since finishing it would undo them, and it is tried again until it ends or its snapshots are deleted.

const retryInterval = 5 * time.Second

// restores is what outlives the call of Restore.
type restores struct {
	// ctx ends when the store is closed.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// failure is nil unless one is stuck. It changes under the lock on restoring, which also guards retrying.
	failure  atomic.Pointer[failure]
	retrying bool
}

// failure is why some work has been failing.
type failure struct {
	cause error
	since time.Time
}

// noteFailure keeps the time of the first in a row.
func noteFailure(latest *atomic.Pointer[failure], cause error) (first bool) {
	next, last := &failure{cause, time.Now()}, latest.Load()
	if last != nil {
		next.since = last.since
	}
	latest.Store(next)
	return last == nil
}

// Restoring returns the snapshot that a restore has begun from, or nil.
func (k *Keeper) Restoring() *record.Snapshot {
	source, _ := catalog.ReadSnapshots(k.Catalog, catalog.Snapshots.Restoring) // It reads no record.
	return source
}

// savedByRestore returns the snapshot that an unfinished restore took, or Present if that is gone.
func (k *Keeper) savedByRestore() record.SnapshotID {
	saved, _ := catalog.ReadSnapshots(k.Catalog, func(all catalog.Snapshots) record.SnapshotID { // It reads no record.
		if source := all.Restoring(); source != nil && all.ByID(source.Restoring.Saved) != nil {
			return source.Restoring.Saved
		}
		return record.Present
	})
	return saved
}

// ResumeRestore finishes the restore that the store was closed in, before anyone can see half of it.
func (k *Keeper) ResumeRestore(ctx context.Context) {
	k.locks.restoring.Lock()
	defer k.locks.restoring.Unlock()
	_ = k.finishRestore(ctx) // It logs.
}

// finishRestore needs the lock on restoring. It fails only if the restore is still stuck.
func (k *Keeper) finishRestore(ctx context.Context) error {
	source := k.Restoring()
	if source == nil {
		return nil
	}
	names := source.Restoring.Names()
	g := k.closeGate(names)
	defer k.settle(g)
	if err := k.Room.Writable(); err != nil {
		return k.noteStuck(err)
	}
	if !k.Room.Index.CanGrow() {
		k.Room.MakeRoom()
	}
	inos, err := findPath(k.Catalog, source.ID, names)
	if err == nil && len(inos) <= len(names) {
		err = errors.New("a repair has taken the path out of the snapshot")
	}
	if err != nil {
		return k.noteStuck(err)
	}
	if err = k.carryOut(ctx, g, k.newDataChecks(), inos, names); k.restores.failure.Load() != nil {
		return err
	}
	if errors.Is(err, errInTheWay) {
		k.Log.Warn("could not restore a path that leads through something other than a directory", "path", source.Restoring.Path, "snapshot", source.Name)
	} else {
		k.Log.Info("finished a restore", "path", source.Restoring.Path, "snapshot", source.Name)
	}
	return nil
}

// finishStuckRestore needs the lock on restoring.
func (k *Keeper) finishStuckRestore() error {
	// Such a caller would keep the sizes that it has seen since Open.
	if stuck := k.restores.failure.Load(); stuck != nil && k.KeepsSizes {
		return stuck.cause
	}
	return k.finishRestore(k.restores.ctx)
}

// RetryRestore needs a share of Busy.
func (k *Keeper) RetryRestore() {
	if k.restores.failure.Load() != nil {
		k.locks.restoring.Lock()
		defer k.locks.restoring.Unlock()
		_ = k.finishStuckRestore() // It has logged.
	}
}

// noteStuck needs the lock on restoring. It returns what the user is to hear.
func (k *Keeper) noteStuck(cause error) error {
	r := &k.restores
	first := noteFailure(&r.failure, cause)
	if r.ctx.Err() != nil {
		return fmt.Errorf("the store was closed in the middle of a restore; the next writable mount finishes it: %w", syscall.EINTR)
	}
	if source := k.Restoring(); first && source != nil {
		k.Log.Error("a restore is stuck, and is tried again every few seconds", "path", source.Restoring.Path, "snapshot", source.Name, "error", withoutNames(cause))
	}
	if !r.retrying {
		r.retrying = true
		r.running.Go(k.keepRetrying)
	}
	return k.explainStuck(cause)
}

func (k *Keeper) keepRetrying() {
	r := &k.restores
	for stuck := true; stuck; {
		select {
		case <-r.ctx.Done():
			return
		case <-time.After(retryInterval):
		}
		k.Busy.RLock()
		k.locks.restoring.Lock()
		stuck = k.finishStuckRestore() != nil
		r.retrying = stuck
		k.locks.restoring.Unlock()
		k.Busy.RUnlock()
	}
}

// errnoOf returns what programs hear of a failure that stands in their way.
func errnoOf(cause error) syscall.Errno {
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS} {
		if errors.Is(cause, errno) {
			return errno
		}
	}
	return syscall.EIO
}

func (k *Keeper) explainStuck(cause error) error {
	source := k.Restoring()
	if source == nil {
		return cause
	}
	return &refusal.Error{Errno: errnoOf(cause), Reason: fmt.Errorf(
		"%q is partly restored from %q, and takes no changes until that is finished, which is tried every few seconds and at each mount: %w",
		source.Restoring.Path, source.Name, explainRefusal("go on", cause))}
}

// checkUnneeded refuses to delete what a stuck restore needs, until all else has been tried.
func (k *Keeper) checkUnneeded(names []string) error {
	return k.Catalog.View(func(tx *catalog.Tx) error {
		source := tx.Snapshots().Restoring()
		if source == nil || !slices.Contains(names, source.Name) || tx.Snapshots().ByID(source.Restoring.Saved) == nil {
			return nil
		}
		return &refusal.Error{Errno: syscall.EBUSY, Reason: fmt.Errorf(
			"the unfinished restore of %q needs the snapshot %q; free other space for it. To give it up, and keep that path partly restored, delete %q and then this",
			source.Restoring.Path, source.Name, tx.Snapshots().ByID(source.Restoring.Saved).Name)}
	})
}

// noteGivenUp follows the deletion of snapshots.
func (k *Keeper) noteGivenUp() {
	if k.restores.failure.Load() != nil && k.Restoring() == nil {
		k.restores.failure.Store(nil)
		k.gates.current.Store(nil)
		k.Log.Error("a stuck restore has been given up with its snapshot, so its path stays partly restored")
	}
}
