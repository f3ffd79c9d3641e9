package index

import (
	"errors"
	"fmt"
	"slices"

	"bczfs/store/internal/disk"
)

// Effort says how much waste Tidy leaves.
type Effort int

const (
	// Routine keeps the work in proportion to the changes made.
	Routine Effort = iota
	// Closing also folds a long journal into the copy.
	Closing
	// Thorough leaves next to no waste.
	Thorough
)

// allowance is waste that is not worth a rewrite: so many bytes plus a share of the records' size.
type allowance struct {
	bytes   int64
	percent int64
}

func (a allowance) of(live int64) int64 { return a.bytes + live*a.percent/100 }

var (
	journalAllowance = [...]allowance{Routine: {4 << 20, 100}, Closing: {64 << 10, 25}, Thorough: {4 << 10, 2}}
	treeAllowance    = [...]allowance{Routine: {2 << 20, 150}, Closing: {256 << 10, 100}, Thorough: {64 << 10, 15}}
)

// Tidy heals damage, rotates the copy and shrinks the tree, using at most room bytes of disk.
func (db *DB) Tidy(effort Effort, room int64) error {
	if err := db.Checkpoint(); err != nil || db.options.ReadOnly {
		return err
	}
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	live := db.tree.state.blockBytes
	treeBytes, err := db.tree.fileBytes()
	if err != nil {
		return err
	}
	journalBytes, copyBytes, err := db.backupBytes()
	if err != nil {
		return err
	}
	shrink := treeBytes > live+treeAllowance[effort].of(live) && room > 3*live
	waste := journalBytes + max(copyBytes-live, 0)
	if shrink || room > live && (db.badCopy.Load() || waste > journalAllowance[effort].of(live)) {
		if err := db.rotateCopy(); err != nil {
			return fmt.Errorf("copy the index: %w", err)
		}
	}
	if shrink {
		return db.replaceTree()
	}
	return nil
}

func (db *DB) backupBytes() (journalBytes, copyBytes int64, err error) {
	files, err := journalFiles(db.dir)
	if err != nil {
		return 0, 0, err
	}
	for _, file := range files {
		info, err := db.dir.Stat(journalName(file))
		if err != nil {
			return 0, 0, err
		}
		journalBytes += info.Size
	}
	info, err := db.dir.Stat(copyName)
	return journalBytes, info.Size, ignoreMissing(err)
}

// rotateCopy writes a new copy and deletes the journal files that it makes needless.
func (db *DB) rotateCopy() error {
	err := db.checkpoint(func() error {
		if db.journal.end.offset == 0 {
			return nil
		}
		// Only the last file may end in a torn frame.
		if err := db.journal.prepare(); err != nil {
			return err
		}
		return db.journal.startFile()
	})
	if err != nil {
		return err
	}
	if err := writeCopy(db.tree); err != nil {
		if errors.Is(err, ErrDamaged) {
			db.distrustTree(err)
		}
		return err
	}
	db.badCopy.Store(false)
	files, err := journalFiles(db.dir)
	for _, file := range files {
		if err == nil && file < db.tree.state.applied.file {
			err = db.dir.Remove(journalName(file))
		}
	}
	return err
}

func (db *DB) healTree() error {
	if !db.badTree.Load() {
		return nil
	}
	if err := db.replaceTree(); err != nil {
		return fmt.Errorf("rebuild the index: %w", err)
	}
	db.badTree.Store(false)
	return nil
}

// replaceTree swaps in a dense tree with the same records, built from the copy and the journal.
func (db *DB) replaceTree() error {
	old := db.tree
	built, err := buildTreeUpTo(db.dir, old.state.applied)
	if err != nil {
		if errors.Is(err, ErrDamaged) {
			db.badCopy.Store(true)
		}
		return err
	}
	db.mu.Lock()
	db.tree = built
	db.mu.Unlock()
	return errors.Join(old.close(), db.dir.Sync("."))
}

// treeBuilder fills a new tree in transactions of bounded size.
type treeBuilder struct {
	tree    *tree
	pending []change
	reached position
}

func (b *treeBuilder) add(changes []change, end position) error {
	b.pending, b.reached = append(b.pending, changes...), end
	if len(b.pending) < 1<<16 {
		return nil
	}
	return b.flush()
}

func (b *treeBuilder) flush() error {
	err := b.tree.apply(lastPerKey(b.pending), b.reached)
	b.pending = slices.Delete(b.pending, 0, len(b.pending))
	return err
}

// build makes a tree from what fill adds, and gives it the tree's name.
func build(dir disk.Dir, fill func(*treeBuilder) (position, error)) (*tree, error) {
	t, err := createTree(dir)
	if err != nil {
		return nil, err
	}
	builder := &treeBuilder{tree: t}
	end, err := fill(builder)
	if err == nil {
		builder.reached = end
		err = builder.flush()
	}
	if err == nil {
		err = dir.Rename(newTreeName, treeName)
	}
	if err != nil {
		return nil, t.abandon(err)
	}
	t.name = treeName
	return t, nil
}

// buildTree builds a tree of every commit.
func buildTree(dir disk.Dir, gap func(error) error) (*tree, error) {
	t, err := build(dir, func(b *treeBuilder) (position, error) {
		return replay{dir: dir, visit: b.add, gap: gap}.all()
	})
	if err != nil {
		return nil, err
	}
	if err := dir.Sync("."); err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

// buildTreeUpTo builds a tree of the commits before limit, while later ones are being written.
func buildTreeUpTo(dir disk.Dir, limit position) (*tree, error) {
	errReached := errors.New("reached the limit")
	return build(dir, func(b *treeBuilder) (position, error) {
		r := replay{dir: dir, visit: b.add, gap: func(lost error) error { return lost }}
		start, err := r.copy()
		if err != nil || start == limit {
			return limit, err
		}
		r.visit = func(changes []change, end position) error {
			if limit.before(end) {
				return errReached
			}
			if err := b.add(changes, end); err != nil || end != limit {
				return err
			}
			return errReached
		}
		_, err = r.from(start)
		switch {
		case err != nil && !errors.Is(err, errReached):
			return limit, err
		case limit.offset > 0 && b.reached != limit:
			return limit, fmt.Errorf("%w: %s ends too soon", ErrDamaged, journalName(limit.file))
		}
		return limit, nil
	})
}

// Sound waits for a verification in progress, heals the tree if it is damaged, and fails if it cannot.
func (db *DB) Sound() error {
	db.treeMu.Lock()
	defer db.treeMu.Unlock()
	return db.healTree()
}
