package catalog

import (
	"slices"

	"bczfs/store/internal/record"
)

// promise is the room that a file's buffered writes have been given, until the file is as long as they make it.
// A crash loses both, so it is kept in memory only. The same goes for all of a file that has no name.
type promise struct {
	end int64
	// bytes is what the file takes besides its share of the stored sums, and is counted in chain.
	bytes int64
	chain chain
}

// promiseOf returns that of a file whose buffered writes reach end.
func promiseOf(file *record.Inode, end int64, quotas chain) promise {
	charged := file.Charged()
	if end <= charged {
		end = 0
	}
	if file.Orphaned() {
		return promise{end, max(end, charged), quotas}
	}
	return promise{end, max(end-charged, 0), quotas}
}

func (p promise) count(sign int64) {
	for _, q := range p.chain {
		q.promised += sign * p.bytes
	}
}

// replacePromise takes back a file's promise, and makes the next one unless that is for nothing.
// Buffered writes have one even under no quota, since deleting a name can move their file into one.
func (t *quotaTable) replacePromise(ino uint64, next promise) {
	t.promises[ino].count(-1)
	if next.bytes <= 0 || next.end == 0 && len(next.chain) == 0 {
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
		if heed && end > file.Charged() {
			if err := tx.otherQuotas(file).admit(record.Use{Bytes: end}); err != nil {
				return err
			}
		}
		return c.quotas.promise(file, tx.chainBefore(file.Home()), end, heed)
	})
}

// promiseIfKnown spares a run of small writes a transaction each.
func (c *Catalog) promiseIfKnown(ino uint64, end int64, heed bool) (known bool, err error) {
	table := &c.quotas
	table.mu.Lock()
	defer table.mu.Unlock()
	file := c.recent.get(ino)
	if file == nil || !file.IsFile() || len(file.Links) > 1 {
		return false, nil
	}
	quotas, known := table.chains.get(file.Home())
	if !known {
		return false, nil
	}
	return true, table.promise(file, quotas, end, heed)
}

// otherQuotas returns those that a file has a name under, but is not counted in. Deleting its other names would move its size there.
func (tx *Tx) otherQuotas(file *Node) (others chain) {
	if len(file.Links) < 2 {
		return nil
	}
	counted := tx.chainBefore(file.Home())
	for _, link := range file.Links[1:] {
		for _, q := range tx.chainBefore(link.Dir) {
			if !slices.Contains(counted, q) && !slices.Contains(others, q) {
				others = append(others, q)
			}
		}
	}
	return others
}

// promise takes the quotas of the file's directory.
func (t *quotaTable) promise(file *Node, quotas chain, end int64, heed bool) error {
	old := t.promises[file.Ino]
	if end <= max(file.Charged(), old.end) {
		return nil
	}
	if file.Orphaned() {
		quotas = t.nameless[file.Ino]
	}
	next := promiseOf(&file.Inode, end, quotas)
	if heed {
		if err := quotas.admit(record.Use{Bytes: next.bytes - old.bytes}); err != nil {
			return err
		}
	}
	t.replacePromise(file.Ino, next)
	return nil
}

// Unpromise is told that a file will not reach the offset after all.
func (c *Catalog) Unpromise(ino uint64) {
	_ = c.viewQuotas(ino, func(_ *Tx, file *Node) error { // A file that has gone has taken its promise with it.
		c.quotas.replacePromise(ino, promiseOf(&file.Inode, 0, c.quotas.nameless[ino]))
		return nil
	})
}
