package store

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

// Lookup returns the inode that a directory has under name.
func (s *Store) Lookup(dir uint64, name string) (attr Attr, err error) {
	if err := catalog.CheckName(name); err != nil {
		return Attr{}, err
	}
	err = s.catalog.View(func(tx *catalog.Tx) error {
		ino := tx.Find(dir, name)
		if ino == 0 {
			return refusal.ErrNotFound
		}
		if node := tx.Named(ino); node != nil {
			attr = s.attrOf(node)
		}
		return s.checkShown(ino)
	})
	return attr, err
}

// NewInode describes what Create makes.
type NewInode struct {
	// Mode has the type and permission bits of st_mode.
	Mode uint32
	// Umask applies unless the directory has a default ACL.
	Umask, UID, GID uint32
	// Device is for device nodes, and Target for symbolic links.
	Device uint32
	Target string
}

// Create makes a file, directory, symbolic link or special file.
func (s *Store) Create(dir uint64, name string, inode NewInode) (Attr, error) {
	if err := cmp.Or(catalog.CheckName(name), s.copies.CheckChallenge(dir, name, s.room)); err != nil {
		return Attr{}, err
	}
	return s.create(dir, inode, func(tx *catalog.Tx, parent, node *catalog.Node) error {
		return tx.AddName(parent, name, node, node.Ctime)
	})
}

// CreateUnnamed makes a file that has no name until Link gives it one. It is retained once.
func (s *Store) CreateUnnamed(dir uint64, inode NewInode) (Attr, error) {
	if inode.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return Attr{}, refusal.ErrInvalid
	}
	return s.create(dir, inode, func(tx *catalog.Tx, _, node *catalog.Node) error {
		tx.Quotas().Confine(node, dir)
		s.Retain(node.Ino)
		s.orphans.Keeps(node.Ino)
		return nil
	})
}

func (s *Store) create(dir uint64, inode NewInode, place func(tx *catalog.Tx, parent, node *catalog.Node) error) (attr Attr, err error) {
	switch inode.Mode & syscall.S_IFMT {
	case syscall.S_IFREG, syscall.S_IFDIR:
		inode.Device, inode.Target = 0, ""
	case syscall.S_IFLNK:
		inode.Device = 0
	case syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK:
		inode.Target = ""
	default:
		return Attr{}, refusal.ErrInvalid
	}
	if len(inode.Target) > record.MaxTargetBytes {
		return Attr{}, refusal.ErrNameTooLong
	}
	if err := s.room.AdmitRecords(room.NodeBytes + int64(len(inode.Target))); err != nil {
		return Attr{}, err
	}
	err = s.room.Update(func(tx *catalog.Tx) error {
		parent, err := catalog.LiveDir(tx.Edit(dir))
		if err != nil {
			return err
		}
		node := newNode(tx, parent, inode)
		err = place(tx, parent, node)
		attr = s.attrOf(node)
		return err
	})
	return attr, err
}

// newNode makes an inode with what it inherits from parent, and no name.
func newNode(tx *catalog.Tx, parent *catalog.Node, inode NewInode) *catalog.Node {
	now := time.Now()
	node := tx.NewNode(record.Inode{
		Mode: inode.Mode & (syscall.S_IFMT | record.PermissionBits), UID: inode.UID, GID: inode.GID,
		Atime: now, Mtime: now, Ctime: now, Device: inode.Device, Target: inode.Target,
	})
	if parent.Mode&syscall.S_ISGID != 0 {
		node.GID = parent.GID
		if node.IsDir() {
			node.Mode |= syscall.S_ISGID
		}
	}
	if node.Type() != syscall.S_IFLNK && !acl.Inherit(tx, parent, node) {
		node.Mode &^= inode.Umask & 0o777
	}
	return node
}

// Link gives an inode that is not a directory one more name.
func (s *Store) Link(ino, dir uint64, name string) (attr Attr, err error) {
	if err := catalog.CheckName(name); err != nil {
		return Attr{}, err
	}
	if err := s.room.AdmitRecords(room.NodeBytes); err != nil {
		return Attr{}, err
	}
	// A name that survives a crash comes with its data.
	if err := s.buffers.Flush(ino); err != nil {
		return Attr{}, err
	}
	err = s.edit(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		parent, err := catalog.LiveDir(tx.Edit(dir))
		switch {
		case err != nil:
			return err
		case node.IsDir():
			return refusal.ErrNotPermitted
		case node.Names() >= record.MaxLinks:
			return refusal.ErrTooManyLinks
		case node.Orphaned() && !s.orphans.Keeps(ino):
			return refusal.ErrNotFound
		}
		err = tx.AddName(parent, name, node, time.Now())
		attr = s.attrOf(node)
		return err
	})
	return attr, err
}

// Unlink removes a name of anything but a directory.
func (s *Store) Unlink(dir uint64, name string) error { return s.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (s *Store) Rmdir(dir uint64, name string) error { return s.remove(dir, name, true) }

func (s *Store) remove(dir uint64, name string, wantDir bool) error {
	defer s.orphans.Task.Wake()
	// An inode takes more room without a name than with one, so on a full disk few may wait to be deleted.
	if !s.readOnly() && s.index.IsCramped() {
		s.warn("delete files", s.orphans.Reap(context.Background()))
	}
	return s.room.Shrink(func(tx *catalog.Tx) error {
		parent, node, err := editEntry(tx, dir, name)
		if err == nil {
			err = checkRemovable(node, wantDir)
		}
		if err == nil {
			tx.RemoveName(parent, name, node, time.Now())
		}
		return err
	})
}

// editEntry returns a directory and the inode that it has under name, or nil.
func editEntry(tx *catalog.Tx, dir uint64, name string) (parent, node *catalog.Node, err error) {
	if err := catalog.CheckName(name); err != nil {
		return nil, nil, err
	}
	if parent, err = catalog.LiveDir(tx.Edit(dir)); err != nil {
		return nil, nil, err
	}
	if ino := tx.Lookup(dir, name); ino != 0 && tx.Named(ino) != nil {
		node = tx.Edit(ino)
	}
	return parent, node, tx.Err()
}

func checkRemovable(node *catalog.Node, wantDir bool) error {
	switch {
	case node == nil:
		return refusal.ErrNotFound
	case node.IsDir() && !wantDir:
		return refusal.ErrIsDir
	case !node.IsDir() && wantDir:
		return refusal.ErrNotDir
	case node.IsDir() && node.Size > 0:
		return refusal.ErrNotEmpty
	}
	return nil
}

// Readlink returns a symbolic link's target.
func (s *Store) Readlink(ino uint64) (target string, err error) {
	err = s.catalog.ViewNode(ino, func(_ *catalog.Tx, node *catalog.Node) error {
		if target = node.Target; node.Type() != syscall.S_IFLNK {
			return refusal.ErrInvalid
		}
		return nil
	})
	return target, err
}

// Path returns one of an inode's paths from the root, for a message.
func (s *Store) Path(ino uint64) string { return s.catalog.Path(ino) }
