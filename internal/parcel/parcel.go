// Package parcel is the stream in which bczfs import hands files to a store. It is never stored.
//
// Each entry is a header, its texts and its extended attributes. A regular file's data follows in runs, and what is between those is a hole.
// Any user can send a stream, so the Reader bounds all that it takes.
package parcel

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"
)

// Kind says what an entry asks for.
type Kind uint8

const (
	// Inode makes anything but a directory.
	Inode Kind = iota + 1
	// Link gives the earlier entry Target one more name.
	Link
	// Enter makes a directory, and Leave gives it its attributes once all is in it.
	Enter
	Leave
	// A stream ends with one of these. The second says that its source had more.
	end
	abandon
)

// Limits of an entry.
const (
	MaxPathBytes = 64 << 10
	// MaxXattrBytes is for the names and values of all its extended attributes.
	MaxXattrBytes = 1 << 20
	MaxXattrs     = 1024
	// A run starts at a multiple of BlockBytes, and has at most MaxRunBytes.
	BlockBytes  = 4 << 10
	MaxRunBytes = 256 << 10
)

// Entry is a name, and what is to have it.
type Entry struct {
	Kind Kind
	// Number counts a stream's entries from 1. Send and Next set it.
	Number int64
	// Ask says that the sender waits for an answer before it goes on.
	Ask bool
	// Path is relative, and "" for the top. Target is that of a link of either kind.
	Path, Target string
	// Mode has the type and permission bits of st_mode.
	Mode, UID, GID, Device uint32
	Size                   int64
	Atime, Mtime           time.Time
	// Version is the same only for the same contents, so that a large file can go on where it stopped.
	// For a Link it is 0, or the digest of Target's entry.
	Version uint64
	Xattrs  []Xattr
}

// NewDigest begins a digest of an Inode's entry, to which all the bytes of a regular file must be added.
func NewDigest(e *Entry) *xxh3.Hasher {
	digest, kind := xxh3.New(), e.Mode&syscall.S_IFMT
	if kind == syscall.S_IFREG {
		fmt.Fprintln(digest, kind, e.Mtime.Unix(), e.Mtime.Nanosecond())
	} else {
		fmt.Fprintln(digest, kind, e.Device, e.Target)
	}
	return digest
}

// Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// An answer is the offset from which a file is wanted, a multiple of MaxRunBytes, or one of these.
const (
	Unwanted = -1
	// Empty and Occupied are for a directory.
	Empty    = 0
	Occupied = 1
)

var (
	// ErrMalformed reports a stream that no Writer makes.
	ErrMalformed = errors.New("the stream of files is malformed; if bczfs has been upgraded, mount again")
	// ErrTooLarge reports an entry that is past the limits. Nothing of it has been sent.
	ErrTooLarge = errors.New("its path or its extended attributes are too long to import; copy it with cp -a")
	// ErrAbandoned ends the data of a file, or a stream, of which its sender could not read all.
	ErrAbandoned = errors.New("the sender has given up")
)

type header struct {
	Kind                           Kind
	Ask                            bool
	Mode, UID, GID, Device         uint32
	Size, Atime, Mtime             int64
	AtimeNs, MtimeNs               uint32
	Version                        uint64
	PathBytes, TargetBytes, Xattrs uint32
}

type xattrHeader struct{ NameBytes, ValueBytes uint32 }

// runHeader ends a file if it has no length, and abandons it if its offset is not 0 then.
type runHeader struct {
	Offset int64
	Length uint32
}
