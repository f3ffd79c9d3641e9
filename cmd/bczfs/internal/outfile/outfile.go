// Package outfile writes a file that appears whole or not at all.
package outfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// Options says how a file is written.
type Options struct {
	// Replace allows the path to exist already.
	Replace bool
	// Mode is the new file's permissions, before the umask.
	Mode fs.FileMode
}

// Write gives path what fill writes, once fill has succeeded and the data is on
// disk. A symbolic link is followed, and a device or pipe is written in place.
// If path exists and must not, the error wraps fs.ErrExist.
func Write(path string, options Options, fill func(io.Writer) error) error {
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir():
		return fmt.Errorf("%s is a directory; name a file", path)
	case err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0:
		return writeInPlace(path, fill)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	if _, err := os.Lstat(path); err == nil && !options.Replace {
		return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
	}
	if err == nil {
		if !info.Mode().IsRegular() {
			return writeInPlace(path, fill)
		}
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return err
		}
	}
	if err := writeAside(path, options, fill); err != nil {
		return err
	}
	syncDirectory(directoryOf(path))
	return nil
}

// directoryOf is filepath.Dir without its cleaning, which is wrong for a ".."
// after a symbolic link.
func directoryOf(path string) string {
	if dir, _ := filepath.Split(path); dir != "" {
		return dir
	}
	return "./"
}

func writeInPlace(path string, fill func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(fill(file), file.Close())
}

// writeAside prefers a file without a name, of which not even a crash leaves
// anything behind.
func writeAside(path string, options Options, fill func(io.Writer) error) error {
	temporary := directoryOf(path) + ".bczfs-" + rand.Text()
	file, unnamed := openUnnamed(path, options.Mode)
	if !unnamed {
		var err error
		if file, err = os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, options.Mode); err != nil {
			return &fs.PathError{Op: "create", Path: path, Err: errors.Unwrap(err)}
		}
	}
	defer file.Close()
	defer os.Remove(temporary)

	if err := fill(file); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if unnamed {
		if err := unix.Linkat(unix.AT_FDCWD, procPath(int(file.Fd())), unix.AT_FDCWD, temporary, unix.AT_SYMLINK_FOLLOW); err != nil {
			return &fs.PathError{Op: "create", Path: path, Err: err}
		}
	}
	if err := rename(temporary, path, options.Replace); err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	return nil
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// openUnnamed reports false if the filesystem has no unnamed files, or there is
// no /proc through which to name one.
func openUnnamed(path string, mode fs.FileMode) (*os.File, bool) {
	fd, err := unix.Open(directoryOf(path), unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, uint32(mode.Perm()))
	if err != nil {
		return nil, false
	}
	file := os.NewFile(uintptr(fd), path)
	if _, err := os.Stat(procPath(fd)); err != nil {
		file.Close()
		return nil, false
	}
	return file, true
}

func rename(from, to string, replace bool) error {
	if !replace {
		err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
		if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
			return err
		}
		// This filesystem cannot refuse by itself.
		if _, err := os.Lstat(to); err == nil {
			return fs.ErrExist
		}
	}
	return unix.Rename(from, to)
}

// syncDirectory is best effort: the file is in place by now, and a directory
// that one may write need not be one that one may open.
func syncDirectory(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
}
