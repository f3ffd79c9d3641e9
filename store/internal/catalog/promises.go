package catalog

import (
	"cmp"

	"bczfs/store/internal/record"
)

// promise is the room that a file's buffered writes have been given, until the file is as long as they make it.
// A crash loses both, so it is kept in memory only.
type promise struct {
	end int64
	// bytes is how far end is past what the file is charged, and is counted in chain.
	bytes int64
	chain chain
}

func (p promise) count(sign int64) {
	for _, q := range p.chain {
		q.promised += sign * p.bytes
	}
}

// replacePromise takes back a file's promise, and makes the next one unless that is for nothing.
func (t *quotaTable) replacePromise(ino uint64, next promise) {
	t.promises[ino].count(-1)
	if next.bytes <= 0 || len(next.chain) == 0 {
		delete(t.promises, ino)
		return
	}
	t.promises[ino] = next
	next.count(1)
}

// Promise counts a file as reaching an offset, before it does. If heed is set, it refuses what does not fit.
func (c *Catalog) Promise(ino uint64, end int64, heed bool) error {
	if !c.quotas.inUse.Load() {
		return nil
	}
	if known, err := c.promiseIfKnown(ino, end, heed); known {
		return err
	}
	return c.viewQuotas(ino, func(tx *Tx, file *Node) error {
		if !file.IsFile() || record.IsPast(ino) {
			return nil
		}
		return c.quotas.promise(file, tx.chainBefore(c.quotas.dirOf(file)), end, heed)
	})
}

// promiseIfKnown spares a run of small writes a transaction each.
func (c *Catalog) promiseIfKnown(ino uint64, end int64, heed bool) (known bool, err error) {
	table := &c.quotas
	table.mu.Lock()
	defer table.mu.Unlock()
	file := c.recent.get(ino)
	if file == nil || !file.IsFile() {
		return false, nil
	}
	quotas, known := table.chains.get(table.dirOf(file))
	if !known {
		return false, nil
	}
	return true, table.promise(file, quotas, end, heed)
}

// dirOf returns the directory whose quotas a file's writes must fit in.
func (t *quotaTable) dirOf(file *Node) uint64 { return cmp.Or(file.Home(), t.nameless[file.Ino].dir) }

func (t *quotaTable) promise(file *Node, quotas chain, end int64, heed bool) error {
	old := t.promises[file.Ino]
	if end <= max(file.Charged(), old.end) {
		return nil
	}
	next := promise{end, end - file.Charged(), quotas}
	more := next.bytes - old.bytes
	if file.Orphaned() {
		next.chain, more = nil, max(end-t.nameless[file.Ino].bytes, 0)
	}
	if heed {
		if err := quotas.admit(record.Use{Bytes: more}); err != nil {
			return err
		}
	}
	t.replacePromise(file.Ino, next)
	return nil
}

// Unpromise is told that a file will not reach the offset after all.
func (c *Catalog) Unpromise(ino uint64) {
	_ = c.viewQuotas(ino, func(*Tx, *Node) error { // A file that has gone has taken its promise with it.
		c.quotas.replacePromise(ino, promise{})
		return nil
	})
}

// nameless is the nearest quota that a file without a name was under, and its bytes then. Such a file is not counted, so that deleting
// frees at once, however late the kernel lets go of it. But it may grow by no more than is left there, or it could fill the disk.
type nameless struct {
	dir   uint64
	bytes int64
}

// Confine holds a file that has no name to the quotas of a directory.
func (tx Quotas) Confine(file *Node, dir uint64) {
	if quotas, table := tx.chainBefore(dir), &tx.catalog.quotas; len(quotas) > 0 {
		ino, bytes := file.Ino, file.Charged()
		tx.onAccept(func() { table.nameless[ino] = nameless{quotas[0].dir, max(bytes, table.promises[ino].end)} })
	}
}
