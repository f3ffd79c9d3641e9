package snapshots

import (
	"context"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// checkQuotas refuses to give a live path what wanted, an inode in a snapshot, holds, if that would add past a quota.
// It is the only admission that a restore has: its steps are counted and never refused, so none can stop it halfway.
func (k *Keeper) checkQuotas(ctx context.Context, wanted uint64, path []string) error {
	quotas, err := k.Catalog.AllQuotas()
	if err != nil || len(quotas) == 0 {
		return err
	}
	live, err := findPath(k.Catalog, record.Present, path)
	if err != nil {
		return err
	}
	id, _ := record.SplitIno(wanted)
	m, err := compare(ctx, k.Catalog, id, record.Present)
	if err != nil {
		return err
	}
	// have is what the path leads to, and dir the last directory on it that stays.
	var dir, have uint64
	missing := len(path) + 1 - len(live)
	err = k.Catalog.ViewNode(live[len(live)-1], func(tx *catalog.Tx, last *catalog.Node) error {
		if dir = last.Ino; missing == 0 {
			have = last.Ino
		}
		if want := tx.Named(wanted); want != nil && (!last.IsDir() || missing == 0 && !want.IsDir()) {
			dir = live[len(live)-2]
		}
		return nil
	})
	if err != nil {
		return err
	}
	if over, err := k.Catalog.QuotasOver(dir); err != nil {
		return err
	} else if len(over) > 0 {
		more, err := m.growth(wanted, have, have)
		if err == nil {
			err = k.Catalog.CheckQuotas(dir, more.Plus(record.Use{Files: int64(missing)}, 1))
		}
		if err != nil {
			return err
		}
	}
	// A quota within the path stays with its directory, wherever the restore puts that.
	var within []uint64
	quotas = slices.DeleteFunc(quotas, func(q catalog.DirQuota) bool { return have == 0 || q.Dir == have || m.same(q.Dir, q.Dir) })
	err = catalog.ViewEach(ctx, k.Catalog, quotas, func(tx *catalog.Tx, q catalog.DirQuota) {
		if tx.Within(tx.Node(q.Dir), have) && tx.Within(tx.Node(id.Ino(q.Dir)), wanted) {
			within = append(within, q.Dir)
		}
	})
	for i := 0; i < len(within) && err == nil; i++ {
		var more record.Use
		if more, err = m.growth(id.Ino(within[i]), within[i], have); err == nil {
			err = k.Catalog.CheckOwnQuota(within[i], more)
		}
	}
	return err
}

// growth returns by how much the use changes if a live inode, or none, becomes what wanted is. That is top, which is being restored, or is under it.
func (m *comparison) growth(wanted, have, top uint64) (more record.Use, err error) {
	// A file with several names has its size counted once on each side.
	counted := map[uint64]bool{}
	// weigh returns an inode's number if it is a directory.
	weigh := func(tx *catalog.Tx, ino uint64, sign int64) (dir uint64) {
		node := nodeOrNil(tx, ino)
		if node != nil && node.IsDir() {
			return ino
		} else if node == nil || !node.IsFile() || counted[ino] {
			return 0
		}
		if node.Names() > 1 {
			counted[ino] = true
		}
		live, side := tx.Node(liveIno(ino)), have
		if record.IsPast(ino) {
			side = wanted
		}
		// A file's size counts where its oldest name is. If that is outside top, it stays there.
		elsewhere := live != nil && live.Names() > 1 && !tx.Within(live, top) && isUnder(tx, live, top)
		if !elsewhere && (have == top || node.Names() == 1 || tx.Within(node, side)) {
			more.Bytes += sign * node.Size
		}
		return 0
	}
	for todo := []pair{{a: wanted, b: have}}; len(todo) > 0 && err == nil; {
		var dirs pair
		next := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		err = m.catalog.View(func(tx *catalog.Tx) error {
			dirs.a, dirs.b = weigh(tx, next.a, 1), weigh(tx, next.b, -1)
			return m.ctx.Err()
		})
		if err != nil || dirs == (pair{}) {
			continue
		}
		err = m.eachPair(dirs.a, dirs.b, func(entry pair) error {
			more.Files += int64(min(entry.a, 1)) - int64(min(entry.b, 1))
			todo = append(todo, pair{a: entry.a, b: entry.b})
			return nil
		})
	}
	return more, err
}

// bringQuotaBack is for a live directory that stands in for a deleted one. It gets that one's quota, unless it has its own.
func (r *restorer) bringQuotaBack(wanted, dir uint64) error {
	if liveIno(wanted) == dir {
		return nil
	}
	return r.Room.Update(func(tx *catalog.Tx) error {
		if want, have := tx.Named(wanted), tx.Node(dir); want != nil && have != nil && want.HasQuota() && !have.HasQuota() {
			tx.Quotas().Set(tx.Edit(dir), want.Limit)
		}
		return nil
	})
}
