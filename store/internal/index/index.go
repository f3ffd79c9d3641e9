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
//
// Until the tree has a commit, parity in the journal stands in for it (parity.go).
//
// Blocks for a change are set aside when it is made (spare.go), and deletions can
// be committed on a disk that has no free block at all (fulldisk.go).
//
// To be kept elsewhere too, an index gives out its History, and is built from an Image.
package index

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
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
	// Key is nil unless the store is encrypted.
	Key *seal.Key
	// Salvage opens what is left of an index that has lost commits or records, and notes its Losses.
	Salvage bool
	// MappedBytes limits the resident part of the tree's file, and StepBytes the memory of one of its transactions. 0 is no limit.
	MappedBytes, StepBytes int64
	// BeforeCommit, unless nil, must succeed before any change is written.
	BeforeCommit func() error
	// MayPack says whether records may be packed, which programs that know only format 1 would take for damage. If nil, they may.
	MayPack func() bool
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

	// tidyMu is held by whoever writes or gives up the copy, or builds a tree from it.
	tidyMu  sync.Mutex
	badCopy atomic.Bool
	// noCopy says that the copy was given up for its space.
	noCopy bool
	// discarded is how far the journal has been freed since then.
	discarded Position
	squeezed  failedSqueeze
	wantsRoom atomic.Bool

	// treeMu is held by whoever writes, verifies or replaces the tree.
	treeMu    sync.Mutex
	badTree   atomic.Bool
	verifying sync.WaitGroup

	// commitMu is held across a commit's syncs.
	commitMu sync.Mutex
	journal  journal
	logged   []Change // committed, not yet in the tree; oldest first
	stamper  Stamper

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

	spare spare

	// findings lists damage that Open worked around at no cost.
	findings []error
	losses   Losses
}

type overlayEntry struct {
	value []byte // nil for a deleted record
	batch uint64
}

// recordOverhead is a generous guess at what a changed record takes in memory, besides its bytes.
const recordOverhead = 256

// Backlog returns about how many bytes the changes held in memory take.
func (db *DB) Backlog() int64 {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return int64(db.overlay.Len())*recordOverhead + db.spare.unstored()
}

// Commit makes all changes so far durable. Callers that wait here share the next commit.
func (db *DB) Commit() error {
	return db.commit(db.writeToJournal)
}

func (db *DB) writeToJournal(b batch) error {
	if err := db.journal.append(b.changes); err != nil {
		return fmt.Errorf("write journal: %w", err)
	}
	db.logged = append(db.logged, b.changes...)
	return nil
}

// Stamper has a record of its own in each commit. Its methods must not wait.
type Stamper interface {
	// Stamp returns that record for a commit of some keys, and Committed follows if the commit succeeds.
	Stamp(keys []string) Change
	Committed()
}

// SetStamper takes nil for none.
func (db *DB) SetStamper(stamper Stamper) {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.stamper = stamper
}

// batch is the changes of one commit.
type batch struct {
	changes []Change
	// next is the number of the batch after it, and upTo the volume of all changes so far.
	next uint64
	upTo volume
}

func (db *DB) commit(write func(batch) error) error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.mu.Lock()
	return db.commitAndUnlock(write)
}

// commitAndUnlock needs both locks, and releases mu.
func (db *DB) commitAndUnlock(write func(batch) error) error {
	b, err := db.takeBatch()
	if len(b.changes) == 0 {
		return err
	}
	if err := db.options.SyncData(); err != nil {
		db.returnBatch(b.changes)
		// The kernel may have dropped the pages, so a second sync would prove nothing.
		return db.stop(err)
	}
	if err = db.beforeCommit(); err == nil {
		err = write(b)
	}
	if err != nil {
		db.returnBatch(b.changes)
		return err
	}
	db.spare.noteCommitted(b.upTo)
	if db.stamper != nil {
		db.stamper.Committed()
	}
	return nil
}

func (db *DB) beforeCommit() error {
	if db.options.BeforeCommit == nil {
		return nil
	}
	return db.options.BeforeCommit()
}

// takeBatch releases the lock as soon as it has a view of the overlay, which is copied on write.
func (db *DB) takeBatch() (batch, error) {
	if errors.Is(db.refusal, ErrStopped) {
		defer db.mu.Unlock()
		return batch{}, db.refusal
	}
	if db.stamper != nil && len(db.touched) > 0 {
		stamp := db.stamper.Stamp(db.touched)
		db.overlay.Set(stamp.Key, overlayEntry{value: stamp.Value, batch: db.batch})
		db.touched = append(db.touched, stamp.Key)
	}
	touched, overlay := db.touched, &db.overlay
	db.touched = nil
	db.batch++
	b := batch{next: db.batch, upTo: db.spare.madeSoFar()}
	if len(touched) > recordsPerStep {
		overlay = overlay.Copy()
		db.mu.Unlock()
	} else {
		defer db.mu.Unlock()
	}
	slices.Sort(touched)
	touched = slices.Compact(touched)
	b.changes = make([]Change, len(touched))
	for i, key := range touched {
		entry, _ := overlay.Get(key)
		b.changes[i] = Change{key, entry.value}
	}
	return b, nil
}

// returnBatch hands changes that did not reach the journal to the next commit.
func (db *DB) returnBatch(changes []Change) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, c := range changes {
		if entry, _ := db.overlay.Get(c.Key); entry.batch != db.batch {
			db.overlay.Set(c.Key, overlayEntry{value: entry.value, batch: db.batch})
			db.touched = append(db.touched, c.Key)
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

func (db *DB) distrustTree(cause error) {
	if !db.badTree.Swap(true) {
		db.options.Log.Error("the index will be rebuilt from its copy", "cause", cause)
		db.options.NeedsTidy()
	}
}

// Close releases the files. What is not committed is dropped.
func (db *DB) Close() error {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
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
