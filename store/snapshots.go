package store

import (
	"context"
	"errors"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/snapshots"
)

// Snapshots are read through the other methods of Store, under .bczfs/snapshots in the root. Lookup finds .bczfs
// once a snapshot has been taken, unless the root has an entry of that name, and ReadDir never lists it.
type (
	Snapshot          = snapshots.Snapshot
	SnapshotSize      = snapshots.SnapshotSize
	Schedule          = record.Schedule
	Change            = snapshots.Change
	ChangeKind        = snapshots.ChangeKind
	Difference        = snapshots.Difference
	Version           = snapshots.Version
	Intent            = snapshots.Intent
	Pass              = snapshots.Pass
	SnapshotTrouble   = snapshots.Trouble
	MissedSchedule    = snapshots.MissedSchedule
	UnfinishedRestore = snapshots.UnfinishedRestore
)

// The kinds of change.
const (
	Added   = snapshots.Added
	Changed = snapshots.Changed
	Removed = snapshots.Removed
)

// What has changed in a path.
const (
	Contents = snapshots.Contents
	Metadata = snapshots.Metadata
)

// MaxScheduled limits the sum of a schedule's counts.
const MaxScheduled = snapshots.MaxScheduled

// CreateSnapshot takes a snapshot with all that was written before it, and returns once that is durable.
// With no name, it is named after the time in UTC.
func (s *Store) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	return s.snapshots.Create(ctx, name)
}

// Snapshots lists them, oldest first. Its time grows with the data that only snapshots have.
func (s *Store) Snapshots(ctx context.Context, viewer Viewer) ([]Snapshot, error) {
	list, err := s.snapshots.List(ctx, viewer)
	if err != nil || viewer.Restricted {
		return list, err
	}
	damaged, err := s.health.DamagedBySnapshot(ctx)
	for _, snapshot := range list {
		snapshot.DamagedFiles = damaged[snapshot.Name]
	}
	return list, err
}

// DeleteSnapshots deletes all of them, or none if one is not there, and returns once their space is free.
// If ctx ends before that, or the process does, the background frees the rest. A full disk never refuses it.
// A restore that is stuck keeps its snapshot for as long as the one that it took is there.
func (s *Store) DeleteSnapshots(ctx context.Context, names ...string) error {
	return s.snapshots.Delete(ctx, names...)
}

// Schedule returns the one in force.
func (s *Store) Schedule() (Schedule, error) {
	return catalog.ReadSnapshots(s.catalog, catalog.Snapshots.Schedule)
}

// SetSchedule replaces the schedule, durably, and follows it from now on whenever the store is open for writing.
func (s *Store) SetSchedule(ctx context.Context, schedule Schedule) error {
	return s.snapshots.SetSchedule(ctx, schedule)
}

// SnapshotTrouble returns the work with snapshots that should have been done. It reads next to nothing.
func (s *Store) SnapshotTrouble(viewer Viewer) (SnapshotTrouble, error) {
	return s.snapshots.Trouble(viewer)
}

// Diff visits the paths that differ between one snapshot and another, or the present if to is empty.
// A directory comes before what is in it. Only what has changed is read, and the directories above it.
func (s *Store) Diff(ctx context.Context, from, to string, viewer Viewer, visit func(Change) error) error {
	return s.snapshots.Diff(ctx, from, to, viewer, visit)
}

// History lists the versions of a path, oldest first, as far as the viewer could have looked it up from the root. The path is as for Restore,
// but may be in a snapshot. It takes a lookup in each snapshot, and otherwise reads only what has changed.
func (s *Store) History(ctx context.Context, dir uint64, path string, viewer Viewer) ([]Version, error) {
	return s.snapshots.History(ctx, dir, path, viewer)
}

// Restore makes what is at a path what it was in a snapshot, by sharing its data. The path is relative to
// the directory dir, and follows no symbolic link. Nothing else changes, except for other names of a restored file.
//
// It first takes a snapshot of the present, and tells saved of it. From then on it will be finished: in the background
// if ctx ends or the disk is full, and by the next Open if the store is closed. Meanwhile Enter holds off changes under the path.
func (s *Store) Restore(ctx context.Context, dir uint64, path, name string, saved func(Snapshot)) error {
	if s.options.WriteBack {
		return errWritesBack
	}
	return s.snapshots.Restore(ctx, dir, path, name, saved)
}

// Enter must come before each change that may overlap a restore. If one holds the change off, there is
// no pass: ask again once held is closed. ESTALE refuses a change to what the restore has removed, and
// the first from each caller to a name that it has changed, until the Watcher has been told of that.
func (s *Store) Enter(intent Intent) (pass Pass, held <-chan struct{}, err error) {
	return s.snapshots.Enter(intent)
}

// InSnapshot reports whether an inode is one of a snapshot's, and so can never change.
func InSnapshot(ino uint64) bool { return record.IsPast(ino) }

// LeadsToSnapshots reports whether .bczfs/snapshots is at or under an inode.
func LeadsToSnapshots(ino uint64) bool {
	return ino == Root || ino == record.ControlDir || ino == record.SnapshotsDir
}

var errWritesBack = &Refusal{Errno: syscall.EOPNOTSUPP, Reason: errors.New("snapshots cannot be read or restored under the option writeback; mount again without it, or mount one beside it with -o ro,snapshot=NAME")}

// checkShown refuses an inode that a caller with a write-back cache must not have.
func (s *Store) checkShown(ino uint64) error {
	if s.options.WriteBack && record.IsPast(ino) {
		return errWritesBack
	}
	return nil
}
