package source

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"bczfs/internal/parcel"
	"bczfs/store"
)

// walk goes by descriptors, so that no change to the tree leads it elsewhere, and no path is too long.
type walk struct {
	*Source
	// linked has the first path of each file with several names, and how many are yet to be met.
	linked map[FileID]*firstName
	// scratch is as large as an attribute, or the list of them.
	scratch []byte
}

type firstName struct {
	path string
	left uint64
}

const namesAtOnce = 4096

func (s *Source) sendTree() error {
	w := &walk{Source: s, linked: map[FileID]*firstName{}, scratch: make([]byte, 64<<10)}
	w.sendDir(s.file, "", &s.stat)
	return s.out.Err()
}

// Measure sets Total for a directory. It may run beside Send.
func (s *Source) Measure() {
	if !s.IsDir() {
		return
	}
	var total int64
	var measure func(dir int, name string)
	measure = func(dir int, name string) {
		var stat unix.Stat_t
		if unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil || s.Avoid[FileID{stat.Dev, stat.Ino}] != "" {
			return
		}
		if stat.Mode&syscall.S_IFMT == syscall.S_IFREG {
			total += stat.Size / max(int64(stat.Nlink), 1)
		} else if fd, err := openUntouched(dir, name, unix.O_DIRECTORY|unix.O_NOFOLLOW); err == nil {
			opened := os.NewFile(uintptr(fd), name)
			defer opened.Close()
			_ = eachName(opened, func(name string) { measure(fd, name) }) // Send meets any failure too.
		}
	}
	measure(int(s.file.Fd()), ".")
	s.Total.Store(total)
}

