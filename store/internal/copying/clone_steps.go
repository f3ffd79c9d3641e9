package copying

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

// cloning is an inode whose copy is not complete.
type cloning struct {
	name     string
	from, to uint64
	xattrs   []string
	// A file goes on at offset, and a directory with entries and then those after cookie.
	offset, size int64
	entries      []record.Entry
	cookie       uint64
	listed       bool
}

const (
	// inosPerStep is more than a step's records allow.
	inosPerStep    = 128
	entriesAtOnce  = 256
	cloneStepBytes = inosPerStep * room.NodeBytes
)

// build returns the top of the copy, retained once, also if it fails later on.
func (c *cloner) build(from Place, target uint64) (top uint64, err error) {
	for first := true; err == nil && (first || len(c.trail) > 0); first = false {
		if err = errors.Join(c.ctx.Err(), c.Room.AdmitRecords(cloneStepBytes)); err == nil && !c.hasSpares() {
			c.spare, err = c.takeInos(inosPerStep)
			c.spareEnd = c.spare + inosPerStep
		}
		if err != nil {
			return top, err
		}
		if first {
			top = c.spare
			c.Orphans.Retain(top)
			c.Orphans.Keeps(top)
		}
		err = c.Room.Update(func(tx *catalog.Tx) error {
			if first {
				return c.begin(tx, from)
			}
			return c.advance(tx)
		})
		if err != nil {
			return top, c.explain(err)
		}
		c.Pacer.Background()
		err = c.Catalog.CheckQuotas(target, c.use)
	}
	return top, err
}

// hasSpares reports whether there are numbers for a copy and a ledger.
func (c *cloner) hasSpares() bool { return c.spare+2 <= c.spareEnd }

// inOrderOfInodes sorts in place, so that neighbours in the index are read together, and become neighbours again.
func inOrderOfInodes(entries []record.Entry) {
	slices.SortFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Ino, b.Ino) })
}

// explain names the file that a step has failed at.
func (c *cloner) explain(err error) error {
	var names []string
	for _, above := range c.trail {
		names = append(names, above.name)
	}
	if at := path.Join(append(names, c.meeting)...); at != "" {
		return fmt.Errorf("%q in the source: %w", at, err)
	}
	return fmt.Errorf("the source: %w", err)
}

func (c *cloner) begin(tx *catalog.Tx, from Place) error {
	source, err := c.follow(tx, from.Dir, namesIn(from.Path))
	if err != nil {
		return err
	}
	if source.Ino == record.ControlDir || source.Ino == record.SnapshotsDir {
		return refusal.New(syscall.EINVAL, "it only leads to the snapshots; name one of them, or a path in it")
	}
	node, err := c.copyInode(tx, source)
	if err == nil && node.IsDir() {
		tx.Link(tx.Edit(c.holder), hiddenName, node)
	}
	c.count(node)
	return err
}

func (c *cloner) count(named *catalog.Node) {
	if c.use.Files++; named != nil && !named.IsDir() {
		c.Files++
	}
}

// advance does a step's work.
func (c *cloner) advance(tx *catalog.Tx) error {
	for len(c.trail) > 0 && c.hasSpares() && !tx.Spent() && tx.Err() == nil {
		switch last := c.trail[len(c.trail)-1]; {
		case len(last.xattrs) > 0:
			// Each may be large.
			if c.copyXattrs(tx, last) {
				return nil
			}
		case last.offset < last.size:
			c.copyData(tx, last)
		case len(last.entries) > 0:
			if err := c.copyEntry(tx, last); err != nil {
				return err
			}
		case !last.listed:
			last.entries, last.cookie = tx.SomeEntries(last.from, last.cookie, entriesAtOnce)
			last.listed = last.cookie == 0
			inOrderOfInodes(last.entries)
		default:
			c.trail = c.trail[:len(c.trail)-1]
		}
	}
	return nil
}

func (c *cloner) copyEntry(tx *catalog.Tx, in *cloning) (err error) {
	entry, dir := in.entries[0], tx.Edit(in.to)
	in.entries, c.meeting = in.entries[1:], entry.Name
	source := tx.Named(entry.Ino)
	if source == nil {
		return tx.Err()
	}
	var node *catalog.Node
	switch known := c.copyOf(tx, source); {
	case c.covered[entry.Ino]:
		err = errCovered
	case known != 0:
		node = tx.Edit(known)
	default:
		node, err = c.copyInode(tx, source)
	}
	if err = cmp.Or(tx.Err(), err); err != nil {
		return err
	}
	tx.Link(dir, entry.Name, node)
	c.noteName(tx, source, node)
	c.count(node)
	c.meeting = ""
	return nil
}

// copyInode makes the copy, and puts what it still lacks on the trail.
func (c *cloner) copyInode(tx *catalog.Tx, source *catalog.Node) (*catalog.Node, error) {
	holder := tx.Named(c.holder)
	switch {
	case holder == nil:
		return nil, tx.Err()
	case source.IsDir() && source.Size > 0 && !c.who.May(tx, source, acl.ToSearch), (source.IsDir() || source.IsFile()) && !c.who.May(tx, source, acl.ToRead):
		return nil, errDenied
	case !c.who.MayMake(source.Mode, source.Device):
		return nil, errNoDevice
	}
	node := c.makeNode(tx, c.spare, holder, source.Type())
	c.spare++
	c.who.Give(&node.Inode, source.UID, source.GID, source.Mode)
	node.Atime, node.Mtime, node.Target, node.Device, node.Policy = source.Atime, source.Mtime, source.Target, source.Device, source.Policy
	rest := &cloning{name: c.meeting, from: source.Ino, to: node.Ino, listed: !source.IsDir() || source.Size == 0}
	names := tx.Xattrs().Names(source)
	if rest.xattrs = slices.DeleteFunc(names, func(name string) bool { return !c.who.MaySet(&node.Inode, name) }); len(rest.xattrs) < len(names) {
		c.Stripped++
	}
	if source.IsFile() {
		rest.size = source.Size
		c.Bytes += min(source.Size, math.MaxInt64-c.Bytes)
		c.use.Bytes = c.Bytes
	}
	c.trail = append(c.trail, rest)
	return node, nil
}

// copyXattrs reports whether it has done a step's work.
func (c *cloner) copyXattrs(tx *catalog.Tx, of *cloning) (spent bool) {
	source, node, bytes := tx.Named(of.from), tx.Edit(of.to), 0
	for ; tx.Err() == nil && len(of.xattrs) > 0 && bytes < room.NodeBytes; of.xattrs = of.xattrs[1:] {
		value := tx.Xattrs().Value(source, of.xattrs[0])
		tx.Xattrs().Set(node, of.xattrs[0], value)
		bytes += len(value)
	}
	return bytes >= room.NodeBytes
}

func (c *cloner) copyData(tx *catalog.Tx, of *cloning) {
	file, end := tx.Edit(of.to), tx.StepEnd(of.from, of.offset, of.size, room.SlicesPerStep/2)
	if file == nil {
		return
	}
	for _, slice := range tx.Clipped(of.from, of.offset, end) {
		tx.WriteClone(file, of.from, slice)
	}
	of.offset, file.Size = end, end
}
