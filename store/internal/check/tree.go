package check

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"bczfs/store/internal/record"
)

func (n *node) path() string {
	var names []string
	for ; n.parent != nil; n = n.parent {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	return "/" + strings.Join(names, "/")
}

func (n *node) isUnder(top *node) bool {
	for n != nil && n != top {
		n = n.parent
	}
	return n != nil
}

func (m *model) sortedNodes() []*node {
	nodes := make([]*node, 0, len(m.nodes))
	for _, ino := range slices.Sorted(maps.Keys(m.nodes)) {
		nodes = append(nodes, m.nodes[ino])
	}
	return nodes
}

// checkTree makes the entries a tree that reaches every inode but the orphans.
func (m *model) checkTree() {
	for ino := range m.nodes {
		if !record.IsShadow(ino) {
			m.counters.NextIno = max(m.counters.NextIno, ino+1)
		}
	}
	m.counters.NextIno = max(m.counters.NextIno, record.RootIno+1)
	root := m.nodes[record.RootIno]
	if root == nil || !root.IsDir() {
		m.report("/", "the root directory is lost", "made anew")
		root = m.newDir(record.RootIno, uint32(os.Geteuid()), uint32(os.Getegid()))
	}
	lacking := map[*node]int64{}
	for _, n := range m.nodes {
		if n.IsDir() {
			lacking[n] = n.Size - int64(len(n.entries))
		}
	}
	m.reach(root)
	defer m.reachHidden()()

	// The tops of cut-off subtrees go first, so that what is under them keeps its place.
	named := map[uint64]bool{}
	for _, n := range m.nodes {
		for _, entry := range n.entries {
			named[entry.Ino] = true
		}
	}
	nodes := m.sortedNodes()
	for _, topsOnly := range []bool{true, false} {
		for _, n := range nodes {
			if !n.reached && (!n.Orphaned() || len(n.entries) > 0) && (!topsOnly || !named[n.ino]) {
				found := m.lostAndFound()
				found.add(found.top, strconv.FormatUint(n.ino, 10), n)
				m.report(n.path(), fmt.Sprintf("inode %d has lost its name", n.ino), "given this one")
				m.reach(n)
			}
		}
	}
	for _, n := range nodes {
		if lacking[n] > 0 && n.reached {
			m.reportLoss(n.path(), fmt.Sprintf("%d of its %d names are lost", lacking[n], n.Size), "left with the others")
		}
		m.checkAttributes(n)
	}
}

func (m *model) checkAttributes(n *node) {
	var listBytes uint32
	for _, xattr := range n.xattrs {
		listBytes += uint32(len(xattr.key) + 1)
	}
	if listBytes < n.XattrListBytes && n.reached && !record.IsShadow(n.ino) {
		n.Mode &^= 0o077
		m.report(n.path(), "some of its extended attributes are lost", "closed to all but its owner, since one may have been an access control list")
	}
}

func (m *model) newDir(ino uint64, uid, gid uint32) *node {
	now := time.Now()
	m.nodes[ino] = &node{ino: ino, Inode: record.Inode{Mode: syscall.S_IFDIR | 0o700, UID: uid, GID: gid, Atime: now, Mtime: now, Ctime: now}}
	return m.nodes[ino]
}

// reach marks all under top, and drops entries that lead nowhere or give a directory a second name.
func (m *model) reach(top *node) {
	top.reached = true
	for queue := []*node{top}; len(queue) > 0; queue = queue[1:] {
		dir := queue[0]
		taken := make(map[string]bool, len(dir.entries))
		dir.entries = slices.DeleteFunc(dir.entries, func(entry record.Entry) bool {
			child := m.nodes[entry.Ino]
			switch {
			case child == nil || record.IsShadow(child.ino):
				m.reportLoss(path.Join(dir.path(), entry.Name), "its inode is lost, and its contents with it", "name removed")
				return true
			case child.IsDir() && child.reached, taken[entry.Name]:
				m.report(path.Join(dir.path(), entry.Name), "this name is one too many", "name removed")
				return true
			case !child.reached:
				child.reached, child.parent, child.name = true, dir, entry.Name
				if child.IsDir() {
					queue = append(queue, child)
				}
			}
			taken[entry.Name] = true
			return false
		})
	}
}
