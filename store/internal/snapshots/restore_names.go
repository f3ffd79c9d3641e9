package snapshots

import (
	"fmt"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// asidePrefix starts the names of what a restore has set aside.
const asidePrefix = ".bczfs-replaced-"

// link gives a name to the inode that arrive returns edited, and in the same step sets aside what has it.
// The top itself, and what is above it, is wanted nowhere else and goes at once.
func (r *restorer) link(dir uint64, name string, arrive func(*catalog.Tx) (*catalog.Node, error)) error {
	var aside place
	var ino uint64
	err := r.Room.Update(func(tx *catalog.Tx) error {
		tx.IgnoreQuotas()
		parent := tx.Edit(dir)
		if parent == nil || parent.Orphaned() {
			return errInterfered
		}
		node, err := arrive(tx)
		if err != nil {
			return err
		} else if node == nil {
			return errInterfered
		}
		now := time.Now()
		if aside = (place{dir: dir, ino: tx.Lookup(dir, name)}); aside.ino != 0 && tx.Named(aside.ino) != nil {
			old := tx.Edit(aside.ino)
			if r.top != 0 {
				// The new name comes first, so that the directory stays the inode's home.
				aside.name = r.unusedName(tx, dir, aside.ino)
				tx.Link(parent, aside.name, old)
			} else if old.IsDir() {
				return errInterfered
			}
			r.unlink(tx, parent, name, old)
			old.Ctime = now
		}
		tx.Link(parent, name, node)
		tx.Reconsider(node)
		parent.Touch(now)
		node.Ctime, ino = now, node.Ino
		return nil
	})
	if err != nil {
		return err
	}
	if r.changed(place{dir, name, ino}); aside.name != "" {
		r.surplus = append(r.surplus, aside)
		r.changed(aside)
	} else if aside.ino != 0 {
		r.inodeChanged(aside.ino)
	}
	return nil
}

func (r *restorer) unlink(tx *catalog.Tx, dir *catalog.Node, name string, node *catalog.Node) {
	tx.IgnoreQuotas()
	if tx.Unlink(dir, name, node); node.Orphaned() {
		r.Orphans.SetDisplaced(node.Ino, true)
	}
}

// unusedName returns a name that neither the directory has, nor its past self, which may have been half restored.
func (r *restorer) unusedName(tx *catalog.Tx, dir, ino uint64) string {
	for n := 1; ; n++ {
		name := fmt.Sprint(asidePrefix, ino, "-", n)
		if tx.Lookup(dir, name) == 0 && tx.Lookup(r.older.Ino(dir), name) == 0 {
			return name
		}
	}
}

func (r *restorer) changed(at place) {
	if names := r.subdirs[at.dir]; names != nil {
		names[at.ino] = at.name
	}
	r.gate.nameChanged(at.dir, at.name)
	r.inodeChanged(at.dir)
	r.inodeChanged(at.ino)
}

func (r *restorer) makeDir(dir uint64, name string, want *catalog.Node) (ino uint64, err error) {
	if err := r.admitNumber(); err != nil {
		return 0, err
	}
	err = r.link(dir, name, func(tx *catalog.Tx) (*catalog.Node, error) {
		node := r.newNode(tx, want)
		ino = node.Ino
		if copyMetadata(tx, want, node); want.HasQuota() {
			tx.Quotas().Set(node, want.Limit)
		}
		return node, nil
	})
	return ino, err
}

func (r *restorer) moveDir(wanted, ino, dir uint64, name string) error {
	from, err := r.findDir(ino)
	if err == nil {
		err = r.shield(wanted, ino, true)
	}
	if err != nil {
		return err
	}
	// It has been shut, though nothing in it may have changed.
	r.unfinished = append(r.unfinished, pair{a: wanted, b: ino})
	err = r.link(dir, name, func(tx *catalog.Tx) (*catalog.Node, error) {
		if tx.Lookup(from.dir, from.name) != ino || tx.Within(tx.Node(dir), ino) {
			return nil, errInterfered
		}
		parent, node := tx.Edit(from.dir), tx.Edit(ino)
		if parent != nil && node != nil {
			tx.Unlink(parent, from.name, node)
			parent.Touch(time.Now())
		}
		return node, nil
	})
	if err == nil {
		r.gate.nameChanged(from.dir, from.name)
		r.inodeChanged(from.dir)
		if r.Orphans.IsHeld(ino) {
			r.gate.unsettled(r.here())
		}
	}
	return err
}

// findDir returns where a live directory is.
func (r *restorer) findDir(ino uint64) (at place, err error) {
	err = r.Catalog.View(func(tx *catalog.Tx) error {
		node := tx.Node(ino)
		if node == nil || node.Orphaned() {
			return errInterfered
		}
		at.dir = node.Home()
		return nil
	})
	if err == nil && r.subdirs[at.dir] == nil {
		names := map[uint64]string{}
		r.subdirs[at.dir] = names
		err = r.Catalog.EachEntry(r.ctx, at.dir, func(_ *catalog.Tx, entry record.Entry) bool {
			if entry.Type == syscall.S_IFDIR {
				names[entry.Ino] = entry.Name
			}
			return true
		})
	}
	return place{at.dir, r.subdirs[at.dir][ino], ino}, err
}

// remove deletes a name and all under it, unless it has since been given to another inode.
func (r *restorer) remove(at place) error {
	for emptied := false; ; emptied = true {
		var removed, full bool
		err := r.Room.Update(func(tx *catalog.Tx) error {
			if tx.Lookup(at.dir, at.name) != at.ino || tx.Named(at.ino) == nil {
				return r.ctx.Err()
			}
			if node := tx.Node(at.ino); node.IsDir() && node.Size > 0 {
				full = true
				return r.ctx.Err()
			}
			if parent, node := tx.Edit(at.dir), tx.Edit(at.ino); parent != nil {
				r.unlink(tx, parent, at.name, node)
				parent.Touch(time.Now())
				node.Ctime, removed = parent.Ctime, true
			}
			return r.ctx.Err()
		})
		switch {
		case err != nil:
			return err
		case removed:
			r.changed(at)
			return nil
		case !full:
			return nil
		case emptied:
			return fmt.Errorf("%q: %w", r.Catalog.Path(at.ino), errKeptFull)
		}
		if err := r.eachPair(0, at.ino, func(next pair) error { return r.remove(place{at.ino, next.name, next.b}) }); err != nil {
			return err
		}
	}
}
