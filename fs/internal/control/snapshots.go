package control

import (
	"context"
	"syscall"

	"bczfs/store"
)

// PastRequest and PastReply are the fields of the operations on snapshots.
type (
	PastRequest struct{}
	PastReply   struct{ Versions []store.Version }
)

func (c *Server) runOnSnapshots(ctx context.Context, j *job, r Request, tell func(Reply) error) (answer Reply, err error) {
	ctx = tellWaits(ctx, tell)
	switch ino, viewer := j.ino, j.viewer; r.Operation {
	case CreateSnapshot:
		answer.Snapshots = make([]store.Snapshot, 1)
		answer.Snapshots[0], err = c.Store.CreateSnapshot(ctx, r.name(0))
	case Snapshots:
		answer.Snapshots, err = c.Store.Snapshots(ctx, viewer)
	case Diff:
		answer, err = c.diff(ctx, viewer, r, tell)
	case History:
		if !j.seesSnapshots() {
			return answer, errPartialView
		}
		answer.Past.Versions, err = c.Store.History(ctx, ino, string(r.Path), viewer)
	case Restore:
		err = c.Store.Restore(ctx, ino, string(r.Path), r.name(0), func(saved store.Snapshot) {
			_ = tell(Reply{Snapshots: []store.Snapshot{saved}}) // It fails only once ctx has ended, which the restore sees too.
		})
	case DeleteSnapshots:
		names := make([]string, len(r.Names))
		for i := range names {
			names[i] = r.name(i)
		}
		err = c.Store.DeleteSnapshots(ctx, names...)
	case Schedule:
		if answer.Schedule, err = c.Store.Schedule(); err == nil {
			answer.Trouble, err = c.Store.SnapshotTrouble(viewer)
		}
	case SetSchedule:
		err = c.Store.SetSchedule(ctx, r.Schedule)
	default:
		err = refuse(syscall.EINVAL)
	}
	return answer, err
}

const changesPerReply = 256

func (c *Server) diff(ctx context.Context, viewer store.Viewer, r Request, tell func(Reply) error) (answer Reply, err error) {
	err = c.Store.Diff(ctx, r.name(0), r.name(1), viewer, func(change store.Change) error {
		if answer.Changes = append(answer.Changes, change); len(answer.Changes) < changesPerReply {
			return nil
		}
		defer func() { answer.Changes = answer.Changes[:0] }()
		return tell(answer)
	})
	return answer, err
}
