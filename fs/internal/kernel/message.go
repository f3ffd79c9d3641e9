package kernel

import "encoding/binary"

// The parts of the protocol that this package looks at.
const (
	opLookup      = 1
	opForget      = 2
	opGetattr     = 3
	opSetattr     = 4
	opSymlink     = 6
	opMknod       = 8
	opMkdir       = 9
	opUnlink      = 10
	opRmdir       = 11
	opRename      = 12
	opLink        = 13
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opFsync       = 20
	opSetxattr    = 21
	opRemovexattr = 24
	opFlush       = 25
	opInit        = 26
	opReleaseDir  = 29
	opFsyncDir    = 30
	opCreate      = 35
	opInterrupt   = 36
	opDestroy     = 38
	opIoctl       = 39
	opBatchForget = 42
	opFallocate   = 43
	opReadDirPlus = 44
	opRename2     = 45
	opLseek       = 46
	opSyncfs      = 50
	opTmpfile     = 51
	opStatx       = 52

	uniqueAt         = 8
	nodeAt           = 16
	userAt           = 24
	callerAt         = 32
	setattrValidAt   = 40
	getattrFlagsAt   = 40
	initMinorAt      = 44
	readSizeAt       = 56
	writeFlagsAt     = 60
	writeHeaderBytes = 80

	// hasSyncfs is the capability that asks to hear of syncs.
	hasSyncfs = 1 << 44

	outHeaderBytes  = 16
	invalidateInode = 2
	invalidateEntry = 3
	storePages      = 4
)

func opcode(request []byte) uint32 { return binary.NativeEndian.Uint32(request[4:]) }

func changesName(op uint32) bool {
	return op == opSymlink || op == opMknod || op == opMkdir || op == opUnlink || op == opRmdir || op == opRename || op == opLink || op == opRename2
}

func changesInode(op uint32) bool { return op == opSetattr || op == opSetxattr || op == opRemovexattr }

func putOutHeader(message []byte, code int32, unique uint64) {
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	binary.NativeEndian.PutUint32(message[4:], uint32(code))
	binary.NativeEndian.PutUint64(message[8:], unique)
}
