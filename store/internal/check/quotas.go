package check

import (
	"slices"

	"bczfs/store/internal/record"
)

// quotas sums the trees of the directories that have one. It needs the folders.
func (d *deriver) quotas(nodes []*node) {
	if !slices.ContainsFunc(nodes, (*node).HasQuota) {
		return
	}
	dirs := []*node{d.nodes[record.RootIno]}
	for i := 0; i < len(dirs); i++ {
		for _, entry := range dirs[i].entries {
			if child := d.nodes[entry.Ino]; child.IsDir() {
				dirs = append(dirs, child)
			}
		}
	}
	below := map[uint64]record.Use{}
	for _, n := range d.nodes {
		if n.IsFile() {
			below[n.Home()] = below[n.Home()].Plus(record.Use{Bytes: n.Charged() - n.Size}, 1)
		}
	}
	for i := len(dirs) - 1; i >= 0; i-- {
		dir := dirs[i]
		used := below[dir.ino].Plus(record.UseOf(&dir.Inode, *d.folder(dir.ino)), 1)
		below[dir.Home()] = below[dir.Home()].Plus(used, 1)
		if dir.HasQuota() {
			d.put(record.QuotaKey(dir.ino), record.Quota{Limit: dir.Limit, Used: used}.Encode())
		}
	}
}
