package store

import (
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
)

const (
	readPermission = 4
	listPermission = 5
)

// Viewer says whom a report is for. The zero value sees everything.
type Viewer struct {
	// Restricted leaves out what the user UID may not be allowed to read, and facts about the whole store.
	Restricted bool
	UID        uint32
}

// may errs on the side of hiding, since it does not know the user's groups.
func (v Viewer) may(tx *catalog.Tx, node *catalog.Node, permission uint32) bool {
	switch {
	case !v.Restricted:
		return true
	case node.UID == v.UID:
		return node.Mode>>6&permission == permission
	}
	return node.Mode>>3&node.Mode&permission == permission && tx.Xattr(node, acl.Access) == nil
}
