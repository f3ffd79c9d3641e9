package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/gob"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

const (
	// PollTime is the longest that a caller is held, and so the longest that it is deaf to signals.
	PollTime = 200 * time.Millisecond
	// A caller whose process is out of sight counts as gone once it has not asked about its job for this long.
	abandonTime    = 3 * time.Second
	maxJobsPerUser = 16
)

// Server runs the jobs that commands start.
type Server struct {
	Store *store.Store
	// View takes the place of Store, Adopt and Lost on a snapshot's mount.
	View View
	// Describe says where DATA is now, and whether the store was opened read-only.
	Describe func() (data string, readOnly bool)
	// Adopt brings the store in line with the flags of mount(2).
	Adopt func(flags uintptr) error
	// Follow, unless nil, brings the store in line with the mount table, in case a remount has gone unnoticed.
	Follow func()
	// Lost names, once, the files that have lost writes which the kernel held.
	Lost func() error

	running sync.WaitGroup

	dataMu sync.Mutex
	data   *os.File

	mu sync.Mutex
	// jobs have numbers that no other caller can guess.
	jobs map[uint64]*job
}

type job struct {
	ino       uint64
	viewer    store.Viewer
	proof     proof
	authority authority
	cancel    context.CancelFunc
	replies   *replies
	// stopWatching ends the wait for the caller to go. silence is nil unless that is out of sight.
	stopWatching func()
	silence      *time.Timer
	// copying is set for an import or a clone, before it starts.
	copying atomic.Pointer[copying]

	// turn guards the rest.
	turn    sync.Mutex
	dropped bool
	request []byte
	// done is nil until the request is whole.
	done chan struct{}
}

// Answer answers one ioctl about an inode.
func (c *Server) Answer(command uint32, ino uint64, asker quirks.Asker, input, output []byte) error {
	if command == feedCommand {
		return c.feed(asker.Uid, input)
	} else if command != controlCommand {
		return refuse(syscall.ENOTTY)
	}
	call, err := decodePacket(input)
	if err != nil || len(output) != packetBytes {
		return refuse(syscall.EINVAL)
	}
	if call.job == 0 {
		if call.job, err = c.open(ino, asker, quirks.ViewerOf(asker.Caller), call.proof); err != nil {
			return err
		}
	}
	c.mu.Lock()
	j := c.jobs[call.job]
	c.mu.Unlock()
	if j == nil || j.viewer.UID != asker.Uid || j.proof != call.proof || !j.turn.TryLock() {
		return refuse(syscall.ESRCH)
	}
	defer j.turn.Unlock()
	if j.dropped {
		return refuse(syscall.ESRCH)
	}
	if j.silence != nil {
		j.silence.Stop()
	}
	answer := packet{job: call.job}
	if call.stop {
		// It is polled until it has stopped, like any other.
		j.cancel()
		answer.last = j.done == nil
	} else if j.done == nil {
		err = c.gather(j, call, asker)
	}
	if j.done != nil {
		answer.payload, answer.last = j.replies.next()
	}
	if answer.encode(output); answer.last || err != nil {
		c.drop(call.job, j)
	} else if j.silence != nil {
		j.silence.Reset(abandonTime)
	}
	return err
}

func refuse(errno syscall.Errno) error { return &store.Refusal{Errno: errno} }

func (c *Server) open(ino uint64, asker quirks.Asker, viewer store.Viewer, shown proof) (uint64, error) {
	held := c.authorityOf(viewer, shown)
	if viewer.Top = ino; held != outsider {
		viewer.Restricted, viewer.Top = false, 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	own := 0
	for _, other := range c.jobs {
		// A container's root must not keep the real one out.
		if other.viewer.UID == viewer.UID && other.authority == held {
			own++
		}
	}
	if own >= maxJobsPerUser {
		return 0, refuse(syscall.EAGAIN)
	}

	ctx, cancel := context.WithCancel(context.Background())
	random := randomProof()
	id, j := binary.LittleEndian.Uint64(random[:])|1, &job{ino: ino, viewer: viewer, proof: shown, authority: held, cancel: cancel, replies: newReplies(ctx)}
	abandon := func() {
		j.cancel()
		j.turn.Lock()
		defer j.turn.Unlock()
		c.drop(id, j)
	}
	j.turn.Lock()
	defer j.turn.Unlock()
	if j.stopWatching = asker.AfterExit(abandon); j.stopWatching == nil {
		j.silence = time.AfterFunc(abandonTime, abandon)
		j.stopWatching = func() { j.silence.Stop() }
	}
	if c.jobs == nil {
		c.jobs = map[uint64]*job{}
	}
	c.jobs[id] = j
	return id, nil
}

// drop ends a job, and needs its turn. It counts against its user until it has stopped.
func (c *Server) drop(id uint64, j *job) {
	j.dropped = true
	j.stopWatching()
	if j.cancel(); j.done != nil {
		<-j.done
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.jobs, id)
}

// gather takes a part of a job's request, and starts the job once it has all.
func (c *Server) gather(j *job, call packet, asker quirks.Asker) error {
	switch j.request = append(j.request, call.payload...); {
	case call.more && j.viewer.Restricted:
		return refuse(syscall.EPERM)
	case len(j.request) > maxRequestBytes:
		return refuse(syscall.E2BIG)
	case call.more:
		return nil
	}
	r, err := decodeRequest(j.request)
	if err != nil {
		return err
	}
	if r.Operation.copies() {
		j.prepareCopy(asker)
	}
	j.request, j.done = nil, make(chan struct{})
	c.running.Go(func() {
		defer close(j.done)
		defer close(j.replies.parts)
		buffer := bufio.NewWriterSize(j.replies, payloadBytes)
		encoder := gob.NewEncoder(buffer)
		tell := func(answer Reply) error { return cmp.Or(encoder.Encode(answer), buffer.Flush()) }
		answer, err := c.run(j.replies.ctx, j, r, tell)
		if err != nil {
			answer = failure(err)
		}
		_ = tell(answer) // It fails only once the caller has gone.
	})
	return nil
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
		j.stopWatching()
	}
	c.mu.Unlock()
	c.running.Wait()
	c.dataMu.Lock()
	defer c.dataMu.Unlock()
	_ = c.data.Close() // It was only read, and may never have been opened.
}
