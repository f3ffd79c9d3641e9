package kernel

import (
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// calmReads is far fewer than it takes for the kernel to call a connection congested.
const calmReads = 16

// traffic counts the requests that show or hinder the kernel's writing back of pages, and those that let go of inodes.
type traffic struct {
	reads, writes     tally
	releases, forgets tally
	// taking says that the listener may have a request that it has yet to count.
	taking atomic.Bool
	// crowd is the most reads that can have been under way together since no request was waiting. It belongs to the listener.
	crowd uint64
	// crowdings counts the reads that came in a crowd.
	crowdings atomic.Uint64
}

type tally struct{ begun, ended atomic.Uint64 }

func (t *tally) underWay() uint64 {
	ended := t.ended.Load()
	return t.begun.Load() - ended
}

func (t *traffic) inBackground() uint64 { return t.reads.underWay() + t.releases.underWay() }

// drained is for the listener to call when it finds no request waiting.
func (t *traffic) drained() { t.crowd = t.inBackground() }

// begin is for the listener to call with each request. It returns nil for one that is not counted.
func (t *traffic) begin(request []byte) *tally {
	switch op := opcode(request); {
	case op == opRead, op == opRelease, op == opReleaseDir:
		// No program waits for a release, so like read-ahead they can pile up.
		counted := &t.reads
		if op != opRead {
			counted = &t.releases
		}
		counted.begun.Add(1)
		if t.crowd++; t.crowd >= calmReads {
			t.crowdings.Add(1)
		}
		return counted
	case op == opWrite && binary.NativeEndian.Uint32(request[writeFlagsAt:])&fuse.WRITE_CACHE != 0,
		// The kernel holds a file's pages back while it is truncated.
		op == opSetattr && binary.NativeEndian.Uint32(request[setattrValidAt:])&fuse.FATTR_SIZE != 0:
		t.writes.begun.Add(1)
		return &t.writes
	case op == opForget, op == opBatchForget:
		t.forgets.begun.Add(1)
		return &t.forgets
	}
	return nil
}

// Watch returns what reports whether the connection has been calm since: no page was being
// written back, and none can have been passed over because too many requests were under way.
func (c *Connection) Watch() (calm func() bool) {
	t := &c.traffic
	crowdings, writes := t.crowdings.Load(), t.writes.ended.Load()
	few := t.inBackground() < calmReads
	return func() bool { return few && t.writes.begun.Load() == writes && t.crowdings.Load() == crowdings }
}

// forgetsOvertaken is more than the 8 requests that the kernel lets pass a forget.
const forgetsOvertaken = 16

// AwaitForgets returns once those that the kernel has queued so far have been served, unless all workers are busy.
// No program waits for one, so its next requests may be served first.
func (c *Connection) AwaitForgets() {
	defer c.StepAside()()
	t := &c.traffic
	// The kernel keeps a closed file's inode until its release is answered.
	for t.releases.underWay() > 0 {
		time.Sleep(spinTime)
	}
	limit := c.received.Load() + forgetsOvertaken
	for c.received.Load() < limit && (c.hasWaiting() || t.taking.Load()) && c.workerCount.Load() < maxWorkers && !c.hasEnded() {
		time.Sleep(spinTime)
	}
	// They may end in any order, and none takes long.
	for t.forgets.underWay() > 0 {
		time.Sleep(spinTime)
	}
}

// hasWaiting reports whether the kernel may have a request that no worker has taken.
func (c *Connection) hasWaiting() bool {
	c.closeMu.RLock()
	defer c.closeMu.RUnlock()
	if c.closed {
		return false
	}
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.device), Events: unix.POLLIN}}, 0)
	return n > 0 || errors.Is(err, unix.EINTR)
}
