package beside

import (
	"errors"
	"syscall"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

// Kind says what a question asks for.
type Kind string

// These are about a snapshot.
const (
	Attr       Kind = "attr"
	Lookup     Kind = "lookup"
	ReadDir    Kind = "readdir"
	Readlink   Kind = "readlink"
	Xattr      Kind = "xattr"
	XattrNames Kind = "xattr names"
	SeekData   Kind = "seek data"
	SeekHole   Kind = "seek hole"

	read       Kind = "read"
	readAtOnce Kind = "read at once"
	find       Kind = "find"
	command    Kind = "command"
)

// These are for the process behind a door.
const (
	// hasStore is answered by Answer.HasStore.
	hasStore Kind = "has store"
	// makeWay has a snapshot's mount close the store.
	makeWay Kind = "make way"
	// whereMounted has the daemon of the named snapshot's mount say where that is, or else take its mark away.
	whereMounted Kind = "where mounted"
)

// Question is sent as a gob. Inodes have their live numbers.
type Question struct {
	// Proof shows that the asker has an encrypted store's key.
	Proof []byte
	Kind  Kind
	View  store.ViewID
	Ino   uint64
	// Name is an entry's, an attribute's or a snapshot's.
	Name string
	// Offset is in a file, or a directory's cookie. Count is of bytes or entries.
	Offset  uint64
	Count   int
	Command *Command
}

// Command is a job that was started on a snapshot's mount.
type Command struct {
	Viewer  store.Viewer
	Request control.Request
}

// Answer is sent as a gob, and followed by Count bytes of a file.
type Answer struct {
	Failure *Failure
	Attr    *store.Attr
	Entries []store.DirEntry
	// Plain has those of the inodes in Attr and Entries that have no extended attributes, which most requests are about.
	Plain []uint64
	// Text is a link's target, an attribute's value or a mount point.
	Text     string
	Names    []string
	Offset   int64
	Count    int
	HasStore bool
	Found    *Found
	// Reply is one of a command's, and More says that another follows.
	Reply *control.Reply
	More  bool
}

// Found is what a snapshot's mount learns once.
type Found struct {
	View  store.ViewID
	Space store.Space
}

// Failure is an error of the store's, with as much of its nature as the kernel is told of.
type Failure struct {
	Text                    string
	Refused                 syscall.Errno
	Unavailable, Unreadable bool
}

func failureOf(err error) *Failure {
	if err == nil {
		return nil
	}
	failure := &Failure{Text: err.Error(), Unavailable: errors.Is(err, store.ErrUnavailable), Unreadable: errors.Is(err, store.ErrUnreadable)}
	if refusal, ok := errors.AsType[*store.Refusal](err); ok {
		failure.Refused = refusal.Errno
	}
	return failure
}

func (f *Failure) Error() string { return f.Text }

func (f *Failure) Is(target error) bool {
	return f.Unavailable && target == store.ErrUnavailable || f.Unreadable && target == store.ErrUnreadable
}

func (f *Failure) asError() error {
	switch {
	case f == nil:
		return nil
	case f.Refused != 0:
		return &store.Refusal{Errno: f.Refused, Reason: f}
	}
	return f
}

// errLeft is the outcome of a question whose keeper no longer has the store.
var errLeft = errors.New("the process that had the store has left it")
