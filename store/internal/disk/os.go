package disk

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// OS is a real directory, named by its path.
type OS string

func (d OS) Path(name string) string { return filepath.Join(string(d), name) }

func (d OS) Create(name string) (File, error) {
	return d.open(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
}

func (d OS) Open(name string) (File, error) { return d.open(name, os.O_RDONLY) }

func (d OS) OpenForWriting(name string) (File, error) { return d.open(name, os.O_RDWR) }

func (d OS) open(name string, flags int) (File, error) {
	file, err := os.OpenFile(d.Path(name), flags|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	if flags&os.O_CREATE != 0 {
		d.keepOwner(name)
	}
	return osFile{file}, nil
}

// keepOwner hands what root creates to DATA's owner, who could not open the store otherwise.
func (d OS) keepOwner(name string) {
	var owner unix.Stat_t
	if os.Geteuid() == 0 && unix.Stat(string(d), &owner) == nil && owner.Uid != 0 {
		_ = os.Lchown(d.Path(name), int(owner.Uid), int(owner.Gid)) // Some filesystems have no owners.
	}
}

func (d OS) Mkdir(name string) error {
	if err := os.Mkdir(d.Path(name), 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	d.keepOwner(name)
	return nil
}

func (d OS) Rename(from, to string) error { return os.Rename(d.Path(from), d.Path(to)) }

func (d OS) Remove(name string) error { return os.Remove(d.Path(name)) }

func (d OS) List(dir string) ([]string, error) {
	file, err := os.Open(d.Path(dir))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return file.Readdirnames(0)
}

func (d OS) Sync(dir string) error {
	file, err := os.Open(d.Path(dir))
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

func (d OS) Stat(name string) (Info, error) {
	var stat unix.Stat_t
	if err := unix.Lstat(d.Path(name), &stat); err != nil {
		return Info{}, &os.PathError{Op: "stat", Path: d.Path(name), Err: err}
	}
	return Info{Size: stat.Size, Allocated: stat.Blocks * 512}, nil
}

func (d OS) Space() (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(string(d), &stat); err != nil {
		return Space{}, &os.PathError{Op: "statfs", Path: string(d), Err: err}
	}
	block := uint64(stat.Frsize)
	return Space{Capacity: int64(stat.Blocks * block), Free: int64(stat.Bavail * block), Used: int64((stat.Blocks - stat.Bfree) * block)}, nil
}

func (d OS) Transact(_ string, change func() error) error { return change() }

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

// call keeps the descriptor open for the length of a system call.
func (f osFile) call(op string, call func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	callErr := error(syscall.EINTR)
	err = raw.Control(func(fd uintptr) {
		for errors.Is(callErr, syscall.EINTR) {
			callErr = call(int(fd))
		}
	})
	if err == nil && callErr != nil {
		return &os.PathError{Op: op, Path: f.Name(), Err: callErr}
	}
	return err
}
