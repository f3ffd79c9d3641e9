package process

import (
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// descriptorArgument says which argument names the file that a call changes.
var descriptorArgument = map[int]int{unix.SYS_FTRUNCATE: 0, unix.SYS_FALLOCATE: 0, unix.SYS_COPY_FILE_RANGE: 2}

// maxDescriptors take about as long to look through as a sync takes.
const maxDescriptors = 128

// MayWantSync is false only if the descriptor through which the thread changes an inode has neither O_SYNC nor O_DSYNC.
func (t Thread) MayWantSync(ino uint64) bool {
	current := parseCall(t.head("syscall"))
	if at, known := descriptorArgument[current.number]; known {
		if used, ok := t.descriptor(strconv.Itoa(int(int32(current.arguments[at])))); ok {
			return used.synchronous
		}
	}
	// The call shows only to those who may trace the thread, and does not name the descriptor of an io_uring request.
	names, seen := t.descriptorNames(), false
	for _, name := range names {
		// Linux gives no inode before 5.14.
		if other, ok := t.descriptor(name); ok && (other.ino == ino || other.ino == 0) {
			if other.synchronous {
				return true
			}
			seen = true
		}
	}
	return !seen
}

// descriptorNames returns none if there are too many.
func (t Thread) descriptorNames() []string {
	dir, err := t.open("fdinfo")
	if err != nil {
		return nil
	}
	defer unix.Close(dir)
	const maxEntryBytes = 32
	var buffer [2 * maxDescriptors * maxEntryBytes]byte
	n, _ := unix.ReadDirent(dir, buffer[:])
	if _, _, names := unix.ParseDirent(buffer[:max(n, 0)], -1, nil); len(names) <= maxDescriptors {
		return names
	}
	return nil
}

type descriptor struct {
	ino         uint64
	synchronous bool
}

func (t Thread) descriptor(name string) (descriptor, bool) {
	return parseDescriptor(t.head("fdinfo/" + name))
}

func parseDescriptor(info string) (_ descriptor, ok bool) {
	number := func(name string, base int) (uint64, bool) {
		_, rest, _ := strings.Cut(info, "\n"+name+":\t")
		digits, _, whole := strings.Cut(rest, "\n")
		n, err := strconv.ParseUint(digits, base, 64)
		if err != nil || !whole {
			return 0, false
		}
		return n, true
	}
	ino, _ := number("ino", 10)
	flags, ok := number("flags", 8)
	return descriptor{ino, flags&unix.O_DSYNC != 0}, ok
}
