package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// A full bucket cannot take the state that would let deleted files go. So their objects go first, and until that state
// arrives a recovery names those files as lost. A segment also dies when its data is moved or replaced, and the bucket
// then has the only uploaded version. Only the bucket's own index can tell the two apart, so that is downloaded.

// pastName is the directory in DATA for those indexes.
const pastName = "remote.past"

// pastStates holds indexes of the bucket, by the number of their state, from when it is found full until the next state.
type pastStates struct {
	data    *os.File
	indexes []*index.DB
	records map[uint64]*catalog.Catalog
}

// path goes by DATA's descriptor, as all names in DATA do.
func (p *pastStates) path() string { return fmt.Sprintf("/proc/self/fd/%d/%s", p.data.Fd(), pastName) }

// drop also removes what a crash has left.
func (p *pastStates) drop(dir disk.Dir) (err error) {
	if _, statErr := dir.Stat(pastName); p.data == nil && statErr == nil {
		p.data, err = dir.OpenRaw(".", os.O_RDONLY)
	}
	for _, db := range p.indexes {
		err = errors.Join(err, db.Close())
	}
	if p.data != nil {
		err = errors.Join(err, os.RemoveAll(p.path()), p.data.Close())
	}
	*p = pastStates{}
	return err
}

func (s *sweeper) pastState(ctx context.Context, m manifest) (_ *catalog.Catalog, err error) {
	p := &s.past
	if records := p.records[m.state.seq]; records != nil {
		return records, nil
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("download the bucket's index, to learn what deleted files have left there: %w", errors.Join(err, p.drop(s.dir)))
		}
	}()
	if p.data == nil {
		p.records = map[uint64]*catalog.Catalog{}
		if p.data, err = s.dir.OpenRaw(".", os.O_RDONLY); err != nil {
			return nil, err
		}
	}
	path, options := fmt.Sprint(p.path(), "/", m.state.seq), s.indexOptions
	options.Key = s.config.Keys().Key()
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	if err := index.Build(disk.OS(path), options, s.incoming(ctx, s.client, m, m.state.changes.keys()).Image()); err != nil {
		return nil, err
	}
	options.ReadOnly, options.NeedsTidy = true, func() {}
	db, err := index.Open(disk.OS(path), options)
	if err != nil {
		return nil, err
	}
	p.indexes = append(p.indexes, db)
	p.records[m.state.seq], err = catalog.Open(db, func() {}, func(damage error) error { return damage })
	return p.records[m.state.seq], err
}

// onlyOfDeleted returns those of some dead segments' keys that a manifest's state needs for nothing but files that are deleted now.
func (s *sweeper) onlyOfDeleted(ctx context.Context, m manifest, keys []string) ([]string, error) {
	if len(keys) == 0 || m.state.seq == 0 {
		return keys, nil
	}
	past, err := s.pastState(ctx, m)
	if err != nil {
		return nil, err
	}
	needers, deleted := map[string][]uint64{}, map[uint64]bool{}
	for _, key := range keys {
		object, _ := parseSegmentKey(key)
		files := map[uint64]bool{}
		if err := past.FilesBeyond(ctx, object.Segment, 0, files, math.MaxInt); err != nil {
			return nil, err
		}
		needers[key] = slices.Collect(maps.Keys(files))
		maps.Copy(deleted, files)
	}
	if err := s.keepDeleted(ctx, past, deleted); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(keys, func(key string) bool {
		return slices.ContainsFunc(needers[key], func(ino uint64) bool { return !deleted[ino] })
	}), nil
}

// keepDeleted takes from a past state's files those that the store still has, and those whose name or path another file has taken.
func (s *sweeper) keepDeleted(ctx context.Context, past *catalog.Catalog, files map[uint64]bool) error {
	err := catalog.ViewEach(ctx, s.Catalog, slices.Collect(maps.Keys(files)), func(tx *catalog.Tx, ino uint64) {
		// What a snapshot had, earlier ones may still have.
		id, live := record.SplitIno(ino)
		has := func(other record.Snapshot) bool {
			return (id == record.Present || other.ID <= id) && tx.Node(other.ID.Ino(live)) != nil
		}
		if id == record.Present && tx.Node(ino) != nil || slices.ContainsFunc(tx.Snapshots().All(), has) {
			delete(files, ino)
		}
	})
	if err != nil {
		return err
	}
	tree, err := treeAbove(ctx, past, files)
	if err != nil {
		return err
	}
	// A past directory's names may now be in itself, wherever it has moved, or in one that has taken its place.
	heirs := map[uint64][]uint64{record.RootIno: {record.RootIno}}
	for dirs := []uint64{record.RootIno}; len(dirs) > 0 && err == nil; dirs = dirs[1:] {
		err = catalog.ViewEach(ctx, s.Catalog, tree[dirs[0]], func(tx *catalog.Tx, entry record.Entry) {
			var found []uint64
			for _, heir := range heirs[dirs[0]] {
				if ino := tx.Lookup(heir, entry.Name); ino != 0 && ino != entry.Ino {
					found = append(found, ino)
				}
			}
			if len(found) > 0 {
				delete(files, entry.Ino)
			}
			if _, isDir := tree[entry.Ino]; isDir {
				heirs[entry.Ino], dirs = append(found, entry.Ino), append(dirs, entry.Ino)
			}
		})
	}
	return err
}

// treeAbove returns by directory the entries that lead to some files. It leaves out those of snapshots.
func treeAbove(ctx context.Context, c *catalog.Catalog, files map[uint64]bool) (map[uint64][]record.Entry, error) {
	tree := map[uint64][]record.Entry{}
	for level := slices.Collect(maps.Keys(files)); len(level) > 0; {
		var above []uint64
		err := catalog.ViewEach(ctx, c, level, func(tx *catalog.Tx, ino uint64) {
			node := tx.Node(ino)
			if node == nil || ino > record.MaxIno || ino == record.RootIno {
				return
			}
			for _, link := range node.Links {
				if _, isKnown := tree[link.Dir]; !isKnown {
					tree[link.Dir], above = nil, append(above, link.Dir)
				}
			}
		})
		if level = above; err != nil {
			return nil, err
		}
	}
	for dir := range tree {
		err := c.EachEntry(ctx, dir, func(_ *catalog.Tx, entry record.Entry) bool {
			if _, isAbove := tree[entry.Ino]; isAbove || files[entry.Ino] {
				tree[dir] = append(tree[dir], entry)
			}
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return tree, nil
}

func (s *sweeper) dropPast() {
	if err := s.past.drop(s.dir); err != nil {
		s.config.Log.Warn("could not remove a downloaded index", "error", err)
	}
}
