package store

import (
	"errors"
	"sync/atomic"
	"syscall"

	"bczfs/store/internal/record"
)

// TreeWatcher hears of the changes that snapshots and restores make to what a caller may have cached.
// Its functions are called outside any transaction, and any may be nil.
type TreeWatcher struct {
	// Name is told of a name that has been made, removed or given to another inode.
	Name func(dir uint64, name string)
	// Inode is told of an inode whose attributes, data or entries have changed.
	Inode func(ino uint64)
	// Resizing is told of a retained file just before its size changes, and done is called just afterwards.
	Resizing func(ino uint64) (done func())
	// WritesBack says that the caller holds written data for a while, and believes only its own sizes and times of files.
	// Write then leaves times to SetAttr. Restores and snapshots' files are refused, since such a caller would get their sizes wrong.
	WritesBack bool
}

type watcher struct {
	changed atomic.Pointer[func(ino uint64)]
	tree    atomic.Pointer[TreeWatcher]
}

// Watch has changed called whenever the optimiser changes a file's StoredBytes. It replaces any earlier function.
func (s *Store) Watch(changed func(ino uint64)) { s.watcher.changed.Store(&changed) }

// WatchTree replaces any earlier watcher.
func (s *Store) WatchTree(watcher TreeWatcher) { s.watcher.tree.Store(&watcher) }

func (w *watcher) notify(ino uint64) {
	if changed := w.changed.Load(); changed != nil && !record.IsShadow(ino) {
		(*changed)(ino)
	}
}

func (w *watcher) nameChanged(dir uint64, name string) {
	if tree := w.tree.Load(); tree != nil && tree.Name != nil {
		tree.Name(dir, name)
	}
}

func (w *watcher) inodeChanged(ino uint64) {
	if tree := w.tree.Load(); tree != nil && tree.Inode != nil {
		tree.Inode(ino)
	}
}

func (w *watcher) writesBack() bool {
	tree := w.tree.Load()
	return tree != nil && tree.WritesBack
}

var errWritesBack = &Refusal{Errno: syscall.EOPNOTSUPP, Reason: errors.New("snapshots cannot be read or restored under the option writeback; mount again without it")}

// checkShown refuses an inode that the caller must not have.
func (w *watcher) checkShown(ino uint64) error {
	if w.writesBack() && record.IsPast(ino) {
		return errWritesBack
	}
	return nil
}

func (w *watcher) resizing(ino uint64) (done func()) {
	if tree := w.tree.Load(); tree != nil && tree.Resizing != nil {
		return tree.Resizing(ino)
	}
	return func() {}
}
