package store

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

// XattrMode says whether SetXattr needs the attribute to exist.
type XattrMode int

// The values are those of setxattr(2).
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

// xattr returns an extended attribute, or nil. The policy is kept in the inode and only shown as one.
func (s *Store) xattr(tx *catalog.Tx, node *catalog.Node, name string) []byte {
	if name != policies.Xattr {
		return tx.Xattrs().Value(node, name)
	}
	if node.Policy == 0 {
		return nil
	}
	return []byte(s.catalog.Policy(node.Policy).String())
}

// Xattr returns an extended attribute.
func (s *Store) Xattr(ino uint64, name string) (value []byte, err error) {
	err = s.catalog.ViewNode(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		if value = slices.Clone(s.xattr(tx, node, name)); value == nil {
			return refusal.ErrNoXattr
		}
		return nil
	})
	return value, err
}

// XattrNames lists an inode's extended attributes.
func (s *Store) XattrNames(ino uint64) (names []string, err error) {
	err = s.catalog.ViewNode(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		if names = tx.Xattrs().Names(node); node.Policy != 0 {
			names = append(names, policies.Xattr)
		}
		return nil
	})
	return names, err
}

// SetXattr sets an extended attribute. Setting policies.Xattr sets the inode's policy.
func (s *Store) SetXattr(ino uint64, name string, value []byte, mode XattrMode) error {
	switch {
	case name == "" || len(name) > MaxNameBytes || strings.Contains(name, "\x00"):
		return &Refusal{Errno: syscall.ERANGE}
	case len(value) > record.MaxXattrBytes:
		return &Refusal{Errno: syscall.E2BIG}
	}
	var policy policies.Policy
	var err error
	if name == policies.Xattr {
		// Not admitted against the headroom: a tighter policy is a way out of a full disk.
		if policy, err = policies.Parse(string(value)); err != nil {
			return &Refusal{Errno: syscall.EINVAL, Reason: err}
		}
	} else if err := s.room.AdmitRecords(room.NodeBytes + 3*int64(len(value))); err != nil {
		return err
	}
	return s.edit(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		exists := s.xattr(tx, node, name) != nil
		switch {
		case exists && mode == XattrCreate:
			return refusal.ErrExists
		case !exists && mode == XattrReplace:
			return refusal.ErrNoXattr
		}
		node.Ctime = time.Now()
		switch name {
		case policies.Xattr:
			return setPolicy(tx, node, policy)
		case acl.Access, acl.Default:
			return acl.Set(tx, node, name, value)
		}
		if tx.Xattrs().Set(node, name, value); node.XattrListBytes > acl.MaxOtherNamesBytes {
			return refusal.ErrNoSpace
		}
		return nil
	})
}

// RemoveXattr removes an extended attribute.
func (s *Store) RemoveXattr(ino uint64, name string) error {
	var removed record.PolicyID
	err := s.room.Shrink(catalog.Editing(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		// Removing an ACL that is not there succeeds on Linux.
		if s.xattr(tx, node, name) == nil && name != acl.Access && name != acl.Default {
			return refusal.ErrNoXattr
		}
		node.Ctime = time.Now()
		if name == policies.Xattr {
			removed, node.Policy = node.Policy, 0
			return nil
		}
		tx.Xattrs().Remove(node, name)
		return nil
	}))
	if err == nil && removed != 0 {
		s.options.Log.Info("a policy was removed; if rsync -X did that, give it --filter='-x "+policies.Xattr+"'",
			"inode", ino, "path", s.catalog.Path(ino), "policy", s.catalog.Policy(removed).String())
	}
	return err
}

func setPolicy(tx *catalog.Tx, node *catalog.Node, policy policies.Policy) error {
	if !node.IsDir() && !node.IsFile() {
		return refusal.ErrNotPermitted
	}
	tx.SetPolicy(node, policy)
	return nil
}
