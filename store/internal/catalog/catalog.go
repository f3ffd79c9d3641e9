// Package catalog gives the index's records their meaning, and keeps the ones
// that derive from others in step: reference counts, the live bytes of
// segments, the sums per directory and the optimiser's queue.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"bczfs/policies"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// Catalog is the typed view of an open index.
type Catalog struct {
	db   *index.DB
	salt uint64
	// afterUpdate runs after each accepted Update, with no lock held.
	afterUpdate     func()
	recent          recentNodes
	changedSegments segmentSet
	known           dirMemo[inForce]
	policies        policyTable
	snapshots       snapshotTable
	quotas          quotaTable
	// format1Contents stands in until the counters have a sum of their own.
	format1Contents record.Contents
	// sumOfSizes mirrors the counters'.
	sumOfSizes atomic.Int64

	// Work has, for each stage, the regions of queued files that changed.
	Work [Stages]News[Region]
	// ThinnedExtents has the extents that lost slices, for the optimiser, and WornExtents the same for the collector.
	// UnderfullPacks has the packs that entered or left their table.
	ThinnedExtents, WornExtents, UnderfullPacks News[uint64]
	// SegmentsOfBases has the segments that have got an extent which patches copy from.
	SegmentsOfBases News[record.SegmentID]
	// DiedBytes sums the stored bytes of the extents that have lost their last slice.
	DiedBytes atomic.Int64
	// KeptData is set whenever data that leaves a file stays for a snapshot.
	KeptData atomic.Bool
	// IsHeld reports whether something keeps an inode from being deleted, such as an open file.
	IsHeld func(ino uint64) bool
	// Observe, if set, is told how many records each transaction read and changed.
	Observe func(records int)
}

// Format writes the records of an empty store, whose root belongs to uid and gid.
func Format(db *index.DB, uid, gid uint32) error {
	c := &Catalog{db: db, afterUpdate: func() {}}
	return c.Update(func(tx *Tx) error {
		tx.counters = &record.Counters{NextIno: record.RootIno, NextExtent: 1, Salt: rand.Uint64(), Summed: true, Converted: true}
		tx.putPolicy(record.DefaultPolicy, policies.Policy{})
		now := time.Now()
		tx.NewNode(record.Inode{
			Mode: syscall.S_IFDIR | 0o755, UID: uid, GID: gid,
			Atime: now, Mtime: now, Ctime: now,
			Links: []record.Link{{Dir: 0, Count: 1}},
		})
		return nil
	})
}

// Open loads what the catalog keeps in memory. It fails on a snapshot, a policy or a quota that is malformed, unless onDamage returns nil.
func Open(db *index.DB, afterUpdate func(), onDamage func(error) error) (*Catalog, error) {
	c := &Catalog{db: db, afterUpdate: afterUpdate, IsHeld: func(uint64) bool { return false }}
	return c, c.View(func(tx *Tx) error {
		counters := tx.Counters()
		if c.salt = counters.Salt; !counters.Summed {
			c.format1Contents = tx.sumFolders()
		}
		c.sumOfSizes.Store(counters.Logical + c.format1Contents.Logical)
		return errors.Join(c.loadSnapshots(tx, onDamage), c.loadPolicies(tx, onDamage), c.loadQuotas(tx, onDamage))
	})
}

// Tx is one transaction. As in the index, the first failure sticks.
// Nodes, extents and counters are edited in memory and written when it ends.
type Tx struct {
	*index.Tx
	catalog  *Catalog
	nodes    map[uint64]*Node
	extents  map[record.ExtentID]*editedExtent
	counters *record.Counters
	// known holds the patches that spans were asked for, and their bases.
	known map[record.ExtentID]*record.Extent
	// records counts those read and changed so far, and owed those that dead extents will add at the end.
	records, owed int
	accepted      []func()
	keepNothing   bool
	heedsQuotas   bool
	// releasedPolicies each lose a user when the transaction ends.
	releasedPolicies []record.PolicyID
}

// onAccept defers a change to what is kept in memory until the transaction is sure to be accepted.
func (tx *Tx) onAccept(change func()) { tx.accepted = append(tx.accepted, change) }

func (tx *Tx) report() {
	if observe := tx.catalog.Observe; observe != nil {
		observe(tx.records)
	}
}

func (c *Catalog) View(read func(*Tx) error) error {
	return c.db.View(func(raw *index.Tx) error {
		tx := &Tx{Tx: raw, catalog: c}
		defer tx.report()
		return read(tx)
	})
}

// Update runs a transaction of background work, which afterUpdate may then slow down.
func (c *Catalog) Update(edit func(*Tx) error) error {
	err := c.Apply(edit)
	if err == nil {
		c.afterUpdate()
	}
	return err
}

// Apply is Update for a caller that paces itself. An edit that moves a large tree past a quota's border runs again once that is counted.
func (c *Catalog) Apply(edit func(*Tx) error) error {
	if err := c.applyOnce(edit); err != nil {
		return c.applyCounted(edit, err)
	}
	return nil
}

