package store

import (
	"errors"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/record"
)

// Errors of Open, Check and Export.
var (
	ErrNotAStore   = errors.New("not a bczfs store")
	ErrInUse       = errors.New("the store is in use")
	ErrNewerFormat = errors.New("the store has a newer format")
)

// ErrUnreadable is wrapped by a failure to read a file's data. The store has logged it, with the file's path.
var ErrUnreadable = extents.ErrUnreadable

// Refusal is an operation that POSIX says must fail. It changes nothing.
// Any other error is a fault of the store or of the disk under it.
type Refusal struct {
	Errno syscall.Errno
	// Reason, if there is one, says more than Errno can.
	Reason error
}

func (r *Refusal) Error() string {
	if r.Reason != nil {
		return r.Reason.Error()
	}
	return r.Errno.Error()
}

// Unwrap lets errors.Is find the errno.
func (r *Refusal) Unwrap() error { return r.Errno }

// Is lets errors.Is find the reason too.
func (r *Refusal) Is(target error) bool { return r.Reason != nil && errors.Is(r.Reason, target) }

var (
	errNotFound     = &Refusal{Errno: syscall.ENOENT}
	errExists       = &Refusal{Errno: syscall.EEXIST}
	errNotDir       = &Refusal{Errno: syscall.ENOTDIR}
	errIsDir        = &Refusal{Errno: syscall.EISDIR}
	errNotEmpty     = &Refusal{Errno: syscall.ENOTEMPTY}
	errInvalid      = &Refusal{Errno: syscall.EINVAL}
	errNameTooLong  = &Refusal{Errno: syscall.ENAMETOOLONG}
	errTooManyLinks = &Refusal{Errno: syscall.EMLINK}
	errTooLarge     = &Refusal{Errno: syscall.EFBIG}
	errNotPermitted = &Refusal{Errno: syscall.EPERM}
	errNoXattr      = &Refusal{Errno: syscall.ENODATA}
	errPastEnd      = &Refusal{Errno: syscall.ENXIO}
	errNoSpace      = &Refusal{Errno: syscall.ENOSPC}
	errReadOnly     = &Refusal{Errno: syscall.EROFS}
)

// asRefusal turns what the catalog says of snapshots into the store's own errors.
func asRefusal(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, catalog.ErrPast):
		return &Refusal{Errno: syscall.EROFS, Reason: err}
	case errors.Is(err, catalog.ErrGone):
		return &Refusal{Errno: syscall.ESTALE, Reason: err}
	case errors.Is(err, catalog.ErrLost):
		return &Refusal{Errno: syscall.EIO, Reason: err}
	}
	return err
}

// Limits. An operation past one is refused with the errno beside it.
const (
	MaxNameBytes = record.MaxNameBytes // ENAMETOOLONG

	maxTargetBytes    = 4095     // ENAMETOOLONG
	maxFileBytes      = 1 << 50  // EFBIG
	maxLinks          = 65000    // EMLINK
	maxEntries        = 1 << 31  // ENOSPC
	maxXattrBytes     = 64 << 10 // E2BIG
	maxXattrListBytes = 64 << 10 // ENOSPC
)
