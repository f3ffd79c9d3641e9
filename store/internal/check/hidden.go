package check

// reachHidden marks the trees that unfinished clones have left under directories with no name, so that they do not pass for lost.
// The next writable mount deletes them, so after forget they count as orphans do.
func (m *model) reachHidden() (forget func()) {
	var tops []*node
	for _, n := range m.nodes {
		if n.IsDir() && n.Orphaned() && !n.reached && len(n.entries) > 0 {
			m.reach(n)
			tops = append(tops, n)
		}
	}
	return func() {
		for queue := tops; len(queue) > 0; queue = queue[1:] {
			dir := queue[0]
			dir.reached = false
			for _, entry := range dir.entries {
				if child := m.nodes[entry.Ino]; child.parent == dir {
					queue = append(queue, child)
				}
			}
		}
	}
}
