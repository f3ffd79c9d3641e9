package acl

import (
	"slices"

	"bczfs/store/internal/catalog"
)

// Viewer says whom a report is for. The zero value sees everything.
type Viewer struct {
	// Restricted leaves out what the user UID may not be allowed to read, and facts about the whole store.
	Restricted bool
	UID        uint32
	// Groups include the primary one. Without them, a restricted viewer sees only what the user could in any groups.
	Groups []uint32
	// ReadsAll says that no mode or ACL stops the user.
	ReadsAll bool
	// Top, unless 0, is the inode outside which Diff shows nothing.
	Top uint64
}

// What a viewer needs to read a file, and to see what is in a directory.
const (
	ToRead = 4
	ToList = 5
)

// May reports whether someone has permissions on an inode.
type May func(tx *catalog.Tx, node *catalog.Node, permissions uint32) bool

// Rights returns what the viewer may see. It sorts the groups, since they and a list's entries can both be thousands.
func (v Viewer) Rights() May {
	who := user{uid: v.UID, groups: slices.Sorted(slices.Values(v.Groups))}
	return func(tx *catalog.Tx, node *catalog.Node, permissions uint32) bool {
		return !v.Restricted || v.ReadsAll || who.granted(&node.Inode, tx.Xattrs().Value(node, Access))&permissions == permissions
	}
}