func eachName(dir *os.File, visit func(name string)) error {
	for {
		names, err := dir.Readdirnames(namesAtOnce)
		slices.Sort(names)
		for _, name := range names {
			visit(name)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func entryOf(path string, stat *unix.Stat_t) *parcel.Entry {
	return &parcel.Entry{
		Kind: parcel.Inode, Path: path, Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid,
		Atime: time.Unix(stat.Atim.Unix()), Mtime: time.Unix(stat.Mtim.Unix()),
	}
}

// versionOf changes with a file's contents, and so with those of each part of it.
func versionOf(stat *unix.Stat_t, part int64) uint64 {
	return xxh3.HashString(fmt.Sprint(stat.Ino, stat.Size, stat.Mtim, stat.Ctim, part))
}

func (w *walk) sendDir(dir *os.File, at string, stat *unix.Stat_t) {
	e, fd := entryOf(at, stat), int(dir.Fd())
	var err error
	if e.Xattrs, err = w.xattrsOf(fd); err != nil {
		w.skip(at, err)
		return
	}
	if e.Kind = parcel.Enter; w.offer(e) == parcel.Unwanted {
		return
	}
	err = eachName(dir, func(name string) {
		if w.out.Err() != nil {
			return
		}
		if err := w.sendName(fd, name, path.Join(at, name)); err != nil {
			w.skip(path.Join(at, name), err)
		}
	})
	if err != nil {
		w.skip(at, fmt.Errorf("not all of it could be listed: %w", err))
	}
	e.Kind = parcel.Leave
	w.offer(e)
}

func (w *walk) sendName(dir int, name, at string) error {
	var stat unix.Stat_t
	if err := unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	id, kind := FileID{stat.Dev, stat.Ino}, stat.Mode&syscall.S_IFMT
	if first := w.linked[id]; first != nil {
		if first.left--; first.left == 0 {
			delete(w.linked, id)
		}
		w.offer(&parcel.Entry{Kind: parcel.Link, Path: at, Target: first.path})
		return nil
	}
	if reason := w.Avoid[id]; reason != "" {
		w.Hear(store.ImportNews{Path: at, Reason: reason, Minor: true})
		return nil
	}
	if kind != syscall.S_IFDIR && stat.Nlink > 1 {
		w.linked[id] = &firstName{at, uint64(stat.Nlink) - 1} //nolint:unconvert // It is narrower on arm64.
	}
	if kind != syscall.S_IFDIR && kind != syscall.S_IFREG {
		return w.sendSpecial(dir, name, at, &stat)
	}
	fd, err := openUntouched(dir, name, unix.O_NOFOLLOW|unix.O_NONBLOCK)
	if err != nil {
		return err
	}
	if kind == syscall.S_IFREG {
		defer unix.Close(fd)
		return w.sendFile(fd, at, &stat)
	}
	opened := os.NewFile(uintptr(fd), at)
	defer opened.Close()
	if err := unix.Fstat(fd, &stat); err != nil || id != (FileID{stat.Dev, stat.Ino}) {
		return errors.Join(err, errChanged)
	}
	w.sendDir(opened, at, &stat)
	return nil
}

var errChanged = errors.New("it changed while it was being read; run the command again")

func (w *walk) sendSpecial(dir int, name, at string, stat *unix.Stat_t) (err error) {
	e := entryOf(at, stat)
	if e.Device = uint32(stat.Rdev); stat.Mode&syscall.S_IFMT == syscall.S_IFLNK {
		n, err := unix.Readlinkat(dir, name, w.scratch)
		if err != nil {
			return err
		}
		e.Target = string(w.scratch[:n])
	}
	through := fmt.Sprintf("/proc/self/fd/%d/%s", dir, name)
	e.Xattrs, err = w.readXattrs(
		func(into []byte) (int, error) { return unix.Llistxattr(through, into) },
		func(name string, into []byte) (int, error) { return unix.Lgetxattr(through, name, into) })
	if err == nil {
		w.offer(e)
	}
	return err
}

func (w *walk) xattrsOf(fd int) ([]parcel.Xattr, error) {
	return w.readXattrs(
		func(into []byte) (int, error) { return unix.Flistxattr(fd, into) },
		func(name string, into []byte) (int, error) { return unix.Fgetxattr(fd, name, into) })
}

func (w *walk) readXattrs(list func([]byte) (int, error), get func(string, []byte) (int, error)) (xattrs []parcel.Xattr, err error) {
	// The kernel allocates as much as it is offered, and most files have none.
	n, err := list(nil)
	if n > 0 {
		n, err = list(w.scratch)
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	for name := range strings.FieldsFuncSeq(string(w.scratch[:max(n, 0)]), func(c rune) bool { return c == 0 }) {
		if n, err = get(name, w.scratch); err != nil {
			break
		}
		xattrs = append(xattrs, parcel.Xattr{Name: name, Value: slices.Clone(w.scratch[:n])})
	}
	if err != nil {
		return nil, fmt.Errorf("read its extended attributes: %w", err)
	}
	return xattrs, nil
}

func (w *walk) sendFile(fd int, at string, stat *unix.Stat_t) (err error) {
	e := entryOf(at, stat)
	if e.Size = stat.Size; e.Size > parcel.MaxRunBytes {
		e.Version = versionOf(stat, 0)
	}
	if e.Xattrs, err = w.xattrsOf(fd); err != nil {
		return err
	}
	defer w.Done.Store(w.Done.Load() + e.Size)
	from := w.offer(e)
	if from == parcel.Unwanted {
		return nil
	}
	for w.Done.Add(from); from < e.Size && err == nil && w.out.Err() == nil; {
		to := e.Size
		if stat.Blocks*512 < e.Size {
			from, to = nextData(fd, from, e.Size)
		}
		err, from = w.sendData(io.NewSectionReader(descriptor(fd), from, to-from), from, to, false), to
	}
	var after unix.Stat_t
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errChanged
	} else if err == nil {
		err = unix.Fstat(fd, &after)
	}
	// What was put in its place since the look at it must not get that one's owner and mode.
	if err == nil && (after.Ino != stat.Ino || after.Dev != stat.Dev || after.Size < stat.Size) {
		err = errChanged
	}
	if w.out.EndFile(err == nil); err == nil && (after.Size != stat.Size || after.Mtim != stat.Mtim) {
		w.Hear(store.ImportNews{Path: at, Reason: "it changed while it was being read, so its copy may be of no one moment; --replace takes it again"})
	}
	return err
}

// nextData returns the next whole blocks that have data. If the filesystem cannot say, that is all the rest.
func nextData(fd int, from, size int64) (start, end int64) {
	start, err := unix.Seek(fd, from, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	} else if err == nil {
		end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
	}
	if err != nil || end <= start {
		return from, size
	}
	const inBlock = parcel.BlockBytes - 1
	return min(start&^inBlock, size), min((min(end, size)+inBlock)&^inBlock, size)
}

// descriptor spares each file the system calls of os.NewFile.
type descriptor int

func (fd descriptor) ReadAt(into []byte, offset int64) (int, error) {
	n, err := unix.Pread(int(fd), into, offset)
	if err == nil && n == 0 {
		return 0, io.EOF
	} else if errors.Is(err, unix.EINTR) {
		return 0, nil
	}
	return max(n, 0), err
}
