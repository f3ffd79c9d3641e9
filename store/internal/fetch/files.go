package fetch

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"bczfs/store/internal/disk"
)

// maxOpenFiles covers 8 GiB of blocks.
const maxOpenFiles = 16 << 10

// openFiles keeps blocks open, since opening one would add a fifth to a small read.
type openFiles struct {
	dir   disk.Dir
	mu    sync.Mutex
	limit int
	files map[blockID]disk.File
}

// newOpenFiles takes up to a quarter of the process's descriptors.
func newOpenFiles(dir disk.Dir) *openFiles {
	var descriptors syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &descriptors) // Without it none is kept.
	return &openFiles{dir: dir, limit: int(min(descriptors.Cur/4, maxOpenFiles)), files: map[blockID]disk.File{}}
}

func (o *openFiles) read(id blockID, into []byte, offset int64) error {
	for {
		file, kept, err := o.get(id)
		if err != nil {
			return err
		}
		if _, err = file.ReadAt(into, offset); !kept {
			return errors.Join(err, file.Close())
		}
		// Another reader may have needed its place.
		if !errors.Is(err, os.ErrClosed) {
			return err
		}
	}
}

// get opens under the lock, so that a block that is deleted meanwhile is not kept open.
func (o *openFiles) get(id blockID) (file disk.File, kept bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if file := o.files[id]; file != nil {
		return file, true, nil
	}
	if file, err = o.dir.Open(id.name()); err != nil || o.limit == 0 {
		return file, false, err
	}
	o.closeDownTo(o.limit - 1)
	o.files[id] = file
	return file, true, nil
}

func (o *openFiles) closeDownTo(count int) {
	for id, file := range o.files {
		if len(o.files) <= count {
			return
		}
		_ = file.Close() // It was only read.
		delete(o.files, id)
	}
}

// drop must follow a block's deletion, to free its space.
func (o *openFiles) drop(id blockID) {
	o.mu.Lock()
	file := o.files[id]
	delete(o.files, id)
	o.mu.Unlock()
	if file != nil {
		_ = file.Close() // It was only read.
	}
}

// close keeps none open from now on.
func (o *openFiles) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.limit = 0
	o.closeDownTo(0)
}
