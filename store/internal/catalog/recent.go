package catalog

import (
	"sync/atomic"
	"time"
)

// recentNodes holds decoded inodes as they are in the index: a program's calls keep
// returning to one file and the directories above it. It is changed inside transactions only.
type recentNodes [509]atomic.Pointer[Node]

func (r *recentNodes) slot(ino uint64) *atomic.Pointer[Node] { return &r[ino%uint64(len(r))] }

func (r *recentNodes) get(ino uint64) *Node {
	if node := r.slot(ino).Load(); node != nil && node.Ino == ino {
		return node
	}
	return nil
}

func (r *recentNodes) put(node *Node) { r.slot(node.Ino).Store(node) }

// update takes over the nodes of a transaction that is sure to be accepted.
func (r *recentNodes) update(edited map[uint64]*Node) {
	for _, node := range edited {
		if node.removed {
			r.slot(node.Ino).Store(nil)
			continue
		}
		*node = Node{Ino: node.Ino, Inode: node.Inode}
		// A decoded time has no zone and no reading of the monotonic clock.
		for _, t := range [...]*time.Time{&node.Atime, &node.Mtime, &node.Ctime} {
			*t = time.Unix(t.Unix(), int64(t.Nanosecond()))
		}
		r.put(node)
	}
}