func (c *Catalog) applyOnce(edit func(*Tx) error) error {
	return c.db.Update(func(raw *index.Tx) error {
		tx := &Tx{Tx: raw, catalog: c}
		defer tx.report()
		if err := edit(tx); err != nil {
			return err
		}
		limited := c.quotas.inUse.Load()
		if limited && tx.heedsQuotas {
			// No write may take the room that the transaction is found to have.
			c.quotas.mu.Lock()
			defer c.quotas.mu.Unlock()
		}
		if limited {
			if tx.chargeQuotas(); tx.Err() != nil {
				return nil
			}
		}
		tx.saveNodes()
		tx.saveExtents()
		if tx.counters != nil {
			tx.saveCounters()
		}
		if tx.Err() == nil {
			// A writer that has to wait for the flush of its own data is moved to another core, which slows it by a third.
			if limited && !tx.heedsQuotas {
				c.quotas.mu.Lock()
				defer c.quotas.mu.Unlock()
			}
			if c.recent.update(tx.nodes); tx.counters != nil {
				c.sumOfSizes.Store(tx.counters.Logical)
			}
			for _, change := range tx.accepted {
				change()
			}
		}
		return nil
	})
}

// Counters returns the store's counters.
func (tx *Tx) Counters() record.Counters {
	if tx.counters != nil {
		return *tx.counters
	}
	counters, err := record.DecodeCounters(tx.Get(record.In(record.CountersTable).String()))
	tx.check(err, "the counters")
	return counters
}

func (tx *Tx) editCounters() *record.Counters {
	if tx.counters == nil {
		if tx.counters = new(tx.Counters()); !tx.counters.Summed {
			tx.counters.Summed, tx.counters.Contents = true, tx.catalog.format1Contents
		}
	}
	return tx.counters
}

func (tx *Tx) saveCounters() {
	if before := tx.catalog.sumOfSizes.Load(); tx.heedsQuotas {
		if err := admitSizes(before, tx.counters.Logical-before); err != nil {
			tx.Fail(err)
		}
	}
	tx.Put(record.In(record.CountersTable).String(), tx.counters.Encode())
}

// MarkConverted records that no extent is left to be cut into blocks.
func (tx *Tx) MarkConverted() { tx.editCounters().Converted = true }

// check fails the transaction if a record could not be decoded, and reports whether it could.
func (tx *Tx) check(err error, what string) bool {
	if err != nil {
		tx.Fail(malformed(what, err))
	}
	return err == nil
}

func malformed(what string, cause error) error {
	return fmt.Errorf("%w: %s: %w", index.ErrDamaged, what, cause)
}

func (tx *Tx) missing(what string, id uint64) {
	tx.Fail(fmt.Errorf("%w: %s %d is missing", index.ErrDamaged, what, id))
}

// numbered yields the records whose key is prefix and a number, from the number first on.
func (tx *Tx) numbered(prefix record.Key, first uint64) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for key, value := range tx.Scan(slices.Clone(prefix).Number(first).String(), prefix.End()) {
			n, rest, ok := record.CutNumber(key[len(prefix):])
			if ok && rest == "" && !yield(n, value) {
				return
			}
		}
	}
}

// numbers decodes a record of exactly count numbers.
func (tx *Tx) numbers(value []byte, count int) []uint64 {
	numbers, err := record.DecodeNumbers(value)
	if err == nil && len(numbers) != count {
		err = fmt.Errorf("it has %d numbers, not %d", len(numbers), count)
	}
	if !tx.check(err, "a list of numbers") {
		return make([]uint64, count)
	}
	return numbers
}

// Listed returns up to limit of the ids in a table, from first on.
func (tx *Tx) Listed(table record.Table, first uint64, limit int) []uint64 {
	var ids []uint64
	for id := range tx.numbered(record.In(table), first) {
		if ids = append(ids, id); len(ids) == limit {
			break
		}
	}
	return ids
}

// List puts an id in a table, with the numbers that go with it.
func (tx *Tx) List(table record.Table, id uint64, numbers ...uint64) {
	tx.Put(record.In(table).Number(id).String(), record.Numbers(numbers...))
}

// Listing returns the numbers that go with an id, and whether the table has it.
func (tx *Tx) Listing(table record.Table, id uint64) (numbers []uint64, listed bool) {
	value := tx.Get(record.In(table).Number(id).String())
	numbers, err := record.DecodeNumbers(value)
	return numbers, tx.check(err, "a listing") && value != nil
}

// Unlist takes an id out of a table, and reports whether it was there.
func (tx *Tx) Unlist(table record.Table, id uint64) (was bool) {
	key := record.In(table).Number(id).String()
	if was = tx.Get(key) != nil; was {
		tx.Delete(key)
	}
	return was
}

// EachListed calls visit with each run of up to batch ids in a table, outside any transaction.
func (c *Catalog) EachListed(table record.Table, batch int, visit func(ids []uint64) error) error {
	for next := uint64(0); ; {
		var ids []uint64
		err := c.eachUnder(context.Background(), record.In(table), record.Key{}.Number(next), func(_ *Tx, key string, _ []byte) bool {
			if id, rest, ok := record.CutNumber(key); ok && rest == "" {
				ids = append(ids, id)
			}
			return len(ids) < batch
		})
		if err != nil || len(ids) == 0 {
			return err
		}
		next = ids[len(ids)-1] + 1
		if err := visit(ids); err != nil {
			return err
		}
	}
}
