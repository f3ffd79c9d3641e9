package process

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapQuery is the start of struct procmap_query, which the kernel takes at any length that it declares.
type mapQuery struct {
	size, flags, address                             uint64
	start, end, protection, pageBytes, offset, inode uint64
}

const (
	procmapQuery = 0xc0686611
	// nextSharedFile asks for the first shared mapping of a file at or after the address.
	nextSharedFile = 0x08 | 0x10 | 0x20
)

// Maps reports whether the thread has a shared mapping of an inode with that number.
// Out of sight it has none, nor before Linux 6.11, where finding out would cost more than most requests do.
func (t Thread) Maps(ino uint64) bool {
	maps, err := t.open("maps")
	if err != nil {
		return false
	}
	defer unix.Close(maps)
	for address := uint64(0); ; {
		query := mapQuery{size: uint64(unsafe.Sizeof(mapQuery{})), flags: nextSharedFile, address: address}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(maps), procmapQuery, uintptr(unsafe.Pointer(&query))); errno != 0 {
			return false
		}
		if query.inode == ino {
			return true
		}
		address = query.end
	}
}
