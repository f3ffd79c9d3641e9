package index

import (
	"errors"
	"fmt"
	"slices"

	"bczfs/store/internal/disk"
)

// noCopyName is an empty file that tells a copy that was given up from one that is lost.
const noCopyName = "index.copy.none"

// CommitWithoutRoom is the last resort when Commit finds the disk full. It gives up the copy and
// the journal for their space, until Tidy has room for them again. If that is not enough, it commits
// straight to the tree, which needs no new block: each transaction reuses the pages that the last one freed.
func (db *DB) CommitWithoutRoom() error {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	// Whoever held the locks may have made room.
	if err := db.Commit(); !lacksRoom(err) {
		return err
	}
	if err := db.giveUpCopy(); err != nil {
		return errors.Join(errNoRoom, err)
	}
	if err := db.checkpoint(func() error { return nil }); err != nil && !disk.IsFull(err) {
		return err
	}
	if db.discardJournal() {
		if err := db.Commit(); !lacksRoom(err) {
			return err
		}
	}
	return db.commit(db.writeToTree)
}

func lacksRoom(err error) bool { return disk.IsFull(err) && !errors.Is(err, ErrStopped) }

// giveUpCopy leaves the tree as the only index, so it first makes sure of it.
func (db *DB) giveUpCopy() error {
	if db.badTree.Load() {
		return fmt.Errorf("%w, and there is no room to rebuild it; free some space on the disk, or mount again", ErrDamaged)
	}
	if db.noCopy {
		return nil
	}
	if err := db.verifyTree(); err != nil {
		return err
	}
	if marker, err := db.dir.Create(noCopyName); err == nil {
		_ = marker.Close() // Without it fsck reports a lost copy, which is near enough.
	}
	db.badCopy.Store(true)
	if err := errors.Join(db.dir.Sync("."), disk.IgnoreMissing(db.dir.Remove(copyName)), db.dir.Sync(".")); err != nil {
		return err
	}
	db.noCopy, db.discarded = true, Position{}
	db.options.Log.Warn("the disk is full, so the index does without its copy until there is room for it again")
	return nil
}

// discardJournal frees the commits that the tree has, which only a copy would need, and reports whether there were any.
func (db *DB) discardJournal() bool {
	applied := db.tree.state.applied
	upTo := Position{file: applied.file, offset: applied.offset &^ (pageSize - 1)}
	if !db.noCopy || upTo == db.discarded {
		return false
	}
	db.discarded = upTo
	// What cannot be freed now goes when the copy is written again.
	_ = db.removeJournalBefore(applied.file)
	db.commitMu.Lock()
	_ = db.journal.uncover(upTo) // The space matters more, and parity that no longer fits mends nothing.
	db.commitMu.Unlock()
	if file, err := db.dir.OpenForWriting(journalName(upTo.file)); err == nil {
		if w, err := widthOf(file, upTo.offset); err == nil && w.headBytes() < upTo.offset {
			_ = file.Discard(w.headBytes(), upTo.offset-w.headBytes())
		}
		_ = file.Close()
	}
	db.spare.journal.retry()
	db.spare.tree.retry()
	return true
}

// writeToTree commits a batch, and with it all that is only in the journal, in one transaction.
func (db *DB) writeToTree(b batch) error {
	// A frame whose sync failed may still be whole, and would be replayed over this newer state.
	if err := db.journal.prepare(); err != nil {
		return err
	}
	db.awaitReaders()
	b.changes = LastPerKey(slices.Concat(db.logged, b.changes))
	// Later commits must not fit a tree that lacks this one.
	end := db.journal.end
	end.link = newLink(db.options.Key)
	if err := db.afterTreeWrite(db.tree.apply(b.changes, end)); err != nil {
		return err
	}
	db.logged, db.journal.end = nil, end
	db.forget(b)
	return nil
}
