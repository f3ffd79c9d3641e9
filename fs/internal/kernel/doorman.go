package kernel

import (
	"encoding/binary"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// The kernel lets in one user or all, so a mount for root and its owner turns the others away itself.
// Refusing their requests is not enough, since the kernel answers many from its caches. But it checks permissions
// before it uses any, and asks for the attributes first, in the caller's name, if they have expired. So here they always have.

type doorman struct{ owner uint32 }

func (d *doorman) admits(request []byte) bool {
	if user := binary.NativeEndian.Uint32(request[userAt:]); user == d.owner || user == 0 {
		return true
	}
	switch opcode(request) {
	case opInit, opDestroy, opForget, opBatchForget, opInterrupt, opSyncfs:
		// These are the kernel's own business.
		return true
	case opRead, opWrite, opLseek, opFallocate, opFsync, opFlush, opRelease, opReleaseDir:
		// Someone who was let in has opened the file, and handed it on.
		return true
	case opGetattr:
		return binary.NativeEndian.Uint32(request[getattrFlagsAt:])&fuse.FUSE_GETATTR_FH != 0
	}
	return false
}

// expireAttributes takes the body of a successful answer.
func expireAttributes(op uint32, body []byte) {
	const entryBytes, nameLengthAt, nameAt = int(unsafe.Sizeof(fuse.EntryOut{})), 16, 24
	expireEntry := func(entry []byte) {
		clear(entry[unsafe.Offsetof(fuse.EntryOut{}.AttrValid):][:8])
		clear(entry[unsafe.Offsetof(fuse.EntryOut{}.AttrValidNsec):][:4])
	}
	switch op {
	case opGetattr, opSetattr, opStatx:
		// Each starts with the seconds and the nanoseconds.
		clear(body[:12])
	case opLookup, opSymlink, opMknod, opMkdir, opLink, opCreate, opTmpfile:
		expireEntry(body)
	case opReadDirPlus:
		for len(body) > 0 {
			expireEntry(body)
			nameBytes := int(binary.NativeEndian.Uint32(body[entryBytes+nameLengthAt:]))
			body = body[entryBytes+nameAt+(nameBytes+7)&^7:]
		}
	}
}
