package index

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	bolterrors "go.etcd.io/bbolt/errors"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// A tree up to this size is verified before Open returns, a larger one while it is in use.
const verifyAtOnceBytes = 32 << 20

// Create writes an empty index.
func Create(dir disk.Dir, key *seal.Key) error {
	start := Position{1, narrow.headBytes(), newLink(key)}
	if err := createJournalFile(dir, start.file, narrow); err != nil {
		return err
	}
	t, err := createTree(dir, key)
	if err != nil {
		return err
	}
	if err = t.apply(nil, start); err == nil {
		err = t.read(func(r *treeReader) error { return writeCopy(r, t.state) })
	}
	if err != nil {
		return t.abandon(err)
	}
	return errors.Join(t.close(), disk.Publish(dir, newTreeName, treeName))
}

// Open opens the index as of its last commit, from the copy if the tree is unusable.
func Open(dir disk.Dir, options Options) (*DB, error) {
	db := &DB{dir: dir, options: options}
	db.journal = journal{dir: dir, key: options.Key, tail: &db.spare.journal, upgrade: db.beforeCommit, nextWidth: db.nextWidth}
	if options.ReadOnly {
		db.refusal = errReadOnly
	} else {
		// A crash may have left them, and a full disk needs their space.
		_, _, _ = dir.Remove(newTreeName), dir.Remove(newCopyName), dir.Remove(newJournalName)
	}
	verified, err := db.openTree()
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("another program has locked %s; end it and try again: %w", treeName, err)
	}
	if err != nil && !isDamage(err) {
		return nil, fmt.Errorf("%s: %w", treeName, err)
	}
	if err == nil {
		err = db.catchUp()
	} else {
		db.note(fmt.Errorf("%s: %w", treeName, err))
		verified, err = true, db.openFromCopy(Position{})
	}
	db.batch = 2 // Replayed commits have batch 1.
	if err == nil && !options.ReadOnly {
		err = db.resumeJournal()
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	if !verified {
		db.treeMu.Lock()
		db.verifying.Go(func() {
			defer db.treeMu.Unlock()
			if err := db.verifyTree(); err != nil && !isDamage(err) {
				db.options.Log.Warn("could not verify the index", "error", err)
			}
		})
	}
	return db, nil
}

func (db *DB) verifyTree() error {
	err := db.tree.verify()
	if isDamage(err) {
		db.distrustTree(err)
	}
	return err
}

func (db *DB) note(finding error) {
	db.findings = appendNew(db.findings, finding)
	db.options.Log.Warn("working around damage to the index", "damage", finding)
}

func (db *DB) openTree() (verified bool, err error) {
	t, err := openTree(db.dir, db.options.Key, db.options.ReadOnly)
	if err != nil {
		return false, err
	}
	t.configure(db.options)
	verified = t.state.blockBytes <= verifyAtOnceBytes || db.options.ReadOnly || db.options.Salvage
	if verified {
		err = t.verify()
	}
	_, markerErr := db.dir.Stat(noCopyName)
	switch copied, copyErr := copyPosition(db.dir, db.options.Key); {
	case disk.IsMissing(copyErr) && markerErr == nil:
		db.noCopy = true
		db.badCopy.Store(true)
	case copyErr != nil && !isDamage(copyErr):
		err = copyErr
	case copyErr != nil:
		db.note(copyErr)
		db.badCopy.Store(true)
	case err == nil && copied.file > t.state.applied.file:
		// bbolt falls back one transaction when its newest meta page is bad.
		err = fmt.Errorf("%w: it is older than its copy", ErrDamaged)
	}
	if err != nil {
		return false, errors.Join(err, t.close())
	}
	db.tree = t
	return verified, nil
}

