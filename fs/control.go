package fs

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/store"
)

const (
	// pollTime is the longest that a caller is held, and so the longest that it is deaf to signals.
	pollTime = 200 * time.Millisecond
	// A job that no one asks about for this long has lost its caller.
	abandonTime    = 3 * time.Second
	maxJobsPerUser = 16
)

// control runs the jobs that commands start.
type control struct {
	store   *store.Store
	server  *Server
	running sync.WaitGroup

	mu      sync.Mutex
	jobs    map[uint64]*job
	lastJob uint64
}

type job struct {
	uid     uint32
	cancel  context.CancelFunc
	abandon *time.Timer
	done    chan struct{}
	// reply is complete once done is closed, and then guarded by control.mu.
	reply bytes.Buffer
}

func (a *adapter) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, input []byte, _ *fuse.IoctlOut, output []byte) fuse.Status {
	return a.serve(func() error {
		if in.Cmd != controlCommand {
			return refuse(syscall.ENOTTY)
		}
		call, err := decodePacket(input)
		if err != nil || len(output) != packetBytes {
			return refuse(syscall.EINVAL)
		}
		if call.job == 0 {
			if call.job, err = a.control.start(in.NodeId, viewerOf(in.Caller), call.payload); err != nil {
				return err
			}
		}
		return a.control.poll(call.job, in.Uid, output)
	})
}

func (c *control) start(ino uint64, viewer store.Viewer, payload []byte) (uint64, error) {
	r, err := decodeRequest(payload)
	if err != nil {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	own := 0
	for _, other := range c.jobs {
		if other.uid == viewer.UID {
			own++
		}
	}
	if own >= maxJobsPerUser {
		return 0, refuse(syscall.EAGAIN)
	}

	ctx, cancel := context.WithCancel(context.Background())
	c.lastJob++
	id, j := c.lastJob, &job{uid: viewer.UID, cancel: cancel, done: make(chan struct{})}
	j.abandon = time.AfterFunc(abandonTime, func() {
		cancel()
		<-j.done
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.jobs, id)
	})
	c.jobs[id] = j
	c.running.Go(func() {
		defer close(j.done)
		answer, err := c.run(ctx, ino, viewer, r)
		if err != nil {
			answer = reply{Error: err.Error()}
			answer.Errno, _ = errors.AsType[syscall.Errno](err)
		}
		// A reply is plain data going to memory, and the caller refuses one that is cut short.
		_ = gob.NewEncoder(&j.reply).Encode(answer)
	})
	return id, nil
}

func (c *control) poll(id uint64, uid uint32, output []byte) error {
	c.mu.Lock()
	j := c.jobs[id]
	c.mu.Unlock()
	if j == nil || j.uid != uid || !j.abandon.Stop() {
		return refuse(syscall.ESRCH)
	}
	answer := packet{job: id}
	select {
	case <-time.After(pollTime):
	case <-j.done:
		c.mu.Lock()
		defer c.mu.Unlock()
		answer.payload = j.reply.Next(packetBytes - packetHeaderBytes)
		answer.last = j.reply.Len() == 0
	}
	if answer.encode(output); answer.last {
		j.cancel()
		delete(c.jobs, id)
	} else {
		j.abandon.Reset(abandonTime)
	}
	return nil
}

func (c *control) run(ctx context.Context, ino uint64, viewer store.Viewer, r request) (answer reply, err error) {
	switch r.Operation {
	case statsOperation:
		answer.Stats, err = c.store.Stats(ctx, ino, store.StatsQuery{Depth: r.Depth, Top: r.Top, Viewer: viewer})
	case policyOperation:
		answer.Policy, err = c.store.Policy(ino, viewer)
	case policiesOperation:
		answer.Policies, err = c.store.Policies(ctx, ino, viewer)
	case describeOperation:
		answer.Data, answer.ReadOnly = c.server.data.path(), c.server.readOnly
	default:
		if viewer.Restricted {
			return reply{}, fmt.Errorf("only root and the user who mounted it may do this: %w", syscall.EPERM)
		}
		return c.runAsOwner(ctx, ino, r)
	}
	return answer, err
}

func (c *control) runAsOwner(ctx context.Context, ino uint64, r request) (reply, error) {
	switch r.Operation {
	case optimizeOperation:
		return reply{}, c.store.Optimize(ctx, ino)
	case optimiserOperation:
		c.store.SetOptimiser(r.Workers, r.Paused)
		return reply{}, nil
	case flagsOperation:
		c.server.flagsMu.Lock()
		defer c.server.flagsMu.Unlock()
		return reply{}, c.server.adopt(r.Flags)
	case syncOperation:
		return reply{PID: os.Getpid(), PIDNamespace: pidNamespace()}, c.store.SyncAll()
	}
	return reply{}, fmt.Errorf("the daemon is older than this command and cannot do %q; mount again", r.Operation)
}

func pidNamespace() string {
	name, _ := os.Readlink("/proc/self/ns/pid")
	return name
}

// stop ends all jobs. None may start afterwards.
func (c *control) stop() {
	c.mu.Lock()
	for _, j := range c.jobs {
		j.cancel()
	}
	c.mu.Unlock()
	c.running.Wait()
}
