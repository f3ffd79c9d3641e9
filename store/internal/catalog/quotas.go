package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dustin/go-humanize"

	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// A quota's record has the use of its directory's whole tree. charges.go keeps that in step with each
// transaction, census.go works it out for a tree that has none, and promises.go adds what is still in the buffers.

// ErrOverQuota is the reason of each refusal by a quota, as opposed to one by the disk under DATA.
var ErrOverQuota = errors.New("that would exceed a quota")

// HeedQuotas has the transaction refused if it adds past a quota, or past MaxStoreBytes. Any other is only counted.
func (tx *Tx) HeedQuotas() { tx.heedsQuotas = true }

// IgnoreQuotas undoes HeedQuotas, for a step of work that was admitted as a whole.
func (tx *Tx) IgnoreQuotas() { tx.heedsQuotas = false }

type quota struct {
	dir uint64
	record.Quota
	// promised is by how much buffered writes will lengthen its files, and the bytes of those that have no name.
	promised int64
}

func (q *quota) taken() record.Use { return q.Used.Plus(record.Use{Bytes: q.promised}, 1) }

// admit refuses a change that adds to what is then past its limit.
func (q *quota) admit(change record.Use) error {
	before := q.taken()
	after := before.Plus(change, 1)
	var limit string
	switch {
	case change.Files > 0 && after.Files > q.Limit.Files:
		limit = fmt.Sprint(q.Limit.Files, " files")
	// Cached pages are never refused, so only the refusal of new files stops a program that writes that way.
	case uint64(after.Bytes) > uint64(q.Limit.Bytes) && (uint64(after.Bytes) > uint64(before.Bytes) || change.Bytes == 0 && change.Files > 0):
		limit = humanize.IBytes(uint64(q.Limit.Bytes))
	default:
		return nil
	}
	return &refusal.Error{Errno: syscall.EDQUOT, Reason: fmt.Errorf("%w of %s; delete something, or raise the limit that bczfs quota list shows", ErrOverQuota, limit)}
}

// chain is the quotas that a directory is in, its own first. It is never changed in place.
type chain []*quota

func (c chain) admit(change record.Use) error {
	for _, q := range c {
		if err := q.admit(change); err != nil {
			return err
		}
	}
	return nil
}

// quotaTable mirrors the index's.
type quotaTable struct {
	// inUse spares a store that has neither a quota nor a census all the rest.
	inUse  atomic.Bool
	chains dirMemo[chain]
	// mu is taken after the index's lock. Only promises, nameless and fresh change outside a transaction, so an update may read all else without it.
	mu       sync.Mutex
	byDir    map[uint64]*quota
	promises map[uint64]promise
	// nameless has the quotas of the files that have no name and are held, and so can still be read and written.
	nameless map[uint64]chain
	fresh    map[uint64]bool
	censuses []*census
}

func (t *quotaTable) noteUse() {
	if t.inUse.Store(len(t.byDir)+len(t.censuses) > 0); len(t.byDir) == 0 {
		t.chains.clear()
		clear(t.promises)
		clear(t.nameless)
		clear(t.fresh)
	}
}

func (c *Catalog) loadQuotas(tx *Tx, onDamage func(error) error) error {
	table := &c.quotas
	table.mu.Lock()
	defer table.mu.Unlock()
	table.chains.clear()
	table.byDir = map[uint64]*quota{}
	table.promises, table.nameless, table.fresh = map[uint64]promise{}, map[uint64]chain{}, map[uint64]bool{}
	defer table.noteUse()
	for dir, value := range tx.numbered(record.In(record.QuotaTable), 0) {
		if found, err := record.DecodeQuota(value); err == nil {
			table.byDir[dir] = &quota{dir: dir, Quota: found}
		} else if err := onDamage(malformed("a quota", err)); err != nil {
			return err
		}
	}
	return nil
}

// before returns an inode as the transaction found it, or nil.
func (tx *Tx) before(ino uint64) *record.Inode {
	if node := tx.nodes[ino]; node != nil {
		return node.saved
	}
	return tx.after(ino)
}

// after returns an inode as the transaction leaves it, or nil.
func (tx *Tx) after(ino uint64) *record.Inode {
	if node := tx.Node(ino); node != nil {
		return &node.Inode
	}
	return nil
}

// climb visits a directory and those above it, as one of before and after has them, until visit returns false.
func (tx *Tx) climb(dir uint64, state func(uint64) *record.Inode, visit func(dir uint64) bool) {
	for depth := 0; dir != 0 && tx.checkDepth(&Node{Ino: dir}, depth) && visit(dir); depth++ {
		inode := state(dir)
		if inode == nil {
			return
		}
		dir = inode.Home()
	}
}

// chainBefore returns the quotas that a directory was in before the transaction.
func (tx *Tx) chainBefore(dir uint64) (found chain) {
	table := &tx.catalog.quotas
	if known, ok := table.chains.get(dir); ok || len(table.byDir) == 0 {
		return known
	}
	tx.climb(dir, tx.before, func(above uint64) bool {
		known, ok := table.chains.get(above)
		if ok {
			found = append(found, known...)
		} else if q := table.byDir[above]; q != nil {
			found = append(found, q)
		}
		return !ok
	})
	if tx.Err() == nil {
		table.chains.put(found, dir)
	}
	return found
}

