package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"bczfs/store"
)

// View stands in for the store on a snapshot's mount, whose daemon may not have that.
type View interface {
	// Snapshot returns the name of the one that it shows.
	Snapshot() string
	OpenInData(name string) (*os.File, error)
	// Run has RunForView called where the store is.
	Run(ctx context.Context, ino uint64, viewer store.Viewer, r Request, tell func(Reply) error) (Reply, error)
}

var (
	errViewIsReadOnly = &store.Refusal{Errno: syscall.EROFS, Reason: errors.New("this mount shows a snapshot, and is read-only; name the live mount, or DATA")}
	errViewIsPast     = fmt.Errorf("this mount shows a snapshot, and not the store as it is now; name the live mount: %w", syscall.EPERM)
)

func (c *Server) openInData(name string) (*os.File, error) {
	if c.View != nil {
		return c.View.OpenInData(name)
	}
	return c.Store.OpenInData(name)
}

// runOnView answers by itself what an unmount needs, since the store may be out of reach.
func (c *Server) runOnView(ctx context.Context, j *job, r Request, tell func(Reply) error) (Reply, error) {
	switch {
	case r.Operation == Describe:
		answer := c.describe(j, string(r.Path))
		if answer.View = true; j.seesSnapshots() {
			answer.Snapshots = []store.Snapshot{{Name: c.View.Snapshot()}}
		}
		return answer, nil
	case r.Operation == Sync || r.Operation == Flags:
		return Reply{PID: os.Getpid(), PIDNamespace: PIDNamespace()}, nil
	case r.Operation.needs() == writer || r.Operation.copies():
		return Reply{}, errViewIsReadOnly
	case j.viewer.Restricted && r.Operation != Policy:
		return Reply{}, errViewIsPast
	}
	return c.View.Run(ctx, j.ino, j.viewer, r, tell)
}

// RunForView runs a job that changes nothing, and returns its last reply.
func RunForView(ctx context.Context, opened *store.Store, ino uint64, viewer store.Viewer, r Request, tell func(Reply) error) Reply {
	answer, err := runAlone(ctx, opened, &job{ino: ino, viewer: viewer, authority: reader}, r, tell)
	if err != nil {
		return failure(err)
	}
	return answer
}
