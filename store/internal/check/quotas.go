package check

import "bczfs/store/internal/record"

func (m *model) loadQuota(dir uint64, rest string, value []byte) error {
	quota, err := record.DecodeQuota(value)
	if err != nil || rest != "" {
		return errStray
	}
	m.limits[dir] = quota.Limit
	return nil
}

// quotas keeps the limits of the directories that are there, and sums their trees. It needs the folders.
func (d *deriver) quotas() {
	if len(d.limits) == 0 {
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
		if limit, ok := d.limits[dir.ino]; ok {
			d.put(record.QuotaKey(dir.ino), record.Quota{Limit: limit, Used: used}.Encode())
		}
	}
}
