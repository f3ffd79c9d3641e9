package adapter

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// The kernel sends the next of its pages as soon as one is answered, so a pause of quietTime means that it has no more.
	quietTime = 20 * time.Millisecond
	// maxDrainTime is for a writer that never pauses.
	maxDrainTime = 5 * time.Second
)

// cachedWrites follows the writes that come from the kernel's cache, after their programs have been told that all is well.
type cachedWrites struct {
	begun, ended atomic.Uint64

	mu sync.Mutex
	// refused has the files that have lost one, while the kernel knows them.
	refused map[uint64]fuse.Status
}

func (c *cachedWrites) serve(ino uint64, write func() fuse.Status) fuse.Status {
	c.begun.Add(1)
	defer c.ended.Add(1)
	status := write()
	if !status.Ok() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.refused == nil {
			c.refused = map[uint64]fuse.Status{}
		}
		c.refused[ino] = status
	}
	return status
}

func (c *cachedWrites) anyRefused() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.refused) > 0
}

// takeRefusal returns why a file has lost a write, once.
func (c *cachedWrites) takeRefusal(ino uint64) fuse.Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer delete(c.refused, ino)
	return c.refused[ino]
}

// AwaitPages returns once the pages that syncfs has set on their way have arrived. Newer kernels do not wait for them.
func (a *Adapter) AwaitPages() {
	c := &a.cachedWrites
	for deadline := time.Now().Add(maxDrainTime); c.begun.Load() > 0 && time.Now().Before(deadline); {
		ended := c.ended.Load()
		if time.Sleep(quietTime); c.begun.Load() == ended {
			return
		}
	}
}

// checkWhole keeps a file that has lost a write from replacing a good one unnoticed. The kernel
// reports the loss to whoever closes the file first, and that need not be its writer.
func (a *Adapter) checkWhole(moved entry) fuse.Status {
	if !a.cachedWrites.anyRefused() {
		return fuse.OK
	}
	attr, _ := a.store.Lookup(moved.dir, moved.name) // The rename meets any failure.
	return a.cachedWrites.takeRefusal(attr.Ino)
}
