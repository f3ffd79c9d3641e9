package index

import (
	"errors"
	"slices"

	"bczfs/store/internal/disk"
)

// Losses is what a salvage has had to do without.
type Losses struct {
	Causes []error
	// HasGap says that commits are lost. The index is then as it was before the first of them.
	HasGap bool
	// Later has the records that were written after that, as far as they can be read, with nil for a deletion.
	Later map[string][]byte
	// Mixed says that the index has some changes from after the gap all the same, since there was no copy to go back to.
	Mixed bool
	// Holes are the ranges of keys that the copy has lost. A record there is right, but any may be missing.
	Holes []Hole
}

// Hole is the keys between two others.
type Hole struct{ After, Before string }

// MayLack reports whether a hole has any of the keys from one up to another.
func (l *Losses) MayLack(from, to string) bool {
	return slices.ContainsFunc(l.Holes, func(h Hole) bool { return h.After < to && from < h.Before })
}

func (l *Losses) add(cause error) { l.Causes = appendNew(l.Causes, cause) }

func appendNew(list []error, err error) []error {
	if slices.ContainsFunc(list, func(known error) bool { return known.Error() == err.Error() }) {
		return list
	}
	return append(list, err)
}

func (l *Losses) drop(changes []Change) {
	if l.Later == nil {
		l.Later = map[string][]byte{}
	}
	for _, c := range changes {
		l.Later[c.Key] = c.Value
	}
}

// Losses is empty unless the index was opened with Salvage.
func (db *DB) Losses() *Losses { return &db.losses }

func (db *DB) hasLosses() bool { return len(db.losses.Causes) > 0 }

// leaveHalfCheckpoint is for a tree that has some of the changes from after a gap. Only the copy leads to a state that existed.
func (db *DB) leaveHalfCheckpoint() error {
	if _, err := (replay{dir: db.dir, key: db.options.Key, visit: ignoreCommit}).copy(); err != nil {
		if db.losses.Mixed = isDamage(err); db.losses.Mixed {
			return nil
		}
		return err
	}
	var err error
	t := db.tree
	db.tree, db.logged, db.losses = nil, nil, Losses{}
	db.overlay.Clear()
	db.losses.drop(slices.Collect(t.records(&err)))
	if err := errors.Join(err, t.close()); err != nil {
		return err
	}
	return db.openFromCopy(t.state.reached)
}

// AcceptLosses follows the commit of a repair. Until then, every mount is refused and every salvage finds the same losses.
func (db *DB) AcceptLosses() error {
	if err := db.Checkpoint(); err != nil {
		return err
	}
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	if db.tree.name == treeName {
		return nil
	}
	if err := disk.Publish(db.dir, db.tree.name, treeName); err != nil {
		return err
	}
	db.tree.name = treeName
	db.spare.tree.resume(db.dir, treeName, db.tree.fileBytes)
	return nil
}
