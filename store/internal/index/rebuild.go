package index

import (
	"errors"
	"fmt"
	"sync"
)

// Sound waits for a verification in progress, heals the tree if it is damaged, and fails if it cannot.
func (db *DB) Sound() error {
	db.verifying.Wait()
	return db.healTree()
}

func (db *DB) healTree() error {
	if !db.badTree.Load() {
		return nil
	}
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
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
	lockTree := sync.OnceFunc(db.treeMu.Lock)
	built, err := db.build(func(b *treeBuilder) (Position, error) {
		start, err := replay{dir: db.dir, key: db.options.Key, visit: b.add}.copy()
		if err != nil {
			return start, err
		}
		// Only the part that the old tree has taken meanwhile holds up checkpoints.
		lockTree()
		return db.tree.state.applied, b.addJournal(start, db.tree.state.applied)
	})
	lockTree()
	defer db.treeMu.Unlock()
	if err != nil {
		if errors.Is(err, ErrDamaged) {
			db.badCopy.Store(true)
		}
		return err
	}
	old := db.tree
	db.mu.Lock()
	db.tree = built
	db.mu.Unlock()
	db.spare.tree.reset(treeName, built.fileBytes)
	db.spare.noteTree(built)
	return errors.Join(old.close(), db.dir.Sync("."))
}

// treeBuilder fills a new tree in transactions of bounded size.
type treeBuilder struct {
	tree                    *tree
	pending                 []Change
	reached                 Position
	pendingBytes, stepBytes int64
}

func (b *treeBuilder) add(changes []Change, end Position) error {
	b.pending, b.reached = append(b.pending, changes...), end
	for _, c := range changes {
		b.pendingBytes += recordOverhead + 2*int64(len(c.Key)+len(c.Value))
	}
	if b.pendingBytes < b.stepBytes {
		return nil
	}
	return b.flush()
}

func (b *treeBuilder) flush() error {
	changes := LastPerKey(b.pending)
	b.pending, b.pendingBytes = changes[:0], 0
	for {
		rest, err := b.tree.applySome(changes, b.stepBytes/pageSize, b.reached, true)
		if changes = rest; err != nil || len(rest) == 0 {
			return err
		}
	}
}

// build makes a tree from what fill adds, and gives it the tree's name. One that is salvaged with losses waits for AcceptLosses.
func (db *DB) build(fill func(*treeBuilder) (Position, error)) (*tree, error) {
	dir := db.dir
	t, err := createTree(dir, db.options.Key)
	if err != nil {
		return nil, err
	}
	t.configure(db.options)
	builder := &treeBuilder{tree: t, stepBytes: db.pagesPerStep() * pageSize}
	end, err := fill(builder)
	if err == nil {
		builder.reached = end
		err = builder.flush()
	}
	if err == nil && (db.tree != nil || !db.hasLosses()) {
		t.name, err = treeName, dir.Rename(newTreeName, treeName)
	}
	if err != nil {
		return nil, t.abandon(err)
	}
	return t, nil
}

// buildTree builds a tree of every commit.
func (db *DB) buildTree(known Position) (*tree, error) {
	t, err := db.build(func(b *treeBuilder) (Position, error) {
		return db.opening(b.add, known).all()
	})
	if err != nil {
		return nil, err
	}
	if err := db.dir.Sync("."); err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

// addJournal adds the commits from start to limit, while later ones are being written.
func (b *treeBuilder) addJournal(start, limit Position) error {
	if start == limit {
		return nil
	}
	errReached := errors.New("reached the limit")
	_, err := replay{dir: b.tree.dir, key: b.tree.key, visit: func(changes []Change, end Position) error {
		if limit.before(end) {
			return errReached
		}
		if err := b.add(changes, end); err != nil || end != limit {
			return err
		}
		return errReached
	}}.from(start)
	switch {
	case err != nil && !errors.Is(err, errReached):
		return err
	case b.reached != limit:
		return fmt.Errorf("%w: %s ends too soon", ErrDamaged, journalName(limit.file))
	}
	return nil
}
