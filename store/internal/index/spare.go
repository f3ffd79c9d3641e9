package index

import (
	"errors"
	"math"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/disk"
)

// Another program can fill the disk at any moment, and take whatever is freed afterwards. So the
// journal and the tree each own blocks past their ends, enough for the changes made so far.
const (
	// journalMargin holds the transaction after which no more blocks can be had.
	journalMargin = 32 << 10
	// treeGrowth is the bytes of tree that a byte of new records may take.
	treeGrowth = 3
	// The tree always has room for a small transaction: an eighth of its size, within these.
	minTreeSpare, maxTreeSpare = 64 << 10, 1 << 20
	// A record that moves rewrites two leaves, each with up to five blocks, and bbolt needs a leaf's pages in a row.
	blocksPerMove = 10
)

// volume sums the encoded sizes of changes: of all, and of those that are no deletions, which it also counts.
type volume struct{ all, puts, records int64 }

func (v *volume) add(other volume) {
	v.all, v.puts, v.records = v.all+other.all, v.puts+other.puts, v.records+other.records
}

func (v *volume) count(c Change) {
	size := int64(c.encodedSize(""))
	if v.all += size; c.Value != nil {
		v.puts, v.records = v.puts+size, v.records+1
	}
}

type spare struct {
	// mu is taken after all of the index's locks, and is not held across I/O.
	mu sync.Mutex
	// These only grow: what was made, what of it is durable, and what of it the tree has.
	made, committed, stored         volume
	treeBytes, freePages, liveBytes int64
	// tidied is how much was committed when Tidy last ran.
	tidied int64
	// widest is the tree's largest block.
	widest int64

	journal, tree tail
	// promised is the bytes of new records that the tails stay ready for.
	promised atomic.Int64
}

func (s *spare) locked(use func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	use()
}

func (s *spare) noteMade(v volume)      { s.locked(func() { s.made.add(v) }) }
func (s *spare) noteCommitted(v volume) { s.locked(func() { s.committed = v }) }
func (s *spare) noteStored(v volume)    { s.locked(func() { s.stored = v }) }

func (s *spare) madeSoFar() (v volume) {
	s.locked(func() { v = s.made })
	return v
}

func (s *spare) committedSoFar() (v volume) {
	s.locked(func() { v = s.committed })
	return v
}

func (s *spare) unstored() (bytes int64) {
	s.locked(func() { bytes = s.made.puts - s.stored.puts })
	return bytes
}

// mayHoldLargeRecord is about the changes that await a commit.
func (s *spare) mayHoldLargeRecord() (may bool) {
	s.locked(func() { may = s.widest > pageSize && s.made.puts-s.committed.puts > pageSize })
	return may
}

// untidied returns the bytes that the journal has gained since it was last looked at, whatever checkpoints there have been.
func (s *spare) untidied() (bytes int64) {
	s.locked(func() { bytes = s.committed.all - s.tidied })
	return bytes
}

func (s *spare) noteTidied() { s.locked(func() { s.tidied = s.committed.all }) }

func (s *spare) noteTree(t *tree) {
	stats := t.bolt.Stats()
	s.tree.use(t.fileBytes)
	s.locked(func() {
		s.treeBytes, s.liveBytes, s.widest = t.fileBytes, t.state.blockBytes, t.widest.Load()
		s.freePages = int64(stats.FreePageN + stats.PendingPageN)
	})
}

// treePages returns the pages that a transaction can write without asking the disk for any.
func (s *spare) treePages() (pages int64) {
	// The list of free pages is itself written each time, 512 to a page.
	s.locked(func() { pages = s.freePages - s.freePages/256 })
	return pages + s.tree.bytes()/pageSize
}

func (s *spare) base() int64 { return min(max(s.treeBytes/8, minTreeSpare), maxTreeSpare) }

// needs returns how long the two tails should be, for the changes so far and more bytes of them.
func (s *spare) needs(more int64) (journal, tree int64) {
	s.locked(func() {
		journal = s.made.all - s.committed.all + more + journalMargin
		// However little a record grows, it may split its page.
		splits := min((s.made.records-s.stored.records)*pageSize, s.treeBytes)
		tree = splits + treeGrowth*(s.made.puts-s.stored.puts+more) + s.base() - s.freePages*pageSize
		if s.widest > pageSize {
			tree = max(tree, blocksPerMove*s.widest)
		}
	})
	return journal, max(tree, 0)
}

