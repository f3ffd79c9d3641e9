package catalog

import (
	"slices"

	"bczfs/store/internal/record"
)

// charges is what one transaction changes in the quotas and the censuses. A directory that moves takes its tree's
// earlier use along, and every other change counts where its directory ends up. So of the directories that
// one transaction moves, none may have been under another.
type charges struct {
	*Tx
	table *quotaTable
	// moves says that a directory with something in it changes its place, so that the known chains are of no use.
	moves bool
	list  []charge
}

type charge struct {
	*quota
	change record.Use
	// asked is what is admitted besides change, and not stored.
	asked int64
}

// chargeQuotas must come before the nodes are saved. It needs the table locked only if the transaction heeds quotas.
func (tx *Tx) chargeQuotas() {
	c := charges{Tx: tx, table: &tx.catalog.quotas}
	for _, node := range tx.nodes {
		c.moves = c.moves || node.movesTree()
	}
	for _, node := range tx.nodes {
		if node.IsDir() {
			c.chargeDir(node)
		} else if node.IsFile() && !record.IsShadow(node.Ino) {
			c.chargeFile(node)
		}
	}
	for _, charge := range c.list {
		c.settle(charge)
	}
}

func (n *Node) movesTree() bool {
	return n.IsDir() && n.saved != nil && n.saved.Home() != n.Home() && (n.saved.Size > 0 || n.Size > 0)
}

// chainAfter returns the quotas that a directory is in after the transaction.
func (c *charges) chainAfter(dir uint64) (found chain) {
	c.climb(dir, c.after, func(above uint64) bool {
		if edited := c.nodes[above]; !c.moves && (edited == nil || edited.saved != nil && edited.saved.Home() == edited.Home()) {
			if known := c.chainBefore(above); found == nil {
				found = known
			} else {
				found = append(found, known...)
			}
			return false
		}
		if q := c.table.byDir[above]; q != nil {
			found = append(found, q)
		}
		return true
	})
	return found
}

func (c *charges) add(quotas chain, change record.Use, asked int64) {
	for _, q := range quotas {
		i := slices.IndexFunc(c.list, func(other charge) bool { return other.quota == q })
		if i < 0 {
			i, c.list = len(c.list), append(c.list, charge{quota: q})
		}
		c.list[i].change, c.list[i].asked = c.list[i].change.Plus(change, 1), c.list[i].asked+asked
	}
}

// addIn counts a change in what a directory holds itself.
func (c *charges) addIn(dir uint64, change record.Use, asked int64) {
	if change == (record.Use{}) {
		return
	}
	c.add(c.chainAfter(dir), change, asked)
	for _, running := range c.table.censuses {
		if running.covers(c.Tx, dir, 0, c.after) {
			c.onAccept(func() { running.use = running.use.Plus(change, 1) })
		}
	}
}

func (c *charges) chargeDir(dir *Node) {
	names := dir.Size
	if dir.saved != nil {
		names -= dir.saved.Size
	}
	c.addIn(dir.Ino, record.Use{Files: names}, 0)
	if dir.saved != nil && dir.saved.Home() == dir.Home() {
		return
	}
	for _, running := range c.table.censuses {
		if _, onPath := running.next[dir.Ino]; onPath && dir.Ino != running.top {
			c.Fail(&uncountedError{dir: dir.Ino, await: running.ended})
		}
	}
	table := c.table
	c.onAccept(func() { table.chains.forget(dir.Ino) })
	if dir.movesTree() {
		c.moveTree(dir)
	}
	if dir.Orphaned() {
		c.Quotas().Unset(dir)
	}
}

// moveTree needs the tree's use only if that crosses a border.
func (c *charges) moveTree(dir *Node) {
	var use *record.Use
	weigh := func(sign int64) record.Use {
		if use == nil {
			use = new(c.useUnder(dir.Ino))
		}
		return record.Use{}.Plus(*use, sign)
	}
	if from, to := c.chainBefore(dir.saved.Home()), c.chainAfter(dir.Home()); !slices.Equal(from, to) {
		c.add(from, weigh(-1), 0)
		c.add(to, weigh(1), 0)
		c.onAccept(c.table.chains.clear)
	}
	for _, running := range c.table.censuses {
		var change record.Use
		switch was, is := running.covers(c.Tx, dir.saved.Home(), dir.Ino, c.before), running.covers(c.Tx, dir.Home(), dir.Ino, c.after); {
		case was && !is:
			change = weigh(-1)
		case is && !was:
			change = weigh(1)
		}
		c.onAccept(func() { running.use = running.use.Plus(change, 1) })
	}
}

