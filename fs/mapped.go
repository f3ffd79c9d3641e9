package fs

import (
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/fs/internal/process"
)

// lastWriters remembers, for some files, the thread that last wrote to each.
type lastWriters [256]atomic.Uint64

func writerKey(in *fuse.InHeader) uint64 { return in.NodeId<<32 | uint64(in.Pid) }

func (w *lastWriters) slot(in *fuse.InHeader) *atomic.Uint64 { return &w[in.NodeId%uint64(len(w))] }

func (w *lastWriters) note(in *fuse.InHeader) { w.slot(in).Store(writerKey(in)) }

func (w *lastWriters) has(in *fuse.InHeader) bool { return w.slot(in).Load() == writerKey(in) }

// collectMappedWrites has the kernel send a file's dirty pages now, since sending them later would undo the time being set.
// The only way to ask also drops the clean pages. So a file that tar, cp or rsync has just written is spared.
func (a *adapter) collectMappedWrites(in *fuse.InHeader) {
	if a.lastWriters.has(in) && !process.Thread(in.Pid).Maps(in.NodeId) {
		return
	}
	if attr, err := a.store.Attr(in.NodeId); err == nil && attr.Mode&syscall.S_IFMT == syscall.S_IFREG && attr.Size > 0 {
		a.connection.ForgetContents(in.NodeId)
	}
}
