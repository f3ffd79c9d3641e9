package adapter

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// staleSizes holds the sizes that restored files had. The kernel puts an append at the size that it
// knows, and no notice makes it ask first, so a log's writer would leave a gap or overwrite restored bytes.
type staleSizes struct {
	some  atomic.Bool
	mu    sync.Mutex
	files map[uint64][]int64
}

func (s *staleSizes) add(ino uint64, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files == nil {
		s.files = map[uint64][]int64{}
	}
	s.files[ino] = append(s.files[ino], size)
	s.some.Store(true)
}

// take returns a file's stale sizes, and forgets them.
func (s *staleSizes) take(ino uint64) []int64 {
	if !s.some.Load() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	sizes := s.files[ino]
	delete(s.files, ino)
	s.some.Store(len(s.files) > 0)
	return sizes
}

// write puts an append that the kernel has aimed at a stale size at the real one.
func (a *Adapter) write(in *fuse.WriteIn, data []byte) error {
	ino, offset := in.NodeId, int64(in.Offset)
	if in.Flags&unix.O_APPEND == 0 || in.WriteFlags&fuse.WRITE_CACHE != 0 || !slices.Contains(a.staleSizes.take(ino), offset) {
		return a.store.Write(ino, offset, data)
	}
	attr, err := a.store.Attr(ino)
	if err == nil {
		err = a.store.Write(ino, attr.Size, data)
	}
	if err != nil {
		a.staleSizes.add(ino, offset)
	} else if attr.Size != offset {
		a.staleSizes.add(ino, offset+int64(len(data)))
		// The kernel may have put the bytes in a page of its cache too.
		go a.connection.ForgetContents(ino)
	}
	return err
}
