package store

import (
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

// RenameMode says what Rename does when the new name is taken.
type RenameMode int

const (
	// Replace removes what has the name.
	Replace RenameMode = iota
	// NoReplace fails.
	NoReplace
	// Exchange swaps the two, and needs both to exist.
	Exchange
)

// Rename moves a name in one step. What was written before it survives any crash that the new name survives.
func (s *Store) Rename(oldDir uint64, oldName string, newDir uint64, newName string, mode RenameMode) error {
	return s.move(oldDir, oldName, newDir, newName, mode, nil)
}

// RenameWithWhiteout is Rename that, in the same step, gives the old name to a new character device 0:0 of uid and gid.
// With that, overlayfs hides the name in its lower layers.
func (s *Store) RenameWithWhiteout(oldDir uint64, oldName string, newDir uint64, newName string, mode RenameMode, uid, gid uint32) error {
	if mode == Exchange {
		return refusal.ErrInvalid
	}
	if err := s.room.AdmitRecords(room.NodeBytes); err != nil {
		return err
	}
	return s.move(oldDir, oldName, newDir, newName, mode, &NewInode{Mode: syscall.S_IFCHR, UID: uid, GID: gid})
}

// move leaves a new inode under the old name, unless left is nil.
func (s *Store) move(oldDir uint64, oldName string, newDir uint64, newName string, mode RenameMode, left *NewInode) error {
	if err := s.flushUnder(oldDir, oldName); err != nil {
		return err
	}
	if mode == Exchange {
		if err := s.flushUnder(newDir, newName); err != nil {
			return err
		}
	}
	// Replacing a name is a deletion.
	update := s.room.Update
	if mode == Replace && left == nil {
		if _, err := s.Lookup(newDir, newName); err == nil {
			update = s.room.Shrink
		}
	}
	defer s.orphans.Task.Wake()
	return update(func(tx *catalog.Tx) error {
		tx.HeedQuotas()
		from, to := place{name: oldName}, place{name: newName}
		var err error
		if from.dir, from.node, err = editEntry(tx, oldDir, oldName); err != nil {
			return err
		}
		if to.dir, to.node, err = editEntry(tx, newDir, newName); err != nil {
			return err
		}
		if err := checkRename(tx, from, to, mode); err != nil || from.node == to.node {
			return err
		}
		if err := rename(tx, from, to, mode); err != nil || left == nil {
			return err
		}
		node := newNode(tx, from.dir, *left)
		return tx.AddName(from.dir, from.name, node, node.Ctime)
	})
}

// flushUnder flushes the file with a name, or all that might be in the directory with it.
func (s *Store) flushUnder(dir uint64, name string) error {
	attr, err := s.Lookup(dir, name)
	switch {
	case err != nil:
		return err
	case attr.Mode&syscall.S_IFMT == syscall.S_IFDIR:
		return s.writes.FlushTree(attr.Ino)
	}
	return s.buffers.Flush(attr.Ino)
}

// place is a name in a directory, and what has it, if anything.
type place struct {
	dir, node *catalog.Node
	name      string
}

func checkRename(tx *catalog.Tx, from, to place, mode RenameMode) error {
	switch {
	case from.node == nil, mode == Exchange && to.node == nil:
		return refusal.ErrNotFound
	case mode == NoReplace && to.node != nil:
		return refusal.ErrExists
	case from.node == to.node:
		return nil
	case from.node.IsDir() && tx.Within(to.dir, from.node.Ino):
		return refusal.ErrInvalid
	case mode == Exchange && to.node.IsDir() && tx.Within(from.dir, to.node.Ino):
		return refusal.ErrInvalid
	case mode != Exchange && to.node != nil:
		return checkRemovable(to.node, from.node.IsDir())
	}
	return nil
}

func rename(tx *catalog.Tx, from, to place, mode RenameMode) error {
	now := time.Now()
	// The oldest link decides a file's policy, and stays the oldest when it moves.
	arrive := func(moved, at place, wasHome bool) error {
		err := tx.AddName(at.dir, at.name, moved.node, now)
		if wasHome {
			moved.node.MakeHome(at.dir.Ino)
		}
		tx.Reconsider(moved.node)
		return err
	}
	fromWasHome := from.node.Home() == from.dir.Ino
	toWasHome := to.node != nil && to.node.Home() == to.dir.Ino
	tx.RemoveName(from.dir, from.name, from.node, now)
	if to.node != nil {
		tx.RemoveName(to.dir, to.name, to.node, now)
	}
	if err := arrive(from, to, fromWasHome); err != nil || mode != Exchange {
		return err
	}
	return arrive(to, from, toWasHome)
}
