package acl

import (
	"syscall"

	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// MaxOtherNamesBytes is how much of an inode's list of extended attributes others may take. The two lists and a policy are never refused.
const MaxOtherNamesBytes = record.MaxXattrListBytes - uint32(len(policies.Xattr+Access+Default)+3)

// Set gives an inode the list Access or Default.
func Set(tx *catalog.Tx, node *catalog.Node, name string, value []byte) error {
	list, err := Parse(value)
	switch {
	case err != nil:
		return &refusal.Error{Errno: syscall.EINVAL, Reason: err}
	case name == Access:
		setAccess(tx, node, list)
	case node.IsDir():
		tx.Xattrs().Set(node, name, value)
	default:
		return &refusal.Error{Errno: syscall.EACCES}
	}
	return nil
}

// setAccess sets the mode bits from a list, and keeps the list only if it says more.
func setAccess(tx *catalog.Tx, node *catalog.Node, list List) {
	node.Mode = node.Mode&^0o777 | list.Permissions()
	if list.Extended() {
		tx.Xattrs().Set(node, Access, list.Encoded)
	} else {
		tx.Xattrs().Remove(node, Access)
	}
}

// Chmod brings the access list, if there is one, in line with new mode bits.
func Chmod(tx *catalog.Tx, node *catalog.Node) {
	if list, err := Parse(tx.Xattrs().Value(node, Access)); err == nil {
		list.SetPermissions(node.Mode)
		setAccess(tx, node, list)
	}
}

// Inherit applies a directory's default list to a new inode, and reports whether there is one.
func Inherit(tx *catalog.Tx, dir, node *catalog.Node) bool {
	list, err := Parse(tx.Xattrs().Value(dir, Default))
	if err != nil {
		return false
	}
	if node.IsDir() {
		tx.Xattrs().Set(node, Default, list.Encoded)
	}
	list.SetPermissions(list.Permissions() & node.Mode)
	setAccess(tx, node, list)
	return true
}