// Outgrown reports whether the blocks set aside for the changes so far are out of proportion to the tree. A checkpoint ends that.
func (db *DB) Outgrown() (outgrown bool) {
	s := &db.spare
	s.locked(func() { outgrown = treeGrowth*(s.made.puts-s.stored.puts) > max(s.treeBytes/2, maxTreeSpare/2) })
	return outgrown
}

// Secure sets aside the blocks for more bytes of new records, or says why it cannot.
func (db *DB) Secure(more int64) error {
	journal, tree := db.spare.needs(more + db.spare.promised.Load())
	return errors.Join(db.spare.tree.secure(db.dir, tree), db.spare.journal.secure(db.dir, journal))
}

// SecureAgain is for when space has been freed, which another program may be about to take. What the changes
// need is a generous guess, so the tree takes as much of that as it can get.
func (db *DB) SecureAgain() {
	journal, tree := db.spare.needs(db.spare.promised.Load())
	db.spare.journal.retry()
	db.spare.tree.retry()
	_ = db.spare.journal.secure(db.dir, journal) // The next change tries again.
	if db.spare.tree.secure(db.dir, tree) != nil {
		db.spare.tree.retry()
		_ = db.spare.tree.secure(db.dir, min(tree, db.spare.tree.bytes()+db.room()*3/4))
	}
}

// Promise sets aside the blocks for so many bytes of new records from now on. Those who ask CanGrow may use them, and not those who call Secure.
func (db *DB) Promise(bytes int64) error {
	db.spare.promised.Store(bytes)
	return db.Secure(0)
}

// CanGrow reports whether the tree can take a few more bytes, even on a full disk, and still commit deletions.
func (db *DB) CanGrow() bool {
	_, tree := db.spare.needs(0)
	var base int64
	db.spare.locked(func() { base = db.spare.base() })
	return db.spare.tree.secure(db.dir, tree-base/4) == nil
}

// IsCramped reports whether the disk has lately refused the blocks for further changes.
func (db *DB) IsCramped() bool { return db.spare.tree.isRefused() || db.spare.journal.isRefused() }

// Allowance sets aside the blocks for the changes so far. If it cannot, it returns how many
// more records may change before a commit, which must then fit the tree's spare pages.
func (db *DB) Allowance() int {
	journal, tree := db.spare.needs(0)
	_ = db.spare.tree.secure(db.dir, tree) // Only what adds records depends on it, and has called Secure.
	if !disk.IsFull(db.spare.journal.secure(db.dir, journal)) {
		return math.MaxInt
	}
	db.mu.RLock()
	defer db.mu.RUnlock()
	// One large record may take all the pages that are in a row.
	if db.spare.mayHoldLargeRecord() {
		return 0
	}
	// A record may be alone on its page, and that page alone under its parent. So may its branch, if it has one.
	pagesEach := int64(2)
	if db.options.Key != nil {
		pagesEach = 4
	}
	return int(min(db.spare.treePages(), maxPagesPerStep)/pagesEach) - len(db.touched)
}

// RewriteBytes returns the free space that Tidy needs to write the copy and the tree anew.
func (db *DB) RewriteBytes() (bytes int64) {
	db.spare.locked(func() { bytes = db.spare.liveBytes * 3 / 2 })
	return bytes
}

// trimSpare gives back the blocks that a burst of changes has left over.
func (db *DB) trimSpare(effort Effort) error {
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	// Cutting the tree's file at a stale length would destroy it.
	if err := db.tree.measure(); err != nil || db.badTree.Load() {
		return err
	}
	db.spare.noteTree(db.tree)
	journal, tree := db.spare.needs(db.spare.promised.Load())
	slack := spareAllowance[effort]
	limit := tree + slack
	if effort == Routine {
		limit += db.tree.fileBytes // The next second's changes would only take it again.
	}
	err := db.spare.tree.trim(db.dir, tree, limit, tree)
	if effort == Thorough && journal == journalMargin {
		journal = 0
	}
	// The journal's length says where it ends, so its blocks must be given up and taken again.
	if db.journal.file != nil && db.room() > journal+slack {
		err = errors.Join(err, db.spare.journal.trim(db.dir, journal, journal+slack, 0))
	}
	_ = db.spare.tree.secure(db.dir, tree) // On a full disk it is tried again with the next change.
	return err
}

func (db *DB) room() int64 { return disk.Measure(db.dir).Free }
