package catalog

import (
	"time"

	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// CheckName refuses what no entry may be called.
func CheckName(name string) error {
	switch {
	case len(name) > record.MaxNameBytes:
		return refusal.ErrNameTooLong
	case !record.ValidName(name):
		return refusal.ErrInvalid
	}
	return nil
}

// Find is Lookup that also finds the way to the snapshots.
func (tx *Tx) Find(dir uint64, name string) uint64 {
	ino := tx.Lookup(dir, name)
	if ino == 0 && dir == record.RootIno && name == record.ControlName && tx.Counters().LastSnapshot != record.Present {
		return record.ControlDir
	}
	return ino
}

// AddName is Link with the checks and the times that POSIX asks for.
func (tx *Tx) AddName(dir *Node, name string, node *Node, now time.Time) error {
	switch {
	case tx.Lookup(dir.Ino, name) != 0:
		return refusal.ErrExists
	case dir.Size >= record.MaxEntries:
		return refusal.ErrNoSpace
	}
	tx.Link(dir, name, node)
	dir.Touch(now)
	node.Ctime = now
	return nil
}

// RemoveName is Unlink with those times.
func (tx *Tx) RemoveName(dir *Node, name string, node *Node, now time.Time) {
	tx.Unlink(dir, name, node)
	dir.Touch(now)
	node.Ctime = now
}
