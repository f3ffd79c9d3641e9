package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

type osFile struct{ *os.File }

func (f osFile) Sync() error { return f.call("sync", unix.Fdatasync) }

func (f osFile) StartWriteback(offset, length int64) {
	// Sync reports any failure of the writes that this starts.
	_ = f.call("start writeback", func(fd int) error {
		return unix.SyncFileRange(fd, offset, length, unix.SYNC_FILE_RANGE_WRITE)
	})
}

func (f osFile) Discard(offset, length int64) error {
	return f.call("discard", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
}

func (f osFile) Allocate(offset, length int64) error {
	return f.call("allocate", func(fd int) error { return unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, offset, length) })
}

func (f osFile) WriteInPlace() {
	const noCopyOnWrite = 0x800000 // FS_NOCOW_FL
	// Most filesystems write in place anyway, and refuse the flag.
	_ = f.call("set flags", func(fd int) error {
		flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
		if err != nil {
			return err
		}
		return unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags|noCopyOnWrite))
	})
}

// call keeps the descriptor open for the length of a system call.
func (f osFile) call(op string, call func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var callErr error
	err = raw.Control(func(fd uintptr) { callErr = uninterrupted(func() error { return call(int(fd)) }) })
	if err == nil && callErr != nil {
		return &os.PathError{Op: op, Path: f.Name(), Err: callErr}
	}
	return err
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
