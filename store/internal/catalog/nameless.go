package catalog

import (
	"errors"
	"time"
)

// A file without a name is in no stored sum, since a crash deletes it. While it is held, all of it is a promise.

// Confine counts a new file that has no name in the quotas of a directory, until LetGo.
func (tx Quotas) Confine(file *Node, dir uint64) {
	if quotas, table, ino := tx.chainBefore(dir), &tx.catalog.quotas, file.Ino; len(quotas) > 0 {
		tx.onAccept(func() { table.addNameless(ino, quotas) })
	}
}

// LetGo is told that an inode has lost a hold. With the last, a file without a name leaves its quotas, though deleting it takes longer.
func (c *Catalog) LetGo(ino uint64) {
	table := &c.quotas
	if !table.inUse.Load() {
		return
	}
	table.mu.Lock()
	defer table.mu.Unlock()
	if table.nameless[ino] != nil && !c.IsHeld(ino) {
		table.dropNameless(ino)
		table.replacePromise(ino, promise{})
	}
}

func (t *quotaTable) dropNameless(ino uint64) {
	delete(t.nameless, ino)
	delete(t.fresh, ino)
}

func (t *quotaTable) addNameless(ino uint64, quotas chain) {
	if t.nameless[ino] == nil {
		t.nameless[ino], t.fresh[ino] = quotas, true
	}
}

// countNameless counts the files without a name that are in some quota, and those of them that have not been waited for in vain.
func (t *quotaTable) countNameless() (all, fresh int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.nameless), len(t.fresh)
}

// SettleQuotas calls catchUp, which takes in the releases that are on their way, if a quota counts a file without a name.
func (c *Catalog) SettleQuotas(catchUp func()) {
	if all, _ := c.quotas.countNameless(); all > 0 {
		catchUp()
	}
}

// releasePatience is about how long a request waits for a deleted file to leave its quota.
const releasePatience = 250 * time.Millisecond

// WithinQuotas tries a request again while a deleted file may be all that is in its way.
// The kernel does not tell one that is still open from one that it has yet to get round to releasing, so each is waited for once.
func (c *Catalog) WithinQuotas(catchUp func(), request func() error) error {
	table, err := &c.quotas, request()
	for pause, more := time.Duration(0), true; more && errors.Is(err, ErrOverQuota); pause = 2*pause + time.Millisecond {
		time.Sleep(pause)
		c.SettleQuotas(catchUp)
		_, fresh := table.countNameless()
		if more, err = fresh > 0, request(); err != nil && 2*pause >= releasePatience {
			table.mu.Lock()
			clear(table.fresh)
			table.mu.Unlock()
			break
		}
	}
	return err
}
