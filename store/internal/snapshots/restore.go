package snapshots

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

func (k *Keeper) Restore(ctx context.Context, dir uint64, path, name string, saved func(Snapshot)) error {
	if record.IsPast(dir) {
		return refusal.New(syscall.EROFS, "that is in a snapshot; name the place in the live tree that is to be restored")
	}
	names, err := k.namesTo(dir, path)
	if err != nil {
		return err
	}
	// The data is checked while writers can still go on.
	checks := k.newDataChecks()
	inos, err := k.findInSnapshot(name, names)
	if err == nil {
		err = k.Room.Writable()
	}
	if err == nil {
		err = checkAhead(ctx, k.Catalog, inos[len(names)], checks.check)
	}
	if err != nil {
		return explainRefusal("restore", err)
	}
	k.Gather()

	k.Busy.RLock()
	if err := k.lockAlone(ctx); err != nil {
		k.Busy.RUnlock()
		return err
	}
	begun, done := make(chan Snapshot), make(chan error, 1)
	k.restores.running.Go(func() {
		defer k.Busy.RUnlock()
		defer k.locks.restoring.Unlock()
		done <- k.beginRestore(ctx, name, names, checks, begun)
	})
	select {
	case err := <-done:
		return err
	case present := <-begun:
		saved(present)
	}
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// findInSnapshot returns the inodes from a snapshot's root to the end of a path.
func (k *Keeper) findInSnapshot(name string, names []string) ([]uint64, error) {
	source, err := k.Find(name)
	if err != nil {
		return nil, err
	}
	inos, err := findPath(k.Catalog, source.ID, names)
	if err == nil && len(inos) <= len(names) {
		err = &refusal.Error{Errno: syscall.ENOENT, Reason: fmt.Errorf(
			"the snapshot %q has no %q, so nothing was changed; bczfs snapshot diff lists what was added since", name, "/"+strings.Join(names, "/"))}
	}
	return inos, err
}

// beginRestore needs the lock on restoring. It heeds ctx only until it has sent the snapshot that it takes.
func (k *Keeper) beginRestore(ctx context.Context, name string, names []string, checks *dataChecks, begun chan<- Snapshot) error {
	if err := k.finishStuckRestore(); err != nil {
		return err
	}
	inos, err := k.findInSnapshot(name, names)
	if err != nil {
		return err
	}
	// Deleted files give up their numbers, and can have them back.
	pace.Warn(k.Log, "delete files", k.Orphans.Reap(ctx))
	if err := k.deleteHidden(ctx); err != nil {
		return explainRefusal("restore", err)
	}
	pace.Warn(k.Log, "store written data", k.Writes.Buffers.FlushAll())
	g := k.closeGate(names)
	defer k.settle(g)
	if err := k.gates.drain(ctx, g); err != nil {
		return err
	}
	if err := k.checkQuotas(ctx, inos[len(names)], names); err != nil {
		return err
	}
	source, _ := record.SplitIno(inos[0])
	present, err := k.closeEpoch(timeName("before-restore-"), false, func(tx *catalog.Tx, taken record.Snapshot) {
		tx.Snapshots().SetRestoring(source, record.Restore{Path: "/" + strings.Join(names, "/"), Saved: taken.ID, Began: taken.Time})
	})
	if err != nil {
		return err
	}
	g.nameChanged(record.SnapshotsDir, present.Name)
	g.inodeChanged(record.SnapshotsDir)
	if err := k.Room.Commit(); err != nil {
		return k.noteStuck(err)
	}
	begun <- describe(present)
	return k.carryOut(k.restores.ctx, g, checks, inos, names)
}

// carryOut does the restore that the index has a record of, and removes that unless it is stuck.
func (k *Keeper) carryOut(ctx context.Context, g *gate, checks *dataChecks, inos []uint64, names []string) error {
	defer k.Orphans.Task.Wake()
	outcome := k.restoreTree(ctx, g, checks, names, inos)
	if loss, isLoss := errors.AsType[*lossError](outcome); isLoss {
		for _, path := range loss.first() {
			k.Log.Error("a restore has left out damaged files", "path", path, "files", len(loss.Paths))
		}
		outcome = &refusal.Error{Errno: syscall.EIO, Reason: loss}
	} else if outcome != nil && !errors.Is(outcome, errInTheWay) {
		return k.noteStuck(outcome)
	}
	source, _ := record.SplitIno(inos[0])
	if err := k.endRestore(source); err != nil {
		return k.noteStuck(err)
	}
	return errors.Join(outcome, k.Room.Commit())
}

func (k *Keeper) endRestore(source record.SnapshotID) error {
	err := k.Room.Shrink(func(tx *catalog.Tx) error {
		tx.Snapshots().SetRestoring(source, record.Restore{})
		return nil
	})
	if err == nil {
		k.restores.failure.Store(nil)
	}
	return err
}

// namesTo returns the names that lead from the root to a path in a directory.
func (k *Keeper) namesTo(dir uint64, path string) ([]string, error) {
	err := k.Catalog.ViewNode(dir, func(_ *catalog.Tx, node *catalog.Node) error {
		_, err := catalog.LiveDir(node)
		return err
	})
	if err != nil {
		return nil, err
	}
	names := slices.DeleteFunc(strings.Split(k.Catalog.Path(dir)+"/"+path, "/"), func(name string) bool { return name == "" || name == "." })
	if slices.Contains(names, "..") {
		return nil, refusal.Naming(syscall.EINVAL, `%q has ".." after a directory that is not there; name it without`, path)
	}
	return names, nil
}
