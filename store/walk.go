package store

import (
	"context"
	"path"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

const dirsPerStep = 256

// walkedDir is a directory that a walk has reached.
type walkedDir struct {
	ino    uint64
	parent *walkedDir
	depth  int
	// policy is in force for the directory, and own says that it sets it.
	policy record.PolicyID
	own    bool
	folder record.Folder
	// subdirNames is read when a path is first asked for.
	subdirNames map[uint64]string
}

// path is relative to the top of the walk.
func (d *walkedDir) path(tx *catalog.Tx) string {
	if d.parent == nil {
		return "."
	}
	if d.parent.subdirNames == nil {
		d.parent.subdirNames = map[uint64]string{}
		for entry := range tx.Entries(d.parent.ino, 0) {
			if entry.Type == syscall.S_IFDIR {
				d.parent.subdirNames[entry.Ino] = entry.Name
			}
		}
	}
	return path.Join(d.parent.path(tx), d.parent.subdirNames[d.ino])
}

// eachFile visits the regular files whose home is the directory, once each.
func (d *walkedDir) eachFile(tx *catalog.Tx, visit func(name string, file *catalog.Node)) {
	linked := map[uint64]bool{}
	for entry := range tx.Entries(d.ino, 0) {
		if entry.Type != syscall.S_IFREG || linked[entry.Ino] {
			continue
		}
		if file := tx.Named(entry.Ino); file != nil && file.Home() == d.ino {
			if file.Names() > 1 {
				linked[entry.Ino] = true
			}
			visit(entry.Name, file)
		}
	}
}

// walkDirs visits the directory top and those under it, parents first. It reads no file's record,
// and works in short transactions, so it holds up no one but does not see a single moment.
func (s *Store) walkDirs(ctx context.Context, top uint64, viewer Viewer, visit func(*catalog.Tx, *walkedDir)) error {
	var stack []*walkedDir
	err := s.view(top, func(tx *catalog.Tx, dir *catalog.Node) error {
		if !viewer.may(tx, dir, listPermission) {
			return &Refusal{Errno: syscall.EACCES}
		}
		policy, source := tx.PolicyOf(dir)
		stack = append(stack, &walkedDir{ino: top, policy: policy, own: source == top, folder: tx.Folder(dir.Home(), top)})
		return nil
	})
	for err == nil && len(stack) > 0 {
		err = s.catalog.View(func(tx *catalog.Tx) error {
			for step := 0; step < dirsPerStep && len(stack) > 0; step++ {
				dir := stack[len(stack)-1]
				stack = stack[:len(stack)-1]
				visit(tx, dir)
				for ino, folder := range tx.Subdirs(dir.ino, 0) {
					if node := tx.Named(ino); node != nil && viewer.may(tx, node, listPermission) && dir.depth < catalog.MaxDepth {
						subdir := &walkedDir{ino: ino, parent: dir, depth: dir.depth + 1, policy: dir.policy, folder: folder}
						if node.Policy != 0 {
							subdir.policy, subdir.own = node.Policy, true
						}
						stack = append(stack, subdir)
					}
				}
			}
			return ctx.Err()
		})
	}
	return err
}