// chainOf returns the quotas that count a directory's contents, or anything else's size.
func (tx *Tx) chainOf(node *Node) chain {
	switch {
	case record.IsPast(node.Ino):
		return nil
	case node.IsDir():
		return tx.chainBefore(node.Ino)
	}
	return tx.chainBefore(node.Home())
}

// viewQuotas runs read on an inode with the table locked, unless there are no quotas.
func (c *Catalog) viewQuotas(ino uint64, read func(*Tx, *Node) error) error {
	if !c.quotas.inUse.Load() {
		return nil
	}
	return c.ViewNode(ino, func(tx *Tx, node *Node) error {
		c.quotas.mu.Lock()
		defer c.quotas.mu.Unlock()
		return read(tx, node)
	})
}

// CheckQuotas refuses if a directory has no room now for so much more.
func (c *Catalog) CheckQuotas(dir uint64, more record.Use) error {
	return c.viewQuotas(dir, func(tx *Tx, node *Node) error { return tx.chainOf(node).admit(more) })
}

// CheckOwnQuota is CheckQuotas for the directory's own quota alone.
func (c *Catalog) CheckOwnQuota(dir uint64, more record.Use) error {
	return c.viewQuotas(dir, func(*Tx, *Node) error {
		if q := c.quotas.byDir[dir]; q != nil {
			return q.admit(more)
		}
		return nil
	})
}

// DirQuota is a directory's quota. Its use includes buffered writes, and open files without a name.
type DirQuota struct {
	Dir uint64
	record.Quota
}

func (q *quota) describe() DirQuota {
	used := q.taken()
	used.Bytes = int64(min(uint64(used.Bytes), record.NoLimit))
	return DirQuota{q.dir, record.Quota{Limit: q.Limit, Used: used}}
}

// QuotasOver returns the quotas that apply at an inode, from the nearest up.
func (c *Catalog) QuotasOver(ino uint64) (list []DirQuota, err error) {
	err = c.viewQuotas(ino, func(tx *Tx, node *Node) error {
		for _, q := range tx.chainOf(node) {
			list = append(list, q.describe())
		}
		return nil
	})
	return list, err
}

// AllQuotas returns them in no order.
func (c *Catalog) AllQuotas() (list []DirQuota, err error) {
	err = c.viewQuotas(record.RootIno, func(*Tx, *Node) error {
		for q := range maps.Values(c.quotas.byDir) {
			list = append(list, q.describe())
		}
		return nil
	})
	return list, err
}

// Tightest returns the limit and use in bytes of the quota that has the fewest left, and likewise in files.
func Tightest(list []DirQuota) record.Quota {
	tightest := func(part func(record.Use) int64) (limit, used int64) {
		limited := slices.DeleteFunc(slices.Clone(list), func(q DirQuota) bool { return part(q.Limit) == record.NoLimit })
		if len(limited) == 0 {
			return record.NoLimit, 0
		}
		q := slices.MinFunc(limited, func(a, b DirQuota) int { return cmp.Compare(part(a.Limit)-part(a.Used), part(b.Limit)-part(b.Used)) })
		return part(q.Limit), part(q.Used)
	}
	var q record.Quota
	q.Limit.Bytes, q.Used.Bytes = tightest(func(u record.Use) int64 { return u.Bytes })
	q.Limit.Files, q.Used.Files = tightest(func(u record.Use) int64 { return u.Files })
	return q
}

// Set gives an edited directory a limit. The transaction must change nothing under it.
func (tx Quotas) Set(dir *Node, limit record.Use) {
	table, ino, set := &tx.catalog.quotas, dir.Ino, record.Quota{Limit: limit}
	if dir.Limit = limit; dir.saved != nil {
		set.Used = tx.useUnder(ino)
	}
	tx.Put(record.QuotaKey(ino), set.Encode())
	table.inUse.Store(true)
	tx.onAccept(func() {
		if table.byDir[ino] == nil {
			table.byDir[ino] = &quota{dir: ino}
			table.chains.clear()
		}
		table.byDir[ino].Quota = set
	})
}

// Unset takes an edited directory's quota away, and reports whether it had one.
func (tx Quotas) Unset(dir *Node) (had bool) {
	table, ino := &tx.catalog.quotas, dir.Ino
	had, dir.Limit = dir.HasQuota(), record.Use{}
	if q := table.byDir[ino]; q != nil {
		tx.Delete(record.QuotaKey(ino))
		tx.onAccept(func() {
			// Files without a name may still have it in their chains.
			q.Limit = record.Use{Bytes: record.NoLimit, Files: record.NoLimit}
			delete(table.byDir, ino)
			table.chains.clear()
			table.noteUse()
		})
	}
	return had
}
