// Package orphans deletes the inodes that have lost their last name, once nothing outside holds them.
package orphans

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Reaper counts the references to inodes from outside, such as open files. It is safe for concurrent use.
type Reaper struct {
	Catalog *catalog.Catalog
	Writes  *datapath.Writer
	// Task is woken when there may be something to Reap.
	Task pace.Task

	// reapMu is held while orphans are deleted, and is taken before mu.
	reapMu sync.Mutex

	mu     sync.Mutex
	counts holdCounts
	// awaited holds the orphans that only a hold keeps.
	awaited map[uint64]bool
	// displaced holds those whose last name a restore has taken. anyDisplaced spares others the lock.
	displaced    map[uint64]bool
	anyDisplaced atomic.Bool
}

func New(c *catalog.Catalog, writes *datapath.Writer) *Reaper {
	return &Reaper{Catalog: c, Writes: writes, Task: pace.NewTask(), awaited: map[uint64]bool{}, displaced: map[uint64]bool{}}
}

func (r *Reaper) Retain(ino uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts.set(ino, r.counts.get(ino)+1)
}

func (r *Reaper) Release(ino, count uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	left := max(r.counts.get(ino), count) - count
	if r.counts.set(ino, left); left == 0 && r.awaited[ino] {
		delete(r.awaited, ino)
		r.Task.Wake()
	}
}

// Keeps reports whether an orphan is held, and if so has its release wake the reaper.
func (r *Reaper) Keeps(ino uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts.get(ino) == 0 {
		return false
	}
	r.awaited[ino] = true
	return true
}

// AwaitsRelease reports whether some orphan has been found to be held, and still is.
func (r *Reaper) AwaitsRelease() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.awaited) > 0
}

func (r *Reaper) IsHeld(ino uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts.get(ino) > 0
}

func (r *Reaper) ReleaseAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts = holdCounts{}
}

// SetDisplaced marks an inode, until it is deleted, as one that its users have not deleted themselves.
func (r *Reaper) SetDisplaced(ino uint64, displaced bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.displaced, ino); displaced {
		r.displaced[ino] = true
	}
	r.anyDisplaced.Store(len(r.displaced) > 0)
}

func (r *Reaper) IsDisplaced(ino uint64) bool {
	if !r.anyDisplaced.Load() {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.displaced[ino]
}

// Reap deletes the inodes that have no name and no hold. They are listed in the index, so a crash leaks none.
func (r *Reaper) Reap(ctx context.Context) error {
	if err := pace.Await(ctx, "deleted files to be freed", r.reapMu.Lock, r.reapMu.Unlock); err != nil {
		return err
	}
	defer r.reapMu.Unlock()
	return r.Catalog.EachListed(record.OrphanTable, 256, func(inos []uint64) error {
		for _, ino := range inos {
			if err := ctx.Err(); err != nil {
				return err
			}
			// What a snapshot holds can wait for room: deleting it frees nothing.
			if err := r.reapOne(ctx, ino); err != nil && !errors.Is(err, refusal.ErrNoSpace) {
				return err
			}
		}
		return nil
	})
}

func (r *Reaper) reapOne(ctx context.Context, ino uint64) error {
	if r.Keeps(ino) {
		return nil
	}
	// It may have been linked, held and unlinked since. Once it has neither name nor hold, it can get neither.
	var orphaned, hidesTree bool
	err := r.Catalog.ViewNode(ino, func(_ *catalog.Tx, node *catalog.Node) error {
		orphaned, hidesTree = node.Orphaned() && !r.Keeps(ino), node.IsDir() && node.Size > 0
		return nil
	})
	if err != nil || !orphaned {
		return err
	}
	if hidesTree {
		if err := r.takeApart(ctx, ino); err != nil {
			return err
		}
	}
	r.Writes.Buffers.Drop(ino)
	r.SetDisplaced(ino, false)
	defer r.Writes.Pacer.Background()
	return r.Writes.Erase(ino, 0, datapath.MaxFileBytes, datapath.DropReserved, func(tx *catalog.Tx, node *catalog.Node, from int64) {
		if from == 0 {
			tx.Remove(node)
		}
	})
}
