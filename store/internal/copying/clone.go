package copying

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/watch"
)

// CloneRequest says what CloneTree is to copy, and for whom.
type CloneRequest struct {
	From Place
	// Snapshot, unless empty, is the one that From's live path is taken from.
	Snapshot string
	// To must not exist. If it is a directory and Name is not empty, the copy goes into it under that.
	To     Place
	Name   string
	Caller acl.Caller
	Sight  Sight
}

// CloneTree copies a file or a tree as it is at one instant by sharing its extents, and keeps what cp -a would.
// The copy appears whole or not at all, and is durable on success. Copied.Path is its path from To.Dir.
// Snapshots and restores wait meanwhile.
func (s Parts) CloneTree(ctx context.Context, r CloneRequest) (Copied, error) {
	base, err := s.newCopier(ctx, &r.Caller, r.Sight, r.From.Dir, r.To.Dir)
	if err != nil {
		return Copied{}, err
	}
	c := &cloner{copier: base, links: links{inMemory: map[uint64]uint64{}}}
	// Writers are held up only for what they write after this.
	if r.Snapshot == "" && !record.IsPast(r.From.Dir) {
		s.Snapshots.Gather()
	}
	var at watch.Subject
	err = s.Snapshots.Cloning(ctx, func() (err error) {
		if at, err = c.findTarget(r); err == nil {
			err = c.cloneTo(at, r)
		}
		if errors.Is(err, syscall.ENOSPC) {
			return errNoRoom
		}
		return err
	})
	if err != nil {
		return Copied{}, err
	}
	c.tell([]watch.Subject{at})
	return c.Copied, s.Room.Commit()
}

// cloner builds a copy under a directory that has no name, and then moves it to its place in one transaction.
type cloner struct {
	*copier
	Copied
	// trail has the inodes that are being copied, each in the one before it.
	trail []*cloning
	links links
	// holder has the group that the destination gives to new inodes. As with cp, no directory of the copy has a say in that.
	holder uint64
	// spare has the numbers that the next step may use.
	spare, spareEnd uint64
	use             record.Use
	// meeting is the name of the entry in hand.
	meeting string
}

var (
	errTaken  = refusal.New(syscall.EEXIST, "the destination exists, and a clone replaces nothing; remove it, or name another")
	errNoRoom = refusal.New(syscall.ENOSPC, "no space is left for the clone's names and attributes, so nothing was made; free some on the disk that holds DATA")
)

func (c *cloner) findTarget(r CloneRequest) (at watch.Subject, err error) {
	err = c.Catalog.View(func(tx *catalog.Tx) error {
		names := namesIn(r.To.Path)
		if node, _ := c.follow(tx, r.To.Dir, names); node != nil && node.IsDir() && r.Name != "" {
			names = append(names, r.Name)
		}
		if len(names) == 0 {
			return errTaken
		}
		dir, err := c.follow(tx, r.To.Dir, names[:len(names)-1])
		if err != nil {
			return fmt.Errorf("the destination's directory: %w", err)
		}
		at, c.Path = watch.Subject{Ino: dir.Ino, Name: names[len(names)-1]}, path.Join(names...)
		return c.checkFree(tx, dir, at.Name)
	})
	return at, err
}

func (c *cloner) checkFree(tx *catalog.Tx, dir *catalog.Node, name string) error {
	if taken, err := c.step(tx, dir, name); err != nil {
		return err
	} else if taken != nil {
		return errTaken
	}
	return c.checkChange(tx, dir)
}

func (c *cloner) cloneTo(at watch.Subject, r CloneRequest) (err error) {
	holder, err := c.makeHidden(at.Ino, syscall.S_IFDIR)
	if err != nil {
		return err
	}
	c.holder = holder
	var top uint64
	defer func() {
		c.Orphans.Release(top, 1)
		// The background goes on with this for a caller that leaves.
		if c.Orphans.Release(holder, 1); err != nil {
			pace.Warn(c.Log, "delete an unfinished clone", c.Orphans.Reap(c.ctx))
		}
	}()
	build := func(from Place) (err error) {
		defer c.freeLinks()
		top, err = c.build(from, at.Ino)
		return err
	}
	switch {
	case r.Snapshot != "":
		snapshot, findErr := c.Snapshots.Find(r.Snapshot)
		if err = findErr; err == nil {
			err = build(Place{snapshot.ID.Ino(record.RootIno), c.Catalog.Path(r.From.Dir) + "/" + r.From.Path})
		}
	case record.IsPast(r.From.Dir), r.From.Dir == record.RootIno && slices.Index(namesIn(r.From.Path), record.ControlName) == 0 && c.showsSnapshots():
		err = build(r.From)
	default:
		err = c.Snapshots.WithInstant(c.ctx, func(id record.SnapshotID) error {
			for _, ino := range slices.Collect(maps.Keys(c.covered)) {
				c.covered[id.Ino(ino)] = true
			}
			return build(Place{id.Ino(r.From.Dir), r.From.Path})
		})
	}
	if err == nil {
		err = c.dropLedgers()
	}
	if err = cmp.Or(err, c.ctx.Err()); err != nil {
		return err
	}
	return c.Room.Update(func(tx *catalog.Tx) error {
		dir, node := tx.Edit(at.Ino), tx.Edit(top)
		if err := cmp.Or(tx.Err(), c.checkFree(tx, dir, at.Name)); err != nil {
			return err
		}
		if hidden := tx.Edit(holder); hidden != nil && node.IsDir() {
			tx.Unlink(hidden, hiddenName, node)
		}
		tx.Reconsider(node)
		return tx.AddName(dir, at.Name, node, time.Now())
	})
}

func (c *cloner) showsSnapshots() bool {
	ino, _ := catalog.Read(c.Catalog, func(tx *catalog.Tx) uint64 { return tx.Find(record.RootIno, record.ControlName) }) // What follows meets any failure.
	return ino == record.ControlDir
}

// hiddenName is the copy's in the holder. A copy of anything but a directory has no name at all until the end.
const hiddenName = "clone"
