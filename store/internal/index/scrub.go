package index

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"bczfs/store/internal/disk"
)

// Scrub reads the tree, the copy and the journal while the index is in use, and returns what was wrong with them.
// If asked to, it has mended that. Commits and checkpoints go on meanwhile.
func (db *DB) Scrub(ctx context.Context, mend bool) (found []error, err error) {
	if found, err = db.findDamage(ctx); err != nil || !mend || len(found) == 0 {
		return found, err
	}
	return found, errors.Join(db.Sound(), db.Tidy(Routine))
}

// Findings returns the damage that Open has worked around.
func (db *DB) Findings() []error { return db.findings }

// findDamage holds tidyMu, so the tree is not replaced, and no file of the journal goes.
func (db *DB) findDamage(ctx context.Context) (found []error, err error) {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
	if db.options.ReadOnly {
		found = slices.Clone(db.findings)
	}
	if db.tree == nil {
		return found, nil
	}
	if err := db.scrubTree(ctx); isDamage(err) {
		db.distrustTree(err)
		found = appendNew(found, fmt.Errorf("%s: %w", treeName, err))
	} else if err != nil {
		return found, err
	}
	if db.noCopy {
		return found, nil
	}
	note := func(damage error) {
		found = appendNew(found, damage)
		db.badCopy.Store(true)
	}
	disk.Uncache(db.dir, copyName)
	r := replay{dir: db.dir, key: db.options.Key, visit: func([]Change, Position) error { return ctx.Err() }, flaw: note}
	isClosed := func(file uint64) bool {
		db.treeMu.Lock()
		defer db.treeMu.Unlock()
		r.known = db.tree.state.applied
		return file < r.known.file
	}
	start, err := r.copy()
	for r.end = start; err == nil && isClosed(start.file); start = r.after(start.file) {
		disk.Uncache(db.dir, journalName(start.file))
		err = r.file(start, false)
	}
	if err == nil {
		// Only the files that may still be written to hold up commits, and they are short.
		db.commitMu.Lock()
		defer db.commitMu.Unlock()
		disk.Uncache(db.dir, journalName(start.file))
		_, err = r.from(start)
	}
	if isDamage(err) {
		note(err)
		return found, nil
	}
	return found, err
}

// scrubTree verifies the tree as of one transaction, from the disk.
func (db *DB) scrubTree(ctx context.Context) error {
	db.treeMu.Lock()
	state := db.tree.state
	reader, err := db.tree.beginRead()
	if db.treeMu.Unlock(); err != nil {
		return err
	}
	defer reader.close()
	reader.uncache()
	return reader.verify(ctx, state, usedPages)
}