func (c *charges) chargeFile(file *Node) {
	old := file.saved
	if old == nil {
		old = &record.Inode{}
	}
	if len(file.Links) > 1 {
		c.askForLink(file, old)
	}
	if now := overhangOf(&file.Inode); now != overhangOf(old) {
		for _, running := range c.table.censuses {
			c.onAccept(func() { running.setOverhang(file.Ino, now) })
		}
	}
	from, to := old.Charged(), file.Charged()
	switch {
	case old.Home() != file.Home():
		// A name that was there already has been admitted, and deleting another must work.
		var waived int64
		if hasLinkIn(old, file.Home()) {
			waived = from
		}
		c.addIn(old.Home(), record.Use{Bytes: -from}, waived)
		c.addIn(file.Home(), record.Use{Bytes: to}, -waived)
	case from != to:
		c.addIn(file.Home(), record.Use{Bytes: to - from}, 0)
		if c.heedsQuotas && to > from {
			c.add(c.otherQuotas(file), record.Use{}, to)
		}
	case !file.removed:
		return
	}
	c.renewPromise(file, old)
}

// renewPromise follows a change in a file's size or its place.
func (c *charges) renewPromise(file *Node, old *record.Inode) {
	table, ino, inode, removed, isHeld := c.table, file.Ino, file.Inode, file.removed, c.catalog.IsHeld
	quotas, deleted := c.chainAfter(file.Home()), file.Orphaned() && !old.Orphaned()
	if deleted {
		quotas = c.chainBefore(old.Home())
	}
	// next needs the table locked.
	next := func() promise {
		switch {
		case removed || deleted && !isHeld(ino):
			return promise{}
		case inode.Orphaned() && !deleted:
			return promiseOf(&inode, table.promises[ino].end, table.nameless[ino])
		}
		return promiseOf(&inode, table.promises[ino].end, quotas)
	}
	if c.heedsQuotas {
		c.add(table.promises[ino].chain, record.Use{}, -table.promises[ino].bytes)
		asked := next()
		if deleted {
			// The kernel holds even a closed file until it has been replaced. So that makes room, unless earlier ones are still open past the limit.
			asked.chain = slices.DeleteFunc(slices.Clone(asked.chain), func(q *quota) bool { return q.Used.Bytes > q.Limit.Bytes || q.taken().Bytes <= q.Limit.Bytes })
		}
		c.add(asked.chain, record.Use{}, asked.bytes)
	}
	c.onAccept(func() {
		made := next()
		if table.replacePromise(ino, made); inode.Orphaned() && len(made.chain) > 0 {
			table.addNameless(ino, made.chain)
		} else {
			table.dropNameless(ino)
		}
	})
}

func hasLinkIn(inode *record.Inode, dir uint64) bool {
	return slices.ContainsFunc(inode.Links, func(link record.Link) bool { return link.Dir == dir })
}

// askForLink admits a file's first name under a quota as if the file moved there, since deleting its other names does that.
func (c *charges) askForLink(file *Node, old *record.Inode) {
	dir := file.Links[len(file.Links)-1].Dir
	if !c.heedsQuotas || hasLinkIn(old, dir) {
		return
	}
	entered := slices.Clone(c.chainAfter(dir))
	leaveOut := func(known chain) {
		entered = slices.DeleteFunc(entered, func(q *quota) bool { return slices.Contains(known, q) })
	}
	leaveOut(c.chainAfter(file.Home()))
	for i := 0; i < len(old.Links) && len(entered) > 0; i++ {
		leaveOut(c.chainBefore(old.Links[i].Dir))
	}
	c.add(entered, record.Use{}, file.Charged())
}

func (c *charges) settle(charge charge) {
	if c.heedsQuotas {
		if err := charge.admit(charge.change.Plus(record.Use{Bytes: charge.asked}, 1)); err != nil {
			c.Fail(err)
		}
	}
	if dir := c.nodes[charge.dir]; charge.change == (record.Use{}) || dir != nil && dir.Orphaned() {
		return
	}
	q, next := charge.quota, record.Quota{Limit: charge.Limit, Used: charge.Used.Plus(charge.change, 1)}
	c.Put(record.QuotaKey(q.dir), next.Encode())
	c.onAccept(func() { q.Quota = next })
}
