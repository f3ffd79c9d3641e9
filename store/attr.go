package store

import (
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// Attr is what stat reports.
type Attr struct {
	Ino uint64
	// Mode has the type and permission bits of st_mode.
	Mode, Links, UID, GID, Device uint32
	// Size is a directory's number of entries.
	Size int64
	// StoredBytes is the file's share of its extents, and what is reserved for it. It is never 0 for a file with data.
	StoredBytes         int64
	Atime, Mtime, Ctime time.Time
	// Buffered says that some data is not encoded yet, so StoredBytes is about to fall.
	Buffered bool
}

// attrOf may be called inside a transaction only: a batch leaves the buffers after it has reached the index.
func (s *Store) attrOf(node *catalog.Node) Attr {
	s.writes.Stamp.Forget(node.Ino)
	attr := Attr{
		Ino: node.Ino, Mode: node.Mode, Links: node.Names(), UID: node.UID, GID: node.GID, Device: node.Device,
		Size: node.Size, Atime: node.Atime, Mtime: node.Mtime, Ctime: node.Ctime,
	}
	switch node.Type() {
	case syscall.S_IFREG:
		end, buffered := s.buffers.Size(node.Ino)
		attr.Size, attr.Buffered = max(node.Size, end), buffered > 0
		attr.StoredBytes = max(node.Usage.Shown(node.Vetting).Stored, min(node.Usage.DataBytes(), 1)) + buffered
		if !record.IsPast(node.Ino) {
			// What is buffered is most likely about to use the reservation.
			attr.StoredBytes += max(node.Reserved-buffered, 0)
		}
	case syscall.S_IFDIR:
		if !node.Orphaned() {
			attr.Links = 2 + node.Subdirs
		}
	case syscall.S_IFLNK:
		attr.Size = int64(len(node.Target))
	}
	return attr
}

// Attr returns an inode's attributes.
func (s *Store) Attr(ino uint64) (attr Attr, err error) {
	err = s.catalog.ViewNode(ino, func(_ *catalog.Tx, node *catalog.Node) error {
		attr = s.attrOf(node)
		return nil
	})
	return attr, err
}

// AttrChange lists the attributes to set. Nil fields stay as they are.
type AttrChange struct {
	// Mode holds permission bits only.
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
	// DropPrivileges clears the setuid bit, and the setgid bit of an executable.
	DropPrivileges bool
	// DropSetgid clears the setgid bit of any inode.
	DropSetgid bool
	// Ctime is for a caller that keeps the times itself. Without it the change time is now.
	Ctime *time.Time
}

// SetAttr changes an inode's attributes, and its change time.
func (s *Store) SetAttr(ino uint64, change AttrChange) (attr Attr, err error) {
	apply := func(tx *catalog.Tx, node *catalog.Node) {
		change.applyTo(tx, node)
		attr = s.attrOf(node)
	}
	if change.Size != nil {
		err = s.writes.Truncate(ino, *change.Size, apply)
		return attr, err
	}
	err = s.edit(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		apply(tx, node)
		return nil
	})
	return attr, err
}

func (change AttrChange) applyTo(tx *catalog.Tx, node *catalog.Node) {
	node.Ctime = time.Now()
	if change.DropPrivileges {
		node.Mode = withoutPrivileges(node.Mode)
	}
	if change.DropSetgid {
		node.Mode &^= syscall.S_ISGID
	}
	if change.Mode != nil {
		node.Mode = node.Type() | *change.Mode&record.PermissionBits
		acl.Chmod(tx, node)
	}
	setIfGiven(&node.UID, change.UID)
	setIfGiven(&node.GID, change.GID)
	setIfGiven(&node.Atime, change.Atime)
	setIfGiven(&node.Mtime, change.Mtime)
	setIfGiven(&node.Ctime, change.Ctime)
}

func setIfGiven[T uint32 | time.Time](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// withoutPrivileges keeps setgid where it grants nothing: on a directory, and without group execute.
func withoutPrivileges(mode uint32) uint32 {
	if mode&syscall.S_IFMT == syscall.S_IFDIR {
		return mode
	}
	if mode&syscall.S_IXGRP != 0 {
		mode &^= syscall.S_ISGID
	}
	return mode &^ syscall.S_ISUID
}

// Privileged reports whether running the file grants its owner's or its group's rights.
func (a Attr) Privileged() bool { return withoutPrivileges(a.Mode) != a.Mode }
