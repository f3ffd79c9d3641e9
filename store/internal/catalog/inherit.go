package catalog

import (
	"fmt"

	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

const (
	// MaxDepth bounds every walk towards the root, so that damage cannot make one endless.
	MaxDepth = 1 << 20

	// A walk remembers one in so many of the directories that it passes, so the deepest tree fits.
	knownDirSpacing = 2 * MaxDepth / maxKnownDirs
)

// inForce is a policy, and the inode that sets it, 0 for the default.
type inForce struct {
	policy record.PolicyID
	source uint64
}

func (tx *Tx) checkDepth(node *Node, depth int) bool {
	if depth > MaxDepth {
		tx.Fail(fmt.Errorf("%w: directory %d is inside itself", index.ErrDamaged, node.Ino))
	}
	return depth <= MaxDepth
}

// Within reports whether node is the inode top or has its home under it.
func (tx *Tx) Within(node *Node, top uint64) bool {
	topNode := tx.Node(top)
	if topNode == nil || node == nil {
		return false
	}
	if node.Ino == top || node.Home() == top {
		return true
	}
	// Any other way up to top passes one of its subdirectories, and passes top before top's parent.
	for depth := 0; topNode.Subdirs > 0 && node != nil && tx.checkDepth(node, depth); depth++ {
		if node.Ino == top || node.Ino == topNode.Home() || node.Home() == 0 {
			return node.Ino == top
		}
		node = tx.Named(node.Home())
	}
	return false
}

// PolicyOf returns the policy in force for node, and the inode that sets it, 0 for the default.
// The directories above node count as they were before the transaction.
func (tx *Tx) PolicyOf(node *Node) (policy record.PolicyID, source uint64) {
	found := tx.inForceFor(node.Ino, &node.Inode)
	return found.policy, found.source
}

func (tx *Tx) inForceFor(ino uint64, inode *record.Inode) inForce {
	if inode.Policy != 0 {
		return inForce{inode.Policy, ino}
	}
	known := &tx.catalog.known
	found := inForce{policy: record.DefaultPolicy}
	var passed []uint64
	for dir, depth := inode.Home(), 0; dir != 0; depth++ {
		if above, ok := known.get(dir); ok {
			found = above
			break
		}
		node := tx.Named(dir)
		if node == nil || !tx.checkDepth(node, depth) {
			return found
		}
		if inode = &node.Inode; node.saved != nil {
			inode = node.saved
		}
		if depth%knownDirSpacing == 0 {
			passed = append(passed, dir)
		}
		if inode.Policy != 0 {
			found = inForce{inode.Policy, dir}
			break
		}
		dir = inode.Home()
	}
	if len(passed) > 0 {
		known.put(found, passed...)
	}
	return found
}

// Reconsider has an edited file checked against its policy. A directory needs no call: saving it sees to that.
func (tx *Tx) Reconsider(node *Node) { node.reconsider = true }

// reinherit has the optimiser look under a directory whose policy has changed.
// It reports whether what is known about the directories under it is now wrong.
func (tx *Tx) reinherit(dir *Node) (outdated bool) {
	if dir.saved == nil || dir.Orphaned() || dir.Policy == dir.saved.Policy && dir.Home() == dir.saved.Home() {
		return false
	}
	before, after := tx.inForceFor(dir.Ino, dir.saved), tx.inForceFor(dir.Ino, &dir.Inode)
	// While an earlier change is being passed down, this one may take the directory out of its way.
	if dir.Size > 0 && (before.policy != after.policy || len(tx.Listed(record.PendingTreeTable, 0, 1)) > 0) {
		tx.List(record.PendingTreeTable, dir.Ino)
	}
	return before != after
}

// forgetPolicies drops what is known to be in force for a directory, and for all under it.
func (c *Catalog) forgetPolicies(dir *Node) {
	if c.known.forget(dir.Ino); dir.Subdirs > 0 {
		c.known.clear()
	}
}
