package index

import (
	"slices"
	"sort"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

// sealedBlocks changes the blocks of an encrypted index. It edits their branches in memory, and writes each once at the end.
type sealedBlocks struct {
	*treeWriter
	top child
}

type child struct {
	upTo string
	pointer
	// children is nil for a block, and for a branch that has not been read.
	children []child
	changed  bool
}

func (w *treeWriter) sealedBlocks() *sealedBlocks {
	s := &sealedBlocks{treeWriter: w, top: child{upTo: lastKey, pointer: w.state.root.pointer}}
	if w.state.root.height == 0 {
		w.state.root.height, s.top.children = 1, []child{}
	}
	return s
}

// placeOf returns the first child that ends at or after a key, or the place after the last.
func (c *child) placeOf(key string) int {
	return sort.Search(len(c.children), func(i int) bool { return c.children[i].upTo >= key })
}

// pathTo returns the branches from the root down to the one that has, or would have, the block for a key.
func (s *sealedBlocks) pathTo(key string) (path []*child, err error) {
	for branch, height := &s.top, s.state.root.height; ; height-- {
		if err := s.load(branch, height); err != nil {
			return nil, err
		}
		if path = append(path, branch); height == blockHeight+1 {
			return path, nil
		}
		place := branch.placeOf(key)
		if place == len(branch.children) {
			return nil, errMissingBlock
		}
		branch = &branch.children[place]
	}
}

func (s *sealedBlocks) load(branch *child, height int) error {
	if branch.children != nil {
		return nil
	}
	children, err := s.children(height, branch.pointer)
	if err == nil {
		branch.children, err = decodeChildren(children)
	}
	return err
}

func decodeChildren(from changeReader) (children []child, err error) {
	for from.next() {
		children = append(children, child{upTo: string(from.key), pointer: readPointer(new(wire.NewReader(from.value)))})
	}
	return children, from.fields.Finish()
}

func (s *sealedBlocks) find(key string) (block, error) {
	path, err := s.pathTo(key)
	if err != nil {
		return block{}, err
	}
	branch := path[len(path)-1]
	place := branch.placeOf(key)
	if place == len(branch.children) {
		return block{}, errMissingBlock
	}
	s.touch()
	return s.openBlock(branch.children[place].upTo, branch.children[place].pointer)
}

func (s *sealedBlocks) put(upTo string, body []byte) (_ block, err error) {
	path, err := s.pathTo(upTo)
	if err != nil {
		return block{}, err
	}
	for _, branch := range path {
		branch.changed = true
	}
	branch := path[len(path)-1]
	place := branch.placeOf(upTo)
	if place == len(branch.children) || branch.children[place].upTo != upTo {
		branch.children = slices.Insert(branch.children, place, child{upTo: upTo})
	}
	at := &branch.children[place].pointer
	*at, err = s.write(blockHeight, at.number, body)
	return block{size: sealedSize(upTo, body)}, err
}

// remove is never asked for the last block, so the root stays.
func (s *sealedBlocks) remove(upTo string) error {
	path, err := s.pathTo(upTo)
	for height, isGone := blockHeight, true; height < len(path) && err == nil; height++ {
		branch := path[len(path)-1-height]
		if place := branch.placeOf(upTo); isGone {
			err = s.bucket.Delete(nodeKey(height, branch.children[place].number))
			branch.children = slices.Delete(branch.children, place, place+1)
		} else {
			below := &branch.children[place]
			below.upTo = below.children[len(below.children)-1].upTo
		}
		branch.changed, isGone = true, len(branch.children) == 0
	}
	return err
}

// write gives a node a number unless it has one.
func (s *sealedBlocks) write(height int, number uint64, contents []byte) (pointer, error) {
	if number == 0 {
		s.state.root.numbered++
		number = s.state.root.numbered
	}
	value, id := s.tree.key.Seal(nil, contents, []byte(nodeRole))
	return pointer{number, id}, s.bucket.Put(nodeKey(height, number), value)
}

func (s *sealedBlocks) finish() error {
	tops, err := s.flush(s.top, s.state.root.height)
	for len(tops) > 1 && err == nil {
		s.state.root.height++
		tops, err = s.flush(child{children: tops, changed: true}, s.state.root.height)
	}
	if err == nil {
		s.state.root.pointer = tops[0].pointer
	}
	return err
}

// A branch splits when it outgrows a block and has so many children.
const minChildrenToSplit = 8

// flush writes a branch that has changed, and returns those that take its place.
func (s *sealedBlocks) flush(branch child, height int) ([]child, error) {
	if !branch.changed {
		return []child{branch}, nil
	}
	var entries []Change
	for _, c := range branch.children {
		below, err := s.flush(c, height-1)
		if err != nil {
			return nil, err
		}
		for _, c := range below {
			var value wire.Writer
			c.appendTo(&value)
			entries = append(entries, Change{c.upTo, value})
		}
	}
	return s.writeBranch(nil, height, branch.number, entries)
}

func (s *sealedBlocks) writeBranch(written []child, height int, number uint64, entries []Change) (_ []child, err error) {
	contents := Encode(entries)
	if len(contents) > blockRecordBytes-seal.PieceOverhead && len(entries) >= minChildrenToSplit {
		if written, err = s.writeBranch(written, height, number, entries[:len(entries)/2]); err != nil {
			return nil, err
		}
		return s.writeBranch(written, height, 0, entries[len(entries)/2:])
	}
	at, err := s.write(height, number, contents)
	return append(written, child{upTo: entries[len(entries)-1].Key, pointer: at}), err
}
