package index

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"bczfs/store/internal/disk"
)

// Image is a whole index, as History.Whole gives it. The changes of each commit are in order, and an error ends either sequence.
type Image struct {
	Base    iter.Seq2[[]byte, error]
	Commits iter.Seq2[[]Change, error]
}

// Switch is how an index that follows another announces a new state.
type Switch struct {
	// During runs before any other transaction sees the state.
	During func(*Tx) error
	// Changed is then told of each key whose record may have changed, with its value or nil. No transaction is open.
	Changed func(key string, value []byte)
}

// Build replaces any index in dir. If it fails, what is left there is no index to trust.
func Build(dir disk.Dir, options Options, in Image) error {
	db := &DB{dir: dir, options: options}
	t, err := db.buildFrom(in, 1)
	if err != nil {
		return err
	}
	return t.close()
}

// buildFrom writes a copy and a journal that starts with a file, and builds a tree of them. The journal needs no head while the tree has all of it.
func (db *DB) buildFrom(in Image, file uint64) (*tree, error) {
	if err := db.beforeCommit(); err != nil {
		return nil, err
	}
	if err := db.removeJournalBefore(1<<64 - 1); err != nil {
		return nil, err
	}
	key := db.options.Key
	header, start := newFrame(), Position{file: file, link: newLink(key)}
	start.appendLinked(&header, key)
	err := writeFrames(db.dir, copyName, chain{key: key, role: copyRole}, header, in.Base, newFrame(), func(run []byte) ([]byte, error) {
		if len(run) == 0 {
			return nil, fmt.Errorf("%w: a run is empty", ErrDamaged)
		}
		return append(newFrame(), run...), nil
	})
	if err != nil {
		return nil, err
	}
	err = writeFrames(db.dir, journalName(file), chain{key, journalRole, start.link}, nil, in.Commits, nil, func(changes []Change) ([]byte, error) {
		return appendChanges(newFrame(), changes), nil
	})
	if err := errors.Join(err, disk.IgnoreMissing(db.dir.Remove(noCopyName))); err != nil {
		return nil, err
	}
	return db.buildTree(Position{})
}

// writeFrames makes a file of a frame for each item, between a first and a last one unless those are nil.
func writeFrames[T any](dir disk.Dir, name string, frames chain, first []byte, items iter.Seq2[T, error], last []byte, frameOf func(T) ([]byte, error)) error {
	file, err := dir.Create(name)
	if err != nil {
		return err
	}
	defer file.Close()
	file.WriteInPlace()
	out := copyWriter{file: file, frames: frames}
	write := func(frame []byte, err error) error {
		if err != nil || frame == nil {
			return err
		}
		return out.write(frame)
	}
	if err := write(first, nil); err != nil {
		return err
	}
	for item, err := range items {
		if err == nil {
			err = write(frameOf(item))
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(write(last, nil), file.Sync())
}

// The rest is for an index that only its follower changes, commits and tidies.

// Apply makes changes, which are in order, as one commit.
func (db *DB) Apply(changes []Change, to Switch) error {
	if err := db.advance(changes, to); err != nil {
		return err
	}
	for _, c := range changes {
		to.Changed(c.Key, c.Value)
	}
	return nil
}

// advance fills a second overlay, so that readers wait only for the two to be swapped.
func (db *DB) advance(changes []Change, to Switch) error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	if err := db.beforeCommit(); err != nil {
		return err
	}
	if err := db.writeToJournal(batch{changes: changes}); err != nil {
		return err
	}
	db.mu.Lock()
	next, number := db.overlay.Copy(), db.batch
	db.batch++
	db.mu.Unlock()
	for _, c := range changes {
		next.Set(c.Key, overlayEntry{value: c.Value, batch: number})
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.overlay = *next
	return db.announce(to)
}

func (db *DB) announce(to Switch) error {
	tx := db.begin(false)
	defer tx.finish()
	return tx.outcome(to.During(tx))
}

// Replace is Build for an index in use. Readers see the old state until the new one is whole.
// After a failure they go on seeing it, but its files are no index to trust, and only Replace or Close may follow.
func (db *DB) Replace(in Image, to Switch) error {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	// The old tree must have all that readers saw, to be compared with the new one.
	if err := db.checkpoint(func() error { return nil }); err != nil {
		return err
	}
	built, err := db.buildFrom(in, db.journal.end.file+1)
	if err != nil {
		return err
	}
	db.commitMu.Lock()
	db.journal.moveTo(built.state.applied)
	db.mu.Lock()
	old := db.tree
	db.tree = built
	db.generation++
	err = db.announce(to)
	db.mu.Unlock()
	db.commitMu.Unlock()
	db.spare.tree.reset(treeName, built.fileBytes)
	db.spare.noteTree(built)
	db.badTree.Store(false)
	db.badCopy.Store(false)
	db.noCopy = false
	return errors.Join(err, compareTrees(old, built, to.Changed), old.close())
}

// compareTrees visits the keys whose records differ, with their values in the second tree.
func compareTrees(old, built *tree, visit func(key string, value []byte)) (err error) {
	nextOld, stop := iter.Pull(old.records(&err))
	defer stop()
	was, more := nextOld()
	for now := range built.records(&err) {
		for ; more && was.Key < now.Key; was, more = nextOld() {
			visit(was.Key, nil)
		}
		if !more || was.Key != now.Key || !slices.Equal(was.Value, now.Value) {
			visit(now.Key, now.Value)
		}
		if more && was.Key == now.Key {
			was, more = nextOld()
		}
	}
	for ; more; was, more = nextOld() {
		visit(was.Key, nil)
	}
	return err
}

// records yields all records in order, and adds a failure to failed.
func (t *tree) records(failed *error) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		errEnough := errors.New("enough")
		err := t.read(func(r *treeReader) error {
			return r.eachBlock(t.state, func(b block) error {
				records, err := decodeRun(b.records)
				if slices.ContainsFunc(records, func(c Change) bool { return !yield(c) }) {
					return errEnough
				}
				return err
			})
		})
		if !errors.Is(err, errEnough) {
			*failed = errors.Join(*failed, err)
		}
	}
}
