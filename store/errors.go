package store

import (
	"errors"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Errors of Open, Check and Export.
var (
	ErrNotAStore   = errors.New("not a bczfs store")
	ErrInUse       = errors.New("the store is in use")
	ErrNewerFormat = errors.New("the store has a newer format")
)

// ErrUnreadable is wrapped by a failure to read a file's data. The store has logged it, with the file's path.
var ErrUnreadable = blobs.ErrUnreadable

// Refusal is an operation that POSIX says must fail. It changes nothing.
// Any other error is a fault of the store or of the disk under it.
type Refusal = refusal.Error

// MaxNameBytes is the length of the longest name.
const MaxNameBytes = record.MaxNameBytes
