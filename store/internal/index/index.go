// Package index is the store's ordered, checksummed key-value index.
//
// A change passes through three places:
//
//   - the overlay, in memory, where readers see it at once;
//   - the journal, where Commit makes it durable with one sync;
//   - the tree, a bbolt file, where Checkpoint moves it out of memory.
//
// A fourth, the copy, holds all records as of the journal's start. The copy and
// the journal together are the whole index a second time, so a damaged or lost
// tree is rebuilt without loss, and a damaged copy is rewritten from the tree.
package index

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"bczfs/store/internal/disk"
)

var (
	// ErrDamaged is wrapped by every failed check of the index.
	ErrDamaged = errors.New("the index is damaged")
	// errReadOnly refuses a change to an index opened for reading.
	errReadOnly = errors.New("the store is read-only")
	// ErrStopped refuses changes after a failure that left data in doubt.
	ErrStopped = errors.New("writing has stopped")
)

// Options configure Open.
type Options struct {
	ReadOnly bool
	// Salvage opens whatever can be read even if both the tree and the copy are damaged.
	Salvage bool
	// SyncData makes durable all data that records may name. Commit calls it first.
	SyncData func() error
	// NeedsTidy is called, under any lock, when damage calls for Tidy.
	NeedsTidy func()
	Log       *slog.Logger
}

// DB is an open index. Its locks are taken in the order of their fields.
type DB struct {
	dir     disk.Dir
	options Options

	// treeMu is held by whoever writes, verifies, copies or replaces the tree.
	treeMu  sync.Mutex
	badTree atomic.Bool
	badCopy atomic.Bool

	// commitMu is held across a commit's syncs.
	commitMu sync.Mutex
	journal  journal
	logged   []change // committed, not yet in the tree; oldest first

	// mu is held by transactions, and never across a sync.
	mu      sync.RWMutex
	tree    *tree // nil when a read-only index had to be loaded into the overlay
	overlay btree.Map[string, overlayEntry]
	batch   uint64   // numbers the changes that the next commit takes
	touched []string // their keys
	refusal error    // why Update fails
	// generation changes before the overlay stops covering for blocks read earlier.
	generation uint64
	scratch    sync.Pool

	// findings lists damage that Open worked around, and losses the part that cost records.
	findings, losses []error
}

type overlayEntry struct {
	value []byte // nil for a deleted record
	batch uint64
}

// Backlog returns the number of changed records held in memory.
func (db *DB) Backlog() int {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.overlay.Len()
}

// Uncommitted returns the number of records that the next commit will write.
func (db *DB) Uncommitted() int {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return len(db.touched)
}

// Commit makes all changes so far durable. Callers that wait here share the next commit.
func (db *DB) Commit() error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	changes, err := db.takeBatch()
	if len(changes) == 0 {
		return err
	}
	if err := db.options.SyncData(); err != nil {
		db.returnBatch(changes)
		// The kernel may have dropped the pages, so a second sync would prove nothing.
		return db.stop(err)
	}
	if err := db.journal.append(changes); err != nil {
		db.returnBatch(changes)
		return fmt.Errorf("write journal: %w", err)
	}
	db.logged = append(db.logged, changes...)
	return nil
}

func (db *DB) takeBatch() ([]change, error) {
	db.mu.Lock()
	if errors.Is(db.refusal, ErrStopped) {
		defer db.mu.Unlock()
		return nil, db.refusal
	}
	changes := make([]change, len(db.touched))
	for i, key := range db.touched {
		entry, _ := db.overlay.Get(key)
		changes[i] = change{key, entry.value}
	}
	db.touched = nil
	db.batch++
	db.mu.Unlock()
	return lastPerKey(changes), nil
}

// returnBatch hands changes that did not reach the journal to the next commit.
func (db *DB) returnBatch(changes []change) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, c := range changes {
		if entry, _ := db.overlay.Get(c.key); entry.batch != db.batch {
			db.overlay.Set(c.key, overlayEntry{value: entry.value, batch: db.batch})
			db.touched = append(db.touched, c.key)
		}
	}
}

func (db *DB) stop(cause error) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.refusal = fmt.Errorf("%w: %w", ErrStopped, cause)
	db.options.Log.Error("a sync failed, so writing has stopped; check the disk, then mount again", "error", cause)
	return db.refusal
}

// Checkpoint moves committed changes from memory into the tree.
func (db *DB) Checkpoint() error {
	if db.options.ReadOnly {
		return nil
	}
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	if err := db.healTree(); err != nil {
		return err
	}
	return db.checkpoint(func() error { return nil })
}

// checkpoint calls atCut while no commit can come between it and the position that the tree records.
func (db *DB) checkpoint(atCut func() error) error {
	db.commitMu.Lock()
	if err := atCut(); err != nil {
		db.commitMu.Unlock()
		return err
	}
	changes, end := db.logged, db.journal.end
	db.logged = nil
	db.mu.RLock()
	firstUnlogged := db.batch
	db.mu.RUnlock()
	db.commitMu.Unlock()
	if end == db.tree.state.applied {
		return nil
	}

	changes = lastPerKey(changes)
	if err := db.tree.apply(changes, end); err != nil {
		db.commitMu.Lock()
		db.logged = append(changes, db.logged...)
		db.commitMu.Unlock()
		if !disk.IsFull(err) || !db.tree.unchanged() {
			db.distrustTree(err)
		}
		return fmt.Errorf("update %s: %w", treeName, err)
	}
	db.forget(changes, firstUnlogged)
	return nil
}

// forget drops what the tree now holds from the overlay, in steps so that readers get their turn.
func (db *DB) forget(changes []change, firstUnlogged uint64) {
	for len(changes) > 0 {
		step := changes[:min(len(changes), 512)]
		changes = changes[len(step):]
		db.mu.Lock()
		db.generation++
		for _, c := range step {
			if entry, _ := db.overlay.Delete(c.key); entry.batch >= firstUnlogged {
				db.overlay.Set(c.key, entry)
			}
		}
		db.mu.Unlock()
	}
}

func (db *DB) distrustTree(cause error) {
	if !db.badTree.Swap(true) {
		db.options.Log.Error("the index will be rebuilt from its copy", "cause", cause)
		db.options.NeedsTidy()
	}
}

// Close releases the files. What is not committed is dropped.
func (db *DB) Close() error {
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.mu.Lock()
	defer db.mu.Unlock()
	db.refusal = fmt.Errorf("%w: the store is closed", ErrStopped)
	db.journal.close()
	if db.tree == nil {
		return nil
	}
	return db.tree.close()
}
