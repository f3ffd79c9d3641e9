package orphans

import (
	"context"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A clone is built out of sight, under a directory that has no name. If it is never finished, that is an orphan with entries.

// HasHidden reports whether there is such a tree.
func (r *Reaper) HasHidden() (found bool, err error) {
	err = r.Catalog.EachListed(record.OrphanTable, 256, func(inos []uint64) error {
		return catalog.ViewEach(context.Background(), r.Catalog, inos, func(tx *catalog.Tx, ino uint64) {
			node := tx.Node(ino)
			found = found || node != nil && node.IsDir() && node.Size > 0
		})
	})
	return found, err
}

// takeApart makes orphans of all under a directory, from the bottom up, so that no other directory is one while it has entries.
func (r *Reaper) takeApart(ctx context.Context, top uint64) error {
	type level struct{ dir, after uint64 }
	defer r.Task.Wake()
	for path := []level{{dir: top}}; len(path) > 0 && ctx.Err() == nil; r.Writes.Pacer.Background() {
		var at level
		var below uint64
		var empty bool
		limit := r.Writes.Room.StepLimit()
		err := r.Writes.Room.Shrink(catalog.Editing(path[len(path)-1].dir, func(tx *catalog.Tx, dir *catalog.Node) error {
			at = path[len(path)-1]
			entries, _ := tx.SomeEntries(at.dir, at.after, min(limit, 64))
			for _, entry := range entries {
				// Names may share a cookie.
				at.after = entry.Cookie - 1
				node := tx.Named(entry.Ino)
				if node == nil {
					break
				}
				if node.IsDir() && node.Size > 0 {
					below = node.Ino
					break
				}
				tx.Unlink(dir, entry.Name, tx.Edit(entry.Ino))
			}
			empty = len(entries) == 0
			return nil
		}))
		switch path[len(path)-1] = at; {
		case err != nil:
			return err
		case below != 0:
			path = append(path, level{dir: below})
		case empty:
			path = path[:len(path)-1]
		}
	}
	return ctx.Err()
}
