package control

import (
	"context"

	"bczfs/store"
)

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

func (c *Server) restore(ctx context.Context, dir uint64, r Request, tell func(Reply) error) error {
	return c.Store.Restore(ctx, dir, string(r.Path), r.name(0), func(saved store.Snapshot) {
		_ = tell(Reply{Snapshots: []store.Snapshot{saved}}) // It fails only once ctx has ended, which the restore sees too.
	})
}

func (c *Server) deleteSnapshots(ctx context.Context, r Request) error {
	names := make([]string, len(r.Names))
	for i := range names {
		names[i] = r.name(i)
	}
	return c.Store.DeleteSnapshots(ctx, names...)
}
