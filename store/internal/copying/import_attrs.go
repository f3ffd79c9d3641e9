package copying

import (
	"strings"
	"time"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// dress gives an inode the attributes of its entry, as far as the caller may, and reports whether that was all its extended ones.
func (im *importer) dress(tx *catalog.Tx, node *catalog.Node, e *parcel.Entry) (whole bool) {
	im.who.Give(&node.Inode, im.who.UIDs.Outside(e.UID), im.who.GIDs.Outside(e.GID), e.Mode)
	node.Atime, node.Mtime, node.Ctime = e.Atime, e.Mtime, time.Now()
	for _, name := range [...]string{unfinishedXattr, acl.Access, acl.Default} {
		tx.Xattrs().Remove(node, name)
	}
	whole = true
	for _, xattr := range e.Xattrs {
		whole = im.setXattr(tx, node, xattr) && whole
	}
	return whole
}

func (im *importer) setXattr(tx *catalog.Tx, node *catalog.Node, xattr parcel.Xattr) (ok bool) {
	switch name := xattr.Name; {
	case !im.who.MaySet(&node.Inode, name) || len(name) > record.MaxNameBytes || strings.Contains(name, "\x00") || len(xattr.Value) > record.MaxXattrBytes:
		return false
	case name == unfinishedXattr:
		return true
	case name == policies.Xattr:
		// A directory has had its turn, and a transaction may set one policy.
		return node.Policy != 0 || !node.IsDir() && setPolicyText(tx, node, xattr.Value)
	case name == acl.Access || name == acl.Default:
		list, err := im.who.Translate(xattr.Value)
		if err == nil {
			err = acl.Set(tx, node, name, list)
		}
		if err != nil && name == acl.Access {
			// The mode has the list's mask, and the list may have shut some out.
			node.Mode &^= 0o077
		}
		return err == nil
	case node.XattrListBytes+uint32(len(name)) >= acl.MaxOtherNamesBytes:
		return false
	}
	tx.Xattrs().Set(node, xattr.Name, xattr.Value)
	return true
}

func setPolicyText(tx *catalog.Tx, node *catalog.Node, spec []byte) (ok bool) {
	policy, err := policies.Parse(string(spec))
	if err == nil {
		tx.SetPolicy(node, policy)
	}
	return err == nil
}
