package adapter

import (
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// The kernel puts an append at the size that it knows, and no notice makes it ask first. So after
// a restore has changed that size, a log's writer would leave a gap or overwrite restored bytes.

// resizedFiles holds the files whose size the kernel may have wrong.
type resizedFiles struct {
	// appending keeps a file's appends apart from the change of its size.
	appending [64]sync.RWMutex

	mu    sync.Mutex
	files map[uint64]*resizedFile
}

type resizedFile struct {
	// told says that the kernel has been given its last byte.
	told atomic.Bool
	// refreshing is held by one refresh at a time, and waiting says that there is another to come.
	refreshing sync.Mutex
	waiting    atomic.Bool
}

func (r *resizedFiles) lock(ino uint64) *sync.RWMutex {
	return &r.appending[ino%uint64(len(r.appending))]
}

func (r *resizedFiles) begin(ino uint64) (done func()) {
	r.lock(ino).Lock()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.files == nil {
		r.files = map[uint64]*resizedFile{}
	}
	r.files[ino] = new(resizedFile)
	return r.lock(ino).Unlock
}

func (r *resizedFiles) get(ino uint64) *resizedFile {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.files[ino]
}

func (r *resizedFiles) forget(ino uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.files, ino)
}

// refresh drops what the kernel has of an inode. Giving it a file's last byte is the one way to raise the size that it knows.
func (a *Adapter) refresh(ino uint64) {
	a.prefetcher.Release(ino)
	if file := a.resized.get(ino); file != nil && !file.told.Swap(true) {
		var last [1]byte
		if attr, err := a.store.Attr(ino); err == nil && attr.Size > 0 {
			if n, _ := a.store.Read(ino, attr.Size-1, last[:]); n == 1 {
				a.connection.Store(ino, attr.Size-1, last[:])
			}
		}
	}
	a.connection.ForgetContents(ino)
}

// write puts an append at the real size.
func (a *Adapter) write(in *fuse.WriteIn, data []byte) error {
	ino, offset := in.NodeId, int64(in.Offset)
	if in.Flags&unix.O_APPEND == 0 || in.WriteFlags&fuse.WRITE_CACHE != 0 {
		return a.writePatiently(in, offset, data)
	}
	a.resized.lock(ino).RLock()
	defer a.resized.lock(ino).RUnlock()
	file := a.resized.get(ino)
	if file == nil {
		return a.writePatiently(in, offset, data)
	}
	attr, err := a.store.Attr(ino)
	if err == nil {
		err = a.writePatiently(in, attr.Size, data)
	}
	// The kernel may have put the bytes in a page of its cache too.
	if err == nil && attr.Size != offset && !file.waiting.Swap(true) {
		go func() {
			file.refreshing.Lock()
			defer file.refreshing.Unlock()
			file.waiting.Store(false)
			a.connection.ForgetContents(ino)
		}()
	}
	return err
}
