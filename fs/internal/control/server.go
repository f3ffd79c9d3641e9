package control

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

	"bczfs/store"
)

const (
	// PollTime is the longest that a caller is held, and so the longest that it is deaf to signals.
	PollTime = 200 * time.Millisecond
	// A job that no one asks about for this long has lost its caller.
	abandonTime    = 3 * time.Second
	maxJobsPerUser = 16
)

// Server runs the jobs that commands start.
type Server struct {
	Store *store.Store
	// Describe says where DATA is now, and whether the store was opened read-only.
	Describe func() (data string, readOnly bool)
	// Adopt brings the store in line with the flags of mount(2).
	Adopt func(flags uintptr) error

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
	// reply is complete once done is closed, and then guarded by Server.mu.
	reply bytes.Buffer
}

// Answer answers one ioctl about an inode. viewer is asked only if it starts a job.
func (c *Server) Answer(command uint32, ino uint64, uid uint32, viewer func() store.Viewer, input, output []byte) error {
	if command != controlCommand {
		return refuse(syscall.ENOTTY)
	}
	call, err := decodePacket(input)
	if err != nil || len(output) != packetBytes {
		return refuse(syscall.EINVAL)
	}
	if call.job == 0 {
		if call.job, err = c.start(ino, viewer(), call.payload); err != nil {
			return err
		}
	}
	return c.poll(call.job, uid, output)
}

func refuse(errno syscall.Errno) error { return &store.Refusal{Errno: errno} }

func (c *Server) start(ino uint64, viewer store.Viewer, payload []byte) (uint64, error) {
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
	if c.jobs == nil {
		c.jobs = map[uint64]*job{}
	}
	c.jobs[id] = j
	c.running.Go(func() {
		defer close(j.done)
		answer, err := c.run(ctx, ino, viewer, r)
		if err != nil {
			answer = Reply{Error: err.Error()}
			answer.Errno, _ = errors.AsType[syscall.Errno](err)
		}
		// A reply is plain data going to memory, and the caller refuses one that is cut short.
		_ = gob.NewEncoder(&j.reply).Encode(answer)
	})
	return id, nil
}

func (c *Server) poll(id uint64, uid uint32, output []byte) error {
	c.mu.Lock()
	j := c.jobs[id]
	c.mu.Unlock()
	if j == nil || j.uid != uid || !j.abandon.Stop() {
		return refuse(syscall.ESRCH)
	}
	answer := packet{job: id}
	select {
	case <-time.After(PollTime):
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

func (c *Server) run(ctx context.Context, ino uint64, viewer store.Viewer, r Request) (answer Reply, err error) {
	switch r.Operation {
	case Stats:
		answer.Stats, err = c.Store.Stats(ctx, ino, store.StatsQuery{Depth: r.Depth, Top: r.Top, Viewer: viewer})
	case Policy:
		answer.Policy, err = c.Store.Policy(ino, viewer)
	case Policies:
		answer.Policies, err = c.Store.Policies(ctx, ino, viewer)
	case Describe:
		answer.Data, answer.ReadOnly = c.Describe()
	default:
		if viewer.Restricted {
			return Reply{}, fmt.Errorf("only root and the user who mounted it may do this: %w", syscall.EPERM)
		}
		return c.runAsOwner(ctx, ino, r)
	}
	return answer, err
}

func (c *Server) runAsOwner(ctx context.Context, ino uint64, r Request) (Reply, error) {
	switch r.Operation {
	case Optimize:
		return Reply{}, c.Store.Optimize(ctx, ino)
	case Optimiser:
		c.Store.SetOptimiser(r.Workers, r.Paused)
		return Reply{}, nil
	case Flags:
		return Reply{}, c.Adopt(r.Flags)
	case Sync:
		return Reply{PID: os.Getpid(), PIDNamespace: PIDNamespace()}, c.Store.SyncAll()
	}
	return Reply{}, fmt.Errorf("the daemon is older than this command and cannot do %q; mount again", r.Operation)
}

// PIDNamespace names the process namespace that this process is in.
func PIDNamespace() string {
	name, _ := os.Readlink("/proc/self/ns/pid")
	return name
}

// Stop ends all jobs. None may start afterwards.
func (c *Server) Stop() {
	c.mu.Lock()
	for _, j := range c.jobs {
		j.cancel()
	}
	c.mu.Unlock()
	c.running.Wait()
}
