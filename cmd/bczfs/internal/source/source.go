// Package source reads what bczfs import is given, a directory or an archive, with the caller's own rights, and sends it as a stream.
package source

import (
	"errors"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"bczfs/internal/parcel"
	"bczfs/store"
)

// Source is an open directory or archive.
type Source struct {
	// Avoid has the directories that are left out, each with the reason.
	Avoid map[FileID]string
	// Hear is told what is left out, from the goroutines of Send, HearStore and Conclude.
	Hear func(store.ImportNews)
	// Done counts the bytes that have been dealt with, and Total all of them, or is 0 while that is not known.
	Done, Total atomic.Int64

	file *os.File
	stat unix.Stat_t
	out  *parcel.Writer
	// empty, if isEmpty, is the start of all paths in a directory that had nothing, so that nothing need be asked about them.
	empty     string
	isEmpty   bool
	buffer    []byte
	conflicts conflicts
}

// FileID tells files apart.
type FileID struct{ Device, Ino uint64 }

// IDOf returns the zero value for a path that is not there.
func IDOf(path string) FileID {
	var stat unix.Stat_t
	_ = unix.Stat(path, &stat)
	return FileID{stat.Dev, stat.Ino}
}

// Open takes "-" for standard input.
func Open(path string) (*Source, error) {
	s := &Source{file: os.Stdin, Avoid: map[FileID]string{}, buffer: make([]byte, parcel.MaxRunBytes)}
	if path != "-" {
		fd, err := openUntouched(unix.AT_FDCWD, path, 0)
		if err != nil {
			return nil, &os.PathError{Op: "open", Path: path, Err: err}
		}
		s.file = os.NewFile(uintptr(fd), path)
	}
	return s, unix.Fstat(int(s.file.Fd()), &s.stat)
}

// openUntouched leaves the access time as it is, which only a file's owner may.
func openUntouched(dir int, name string, flags int) (int, error) {
	flags |= unix.O_RDONLY | unix.O_CLOEXEC | unix.O_NOCTTY
	fd, err := unix.Openat(dir, name, flags|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		return unix.Openat(dir, name, flags, 0)
	}
	return fd, err
}

func (s *Source) Close() error { return s.file.Close() }

func (s *Source) ID() FileID { return FileID{s.stat.Dev, s.stat.Ino} }

func (s *Source) IsDir() bool { return s.stat.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// Send fails only for what ends the whole import.
func (s *Source) Send(out *parcel.Writer) error {
	if s.out = out; s.IsDir() {
		return s.sendTree()
	}
	return s.sendArchive()
}

func (s *Source) skip(path string, reason error) {
	s.Hear(store.ImportNews{Path: path, Reason: reason.Error()})
}

func (s *Source) mayBeThere(e *parcel.Entry) bool {
	return !s.isEmpty || !strings.HasPrefix(e.Path, s.empty)
}

// offer sends an entry, and returns its answer. It asks only where something may be there already.
func (s *Source) offer(e *parcel.Entry) int64 {
	// An archive's data is wanted even then, to be compared, so asking pays only for a file that may have been begun.
	maySpare := e.Kind == parcel.Inode && e.Mode&syscall.S_IFMT == syscall.S_IFREG && (s.IsDir() || e.Size > parcel.MaxRunBytes)
	e.Ask = s.mayBeThere(e) && (e.Kind == parcel.Enter || maySpare)
	answer, err := s.out.Send(e)
	if errors.Is(err, parcel.ErrTooLarge) {
		s.skip(e.Path, err)
	}
	if err != nil {
		return parcel.Unwanted
	}
	if e.Ask && e.Kind == parcel.Enter && answer == parcel.Empty {
		s.isEmpty, s.empty = true, strings.TrimPrefix(e.Path+"/", "/")
	}
	return answer
}

// sendData sends [from, to) of a file, which in reads as. The start is a multiple of parcel.BlockBytes. With sparse, blocks of zeros become holes.
func (s *Source) sendData(in io.Reader, from, to int64, sparse bool) error {
	for from < to && s.out.Err() == nil {
		data := s.buffer[:min(to-from, parcel.MaxRunBytes-from%parcel.MaxRunBytes)]
		if _, err := io.ReadFull(in, data); err != nil {
			return err
		}
		start := 0
		for at := 0; sparse && at < len(data); at += parcel.BlockBytes {
			if end := min(at+parcel.BlockBytes, len(data)); string(data[at:end]) == string(zeros[:end-at]) {
				_ = s.out.Run(from+int64(start), data[start:at]) // A failure sticks.
				start = end
			}
		}
		_ = s.out.Run(from+int64(start), data[start:])
		if from += int64(len(data)); s.IsDir() {
			s.Done.Add(int64(len(data)))
		}
	}
	return nil
}

var zeros [parcel.BlockBytes]byte
