package control

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"bczfs/store"
)

// run returns a job's last reply. Any others go to tell.
func (c *Server) run(ctx context.Context, j *job, r Request, tell func(Reply) error) (Reply, error) {
	switch op := r.Operation; {
	case j.authority < op.needs():
		return Reply{}, errNoAuthority
	case c.View != nil:
		return c.runOnView(ctx, j, r, tell)
	case (op == Snapshots || op == Schedule) && !j.seesSnapshots():
		return Reply{}, errPartialView
	case op != CreateSnapshot && op != Restore && op != Sync && op != SyncRemote && (op != Clone || j.viewer.Restricted):
		return c.runAsCommand(ctx, j, r, tell)
	}
	// The success of these says that all that was written before them is kept.
	if err := c.Lost(); err != nil {
		return Reply{}, fmt.Errorf("%w, and then repeat the command", err)
	}
	answer, err := c.runAsCommand(ctx, j, r, tell)
	if err == nil {
		err = c.Lost()
	}
	return answer, err
}

// changes reports whether a read-only mount refuses an operation.
func (o Operation) changes() bool {
	switch o {
	case Optimize, CreateSnapshot, Restore, DeleteSnapshots, SetSchedule, Import, Clone, SetQuota, Detach:
		return true
	default:
		return false
	}
}

// runAsCommand keeps a remount apart from the jobs that change the store. A restore sees to that itself, since it outlasts its job.
func (c *Server) runAsCommand(ctx context.Context, j *job, r Request, tell func(Reply) error) (answer Reply, err error) {
	if r.Operation.changes() && c.Follow != nil {
		c.Follow()
	}
	if !r.Operation.changes() || r.Operation == Restore {
		return c.runOnStore(ctx, j, r, tell)
	}
	err = c.Store.Command(ctx, func(ctx context.Context) (err error) {
		answer, err = c.runOnStore(ctx, j, r, tell)
		return err
	})
	return answer, err
}

func (c *Server) runOnStore(ctx context.Context, j *job, r Request, tell func(Reply) error) (answer Reply, err error) {
	switch ino, viewer := j.ino, j.viewer; r.Operation {
	case Describe:
		answer = c.describe(j, string(r.Path))
	case Stats:
		answer.Stats, err = c.Store.Stats(ctx, ino, store.StatsQuery{Depth: r.Depth, Top: r.Top, Viewer: viewer})
		if !j.seesSnapshots() {
			answer.Stats.SnapshotTrouble = store.SnapshotTrouble{}
		}
	case Policy:
		answer.Policy, err = c.Store.Policy(ino, viewer)
	case Policies:
		answer.Policies, err = c.Store.Policies(ctx, ino, viewer)
	case Optimize:
		err = c.Store.Optimize(ctx, ino)
	case Scrub:
		err = transfer(ctx, func(ctx context.Context, progress store.Progress) (err error) {
			answer.Scrub, err = c.Store.Scrub(ctx, progress)
			return err
		}, tell)
	case Optimiser:
		c.Store.SetOptimiser(r.Workers, r.Paused)
	case MayFreeze:
		err = c.Store.MayFreeze()
	case Flags:
		err = c.Adopt(r.Flags)
	case Sync:
		c.Store.Gather()
		err = c.Store.SyncAll()
		answer = Reply{PID: os.Getpid(), PIDNamespace: PIDNamespace(), Remote: c.remoteStatus(), Scrubbing: c.Store.IsScrubbing()}
	case CreateSnapshot, Snapshots, Diff, History, Restore, DeleteSnapshots, Schedule, SetSchedule:
		return c.runOnSnapshots(ctx, j, r, tell)
	case Import, Clone:
		return c.runCopy(ctx, j, r, tell)
	case Quotas, SetQuota:
		return c.runOnQuotas(ctx, j, r, tell)
	case RemoteStatus:
		answer.Remote = c.remoteStatus()
	case SyncRemote:
		c.Store.Gather()
		err = transfer(ctx, c.Store.SyncRemote, tell)
	case SyncKeys:
		err = c.Store.SyncKeys(ctx)
	case Detach:
		err = transfer(ctx, c.Store.Detach, tell)
	default:
		err = fmt.Errorf("the daemon is older than this command and cannot do %q; mount again", r.Operation)
	}
	return answer, err
}

// Progress says how many bytes of how many a job has done.
type Progress struct{ Done, Total int64 }

func (c *Server) remoteStatus() *store.RemoteStatus {
	if status, attached := c.Store.RemoteStatus(); attached {
		return &status
	}
	return nil
}

// transfer runs a job that tells its progress, at most once in each PollTime. A caller that is suspended does not hold the job up.
func transfer(ctx context.Context, job func(context.Context, store.Progress) error, tell func(Reply) error) error {
	var mu sync.Mutex
	var told time.Time
	untold, ended := make(chan Progress, 1), make(chan error, 1)
	go func() {
		ended <- job(ctx, func(done, total int64) {
			mu.Lock()
			defer mu.Unlock()
			if len(untold) == 0 && time.Since(told) >= PollTime {
				told = time.Now()
				untold <- Progress{done, total}
			}
		})
	}()
	for {
		select {
		case progress := <-untold:
			_ = tell(Reply{Progress: &progress}) // It fails only once ctx has ended, which the job sees too.
		case err := <-ended:
			return err
		}
	}
}