// opening is the replay that Open makes.
func (db *DB) opening(visit func([]Change, Position) error, known Position) replay {
	r := replay{dir: db.dir, key: db.options.Key, visit: visit, known: known, holed: db.badCopy.Load(), flaw: func(flaw error) {
		db.note(flaw)
		// With a new copy, the damaged file goes.
		db.badCopy.Store(true)
	}}
	if db.options.Salvage {
		r.losses = &db.losses
	}
	return r
}

// catchUp loads the commits that the tree lacks.
func (db *DB) catchUp() (err error) {
	state := db.tree.state
	// A sealed tree that has some of the later changes fits only the journal that they came from.
	fits := state.reached.link == state.applied.link
	db.journal.end, err = db.opening(func(changes []Change, end Position) error {
		fits = fits || end.link == state.reached.link
		return db.load(changes, end)
	}, state.reached).from(state.applied)
	switch {
	case err != nil || fits && !db.journal.end.before(state.reached):
		return err
	case !fits && !db.options.Salvage:
		return fmt.Errorf("%w: the journal is not the one that %s was written from", ErrDamaged, treeName)
	}
	return db.leaveHalfCheckpoint()
}

func (db *DB) load(changes []Change, _ Position) error {
	for _, c := range changes {
		db.overlay.Set(c.Key, overlayEntry{value: c.Value, batch: 1})
	}
	if !db.options.ReadOnly {
		// The tree needs blocks for them, which the last run may have had no room to set aside.
		db.logged = append(db.logged, changes...)
		for _, c := range changes {
			db.spare.made.count(c)
		}
		db.spare.committed = db.spare.made
	}
	return nil
}

func (db *DB) openFromCopy(known Position) (err error) {
	if db.options.ReadOnly {
		db.journal.end, err = db.opening(db.load, known).all()
		return err
	}
	db.tree, err = db.buildTree(known)
	if disk.IsFull(err) && db.dropDamagedTree(known) {
		db.tree, err = db.buildTree(known)
	}
	if disk.IsFull(err) {
		return fmt.Errorf("rebuild %s: %w; free some space on the disk, or mount with -o ro", treeName, err)
	}
	if err == nil {
		db.journal.end = db.tree.state.applied
	}
	return err
}

// dropDamagedTree makes room for a new one, but only if the copy and the journal are whole.
func (db *DB) dropDamagedTree(known Position) bool {
	_, err := replay{dir: db.dir, key: db.options.Key, visit: ignoreCommit, known: known}.all()
	return err == nil && db.dir.Remove(treeName) == nil
}

// resumeJournal makes sure that the tree never gets ahead of what the journal holds durably.
func (db *DB) resumeJournal() error {
	db.spare.journal.resume(db.dir, journalName(db.journal.end.file), db.journal.end.offset)
	db.spare.tree.resume(db.dir, db.tree.name, db.tree.fileBytes)
	db.spare.noteTree(db.tree)
	if db.hasLosses() {
		db.badCopy.Store(true)
		return db.journal.abandonFile()
	}
	return errors.Join(db.journal.resume(), db.dir.Sync("."))
}

// Check returns the damage that has cost nothing: what Open worked around, and any in the copy and the journal.
func (db *DB) Check() []error {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	found := slices.Clone(db.findings)
	if db.noCopy || db.tree == nil || db.hasLosses() {
		return found
	}
	note := func(damage error) {
		found = appendNew(found, damage)
		db.badCopy.Store(true)
	}
	if _, err := (replay{dir: db.dir, key: db.options.Key, visit: ignoreCommit, known: db.tree.state.applied, flaw: note}).all(); err != nil {
		note(err)
	}
	return found
}

// IsIn reports whether the names in a directory include an index.
func IsIn(names []string) bool {
	return slices.Contains(names, treeName) && (slices.Contains(names, copyName) || slices.Contains(names, noCopyName))
}

// IsFile reports whether a name in DATA belongs to the index.
func IsFile(name string) bool {
	return strings.HasPrefix(name, treeName) || strings.HasPrefix(name, copyName) || strings.HasPrefix(name, journalPrefix) || name == newJournalName
}
