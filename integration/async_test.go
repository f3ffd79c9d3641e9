package integration

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// writer writes data at the start of a file, with the flags of pwritev2, and waits for the acknowledgement.
type writer func(fd int, data []byte, flags int) error

var writers = map[string]writer{"pwritev2": writeNow, "aio": writeByAIO, "io_uring": writeByRing}

func wroteAll(result int64, data []byte) error {
	if result != int64(len(data)) {
		return fmt.Errorf("a write of %d bytes gives %d", len(data), result)
	}
	return nil
}

func writeNow(fd int, data []byte, flags int) error {
	n, err := unix.Pwritev2(fd, [][]byte{data}, 0, flags)
	return errors.Join(err, wroteAll(int64(n), data))
}

func addressOf(data []byte) uint64 { return uint64(uintptr(unsafe.Pointer(&data[0]))) }

// aioContext is kept, since destroying one is slow.
var aioContext uintptr

func writeByAIO(fd int, data []byte, flags int) error {
	if aioContext == 0 {
		if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&aioContext)), 0); errno != 0 {
			return errno
		}
	}
	type iocb struct {
		_                uint64
		_, flags         uint32
		opcode, _        uint16
		fd               uint32
		buffer, bytes, _ uint64
		_                [2]uint64
	}
	const pwrite = 1
	request := &iocb{flags: uint32(flags), opcode: pwrite, fd: uint32(fd), buffer: addressOf(data), bytes: uint64(len(data))}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, aioContext, 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	var event struct{ _, _, result, _ int64 }
	for {
		_, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, aioContext, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
		if errno != unix.EINTR {
			return wroteAll(event.result, data)
		}
	}
}

// ringParameters is struct io_uring_params, with the offsets that a ring of one entry needs.
type ringParameters struct {
	_          [10]uint32
	submission struct {
		_, tail uint32
		_       [8]uint32
	}
	completion struct {
		_, tail, _, _, _, entries uint32
		_                         [4]uint32
	}
}

type ringEntry struct {
	opcode, _      uint16
	fd             uint32
	offset, buffer uint64
	bytes, flags   uint32
	_              [4]uint64
}

func writeByRing(fd int, data []byte, flags int) error {
	const opWrite, entriesOffset, getEvents = 23, 0x10000000, 1
	// A request belongs to the thread that submits it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var parameters ringParameters
	ring, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&parameters)), 0)
	if errno != 0 {
		return fmt.Errorf("set up an io_uring: %w", errno)
	}
	defer unix.Close(int(ring))
	queues, err := unix.Mmap(int(ring), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	entries, err := unix.Mmap(int(ring), entriesOffset, 64, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	word := func(at uint32) *atomic.Int32 { return (*atomic.Int32)(unsafe.Pointer(&queues[at])) }
	*(*ringEntry)(unsafe.Pointer(&entries[0])) = ringEntry{opcode: opWrite, fd: uint32(fd), buffer: addressOf(data), bytes: uint32(len(data)), flags: uint32(flags)}
	word(parameters.submission.tail).Store(1)
	for word(parameters.completion.tail).Load() == 0 {
		if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, ring, 1, 1, getEvents, 0, 0); errno != 0 && errno != unix.EINTR {
			return errno
		}
	}
	result := word(parameters.completion.entries + 8).Load()
	return errors.Join(wroteAll(int64(result), data), unix.Munmap(queues), unix.Munmap(entries))
}

// pages returns memory that is aligned for O_DIRECT, and that Go does not move.
func (s *site) pages(n int) []byte {
	s.Helper()
	memory, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	s.must(err)
	s.Cleanup(func() { s.must(unix.Munmap(memory)) })
	return memory
}
