package catalog

import "bczfs/store/internal/record"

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
	return c.viewQuotas(ino, func(tx *Tx, file *Node) error {
		if left, ok := c.quotas.nameless[ino]; ok && heed && end > max(left.bytes, file.Charged()) {
			return tx.chainBefore(left.dir).admit(record.Use{Bytes: end - left.bytes})
		}
		old := c.quotas.promises[ino]
		if end <= max(file.Charged(), old.end) || !file.IsFile() {
			return nil
		}
		next := promise{end, end - file.Charged(), tx.chainOf(file)}
		if heed {
			if err := next.chain.admit(record.Use{Bytes: next.bytes - old.bytes}); err != nil {
				return err
			}
		}
		c.quotas.replacePromise(ino, next)
		return nil
	})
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
		ino, left := file.Ino, nameless{quotas[0].dir, max(file.Charged(), table.promises[file.Ino].end)}
		tx.onAccept(func() { table.nameless[ino] = left })
	}
}
