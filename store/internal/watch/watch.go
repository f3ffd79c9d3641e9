// Package watch is how the store reaches a caller that caches, such as the kernel.
package watch

import (
	"sync/atomic"

	"bczfs/store/internal/record"
)

// Watcher hears of the changes that its caller has not asked for. Its functions are called outside any transaction,
// and any may be nil. All but Attributes and Resizing may wait for a change to the tree.
type Watcher struct {
	// Attributes is told whenever the optimiser changes a file's StoredBytes, or a restore an inode's attributes.
	Attributes func(ino uint64)
	// Name is told of a name that has been made, removed or given to another inode.
	Name func(dir uint64, name string)
	// Inode is told of an inode whose attributes, data or entries have changed.
	Inode func(ino uint64)
	// Resizing is told of a retained file just before its size changes, and done is called just afterwards.
	Resizing func(ino uint64) (done func())
	// Restored is told at once of all that a restore has changed. Name and Inode are not.
	// For a follower, it is told only of the directories that have moved.
	Restored func(Restored)
	// Gather returns once the caller has handed over the writes that it holds, such as pages changed through a mapping.
	Gather func()
	// CatchUp returns once the caller has released the inodes that its users have let go of.
	CatchUp func()
}

// Subject is an inode, or a name in a directory.
type Subject struct {
	Ino  uint64
	Name string
}

// Restored is what one run of a restore has changed.
type Restored struct {
	Names  []Subject
	Inodes []uint64
	// Paths lead from the root, each after those above it, to the retained
	// directories that have moved, and to the retained files that have another size.
	Paths []string
	// Copied says that these are instead the changes of a step of an import or a clone, which neither moves nor resizes.
	Copied bool
}

// Relay passes calls on to the Watcher that it holds, if any.
type Relay struct{ atomic.Pointer[Watcher] }

func (r *Relay) Attributes(ino uint64) {
	if w := r.Load(); w != nil && w.Attributes != nil && !record.IsShadow(ino) {
		w.Attributes(ino)
	}
}

func (r *Relay) Name(dir uint64, name string) {
	if w := r.Load(); w != nil && w.Name != nil {
		w.Name(dir, name)
	}
}

func (r *Relay) Inode(ino uint64) {
	if w := r.Load(); w != nil && w.Inode != nil {
		w.Inode(ino)
	}
}

// Snapshots tells of snapshots that have been taken or deleted.
func (r *Relay) Snapshots(names ...string) {
	for _, name := range names {
		r.Name(record.SnapshotsDir, name)
	}
	r.Inode(record.SnapshotsDir)
}

func (r *Relay) Restored(changes Restored) {
	if w := r.Load(); w != nil && w.Restored != nil {
		w.Restored(changes)
	}
}

func (r *Relay) Resizing(ino uint64) (done func()) {
	if w := r.Load(); w != nil && w.Resizing != nil {
		return w.Resizing(ino)
	}
	return func() {}
}

func (r *Relay) Gather() {
	if w := r.Load(); w != nil && w.Gather != nil {
		w.Gather()
	}
}

func (r *Relay) CatchUp() {
	if w := r.Load(); w != nil && w.CatchUp != nil {
		w.CatchUp()
	}
}
