package snapshots

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A restore is ordinary writing, in steps that each leave a sound tree. It goes down the snapshot, and
// gives each name its original inode wherever that can be had, so that programs keep their open files and
// a renamed directory is only renamed back. What is in the way is set aside, since it may be wanted
// under another name, and is deleted last. No one else may change what is being restored.
type restorer struct {
	*Keeper
	*comparison
	gate   *gate
	checks *dataChecks
	// numbersTaken counts the new inodes.
	numbersTaken int
	// madeRoom says that room for reservations has been looked for, and unreserved is the last file that got none.
	madeRoom   bool
	unreserved uint64
	// top is the live directory outside which no name may change, 0 until it is known.
	top uint64
	// path leads from the root to the name that is being restored.
	path []string
	// former is what that path led to in the snapshot that was taken before the restore, or nil.
	former *catalog.Node
	// placed maps the snapshot's inodes that have several names to the live ones that stand for them.
	placed map[uint64]uint64
	// surplus is to be deleted, and then unfinished are to get their permissions and times.
	surplus    []place
	unfinished []pair
	// subdirs holds the names of subdirectories, for the directories that one had to be taken from.
	subdirs map[uint64]map[uint64]string
	// lost has the paths of the files that the snapshot no longer has all the data of.
	lost []string
}

// place is a name in a live directory, and what had it.
type place struct {
	dir  uint64
	name string
	ino  uint64
}

// errInterfered reports a change that another program made to what was being restored.
var errInterfered = errors.New("another program removed or moved what was being restored; stop it, and restore again")

// errInTheWay reports a path that leads through something other than a directory. Nothing has been changed.
var errInTheWay = fmt.Errorf("is in the way; move it, or restore that path: %w", syscall.ENOTDIR)

var errKeptFull = errors.New("another program keeps adding to a directory that the snapshot does not have; stop it, and restore again")

// lossError ends a restore that has done all it can. The files that it names are as they were.
type lossError struct{ Paths []string }

// first returns as many paths as are worth naming.
func (e *lossError) first() []string { return e.Paths[:min(len(e.Paths), 10)] }

func (e *lossError) Error() string {
	var quoted []string
	for _, path := range e.first() {
		quoted = append(quoted, strconv.Quote(path))
	}
	return fmt.Sprintf("all is restored but what is damaged in the snapshot, which is left as it was (%d in all): %s; "+
		"look for those in another snapshot, and run bczfs fsck", len(e.Paths), strings.Join(quoted, ", "))
}

// findPath returns the inodes along a path in a snapshot, from its root on. It is short if the snapshot lacks the path.
func findPath(c *catalog.Catalog, id record.SnapshotID, path []string) (inos []uint64, err error) {
	inos = []uint64{id.Ino(record.RootIno)}
	err = c.ViewInSteps(context.Background(), func(tx *catalog.Tx) bool {
		for len(inos) <= len(path) && !tx.Spent() {
			next := tx.Lookup(inos[len(inos)-1], path[len(inos)-1])
			if next == 0 {
				return false
			}
			inos = append(inos, next)
		}
		return len(inos) <= len(path)
	})
	return inos, err
}

// restoreTree makes a path in the live tree what it is in a snapshot. inos is what findPath returned for it.
func (k *Keeper) restoreTree(ctx context.Context, g *gate, checks *dataChecks, path []string, inos []uint64) (err error) {
	id, _ := record.SplitIno(inos[0])
	r := &restorer{Keeper: k, gate: g, checks: checks, placed: map[uint64]uint64{}, subdirs: map[uint64]map[uint64]string{}}
	if r.comparison, err = compare(ctx, k.Catalog, id, record.Present); err != nil {
		return err
	}
	if saved := k.savedByRestore(); saved != record.Present {
		if r.former, err = catalog.Read(k.Catalog, func(tx *catalog.Tx) *catalog.Node { return tx.Node(saved.Ino(record.RootIno)) }); err != nil {
			return err
		}
	}
	if err = r.descend(path, inos); err == nil {
		err = r.finish()
	}
	if err != nil || len(r.lost) == 0 {
		return err
	}
	return &lossError{r.lost}
}

func (r *restorer) here() string { return "/" + strings.Join(r.path, "/") }

// descend uses the directories on the path that are there, whatever their past, and makes the others.
func (r *restorer) descend(path []string, inos []uint64) error {
	dir := uint64(record.RootIno)
	for i, name := range path {
		r.path = slices.Clone(path[:i+1])
		if err := r.followFormer(r.former, name); err != nil {
			return err
		}
		want, have, err := r.look(dir, name, inos[i+1])
		switch {
		case err != nil:
			return err
		case !want.IsDir():
			return r.restoreName(dir, name, want.Ino)
		case have != nil && have.IsDir():
			dir = have.Ino
		case have != nil && i < len(path)-1:
			return fmt.Errorf("%q %w", r.here(), errInTheWay)
		default:
			if dir, err = r.makeDir(dir, name, want); err != nil {
				return err
			}
			r.unfinished = append(r.unfinished, pair{a: want.Ino, b: dir})
		}
	}
	r.top = dir
	if err := r.bringQuotaBack(inos[len(path)], dir); err != nil {
		return err
	}
	return r.restoreDir(inos[len(path)], dir)
}

// look returns an inode of the snapshot, and the live one that has the name that it should have, or nil.
func (r *restorer) look(dir uint64, name string, wanted uint64) (want, have *catalog.Node, err error) {
	err = r.Catalog.View(func(tx *catalog.Tx) error {
		want, have = tx.Named(wanted), nodeOrNil(tx, tx.Lookup(dir, name))
		return r.ctx.Err()
	})
	return want, have, err
}

func (r *restorer) restoreDir(want, dir uint64) error {
	r.unfinished = append(r.unfinished, pair{a: want, b: dir})
	if err := r.shield(want, dir, false); err != nil {
		return err
	}
	// A directory that has been moved back may bring damage to names that had sound files.
	former, doubtedAbove := r.former, r.doubting
	r.doubting = former != nil && former.IsDir() && liveIno(former.Ino) != dir
	defer func() { r.doubting = doubtedAbove }()
	return r.eachPair(want, dir, func(next pair) error {
		if next.a == 0 {
			r.surplus = append(r.surplus, place{dir, next.name, next.b})
			return nil
		}
		r.path = append(r.path, next.name)
		defer func() { r.path = r.path[:len(r.path)-1] }()
		if err := r.followFormer(former, next.name); err != nil {
			return err
		}
		return r.restoreName(dir, next.name, next.a)
	})
}

func (r *restorer) restoreName(dir uint64, name string, wanted uint64) error {
	want, have, err := r.look(dir, name, wanted)
	if err != nil {
		return err
	}
	if target, filled := r.placed[wanted]; filled {
		if sound, err := r.isSound(want, have, target); err != nil {
			return err
		} else if !sound {
			return r.leave(dir, name, want, have, nil)
		}
		return r.name(dir, name, have, target)
	}
	original, onlyHere, err := r.original(want, have)
	if err != nil {
		return err
	}
	if !want.IsDir() {
		return r.restoreFile(dir, name, want, have, original, onlyHere)
	}
	var target uint64
	if original == nil {
		target, err = r.makeDir(dir, name, want)
	} else if target = original.Ino; have == nil || have.Ino != target {
		err = r.moveDir(wanted, target, dir, name)
	}
	if err != nil || r.same(wanted, target) {
		return err
	}
	return r.restoreDir(wanted, target)
}

// restoreFile is for anything but a directory.
func (r *restorer) restoreFile(dir uint64, name string, want, have, original *catalog.Node, onlyHere bool) error {
	var target uint64
	if original != nil {
		// One that nothing has open can keep its inode, for the sake of its other names.
		running, err := r.mayBeRunning(name, want, original)
		if err != nil {
			return err
		} else if !running || !onlyHere && !r.Orphans.IsHeld(original.Ino) {
			target = original.Ino
		}
	}
	switch sound, err := r.isSound(want, have, target); {
	case err != nil:
		return err
	case !sound:
		return r.leave(dir, name, want, have, original)
	}
	moving := target != 0 && (have == nil || have.Ino != target)
	if target == 0 {
		// A new file has no name until it is whole.
		var err error
		if target, err = r.makeUnnamed(want); err != nil {
			return err
		}
		defer r.Orphans.Release(target, 1)
	} else if original.Size != want.Size && r.Orphans.IsHeld(target) {
		r.gate.unsettled(r.here())
	}
	if err := r.fill(want, target, moving); err != nil {
		return err
	}
	if want.Names() > 1 {
		r.placed[want.Ino] = target
	}
	return r.name(dir, name, have, target)
}

// name gives an inode the name that have has, unless they are one.
func (r *restorer) name(dir uint64, name string, have *catalog.Node, ino uint64) error {
	if have != nil && have.Ino == ino {
		return nil
	}
	// Above the top, nothing may be set aside: no later run would look for it there.
	if have != nil && have.IsDir() && r.top == 0 {
		if err := r.remove(place{dir, name, have.Ino}); err != nil {
			return err
		}
	}
	return r.link(dir, name, func(tx *catalog.Tx) (*catalog.Node, error) { return tx.Edit(ino), nil })
}

// original returns the live inode with the number of one of the snapshot's, if it has the name
// already or another within what is being restored, and whether it has none elsewhere.
func (r *restorer) original(want, have *catalog.Node) (node *catalog.Node, onlyHere bool, err error) {
	var within uint32
	err = r.Catalog.View(func(tx *catalog.Tx) error {
		if node = tx.Node(liveIno(want.Ino)); node == nil {
			return nil
		}
		// A look at each name's place is needed only for what has moved, or has several.
		if have != nil && have.Ino == node.Ino && (node.Names() == 1 || r.top == 0) {
			within = 1
			return nil
		}
		for _, link := range node.Links {
			if r.top != 0 && tx.Within(tx.Node(link.Dir), r.top) {
				within += link.Count
			}
		}
		return nil
	})
	if err != nil || within == 0 {
		return nil, false, err
	}
	return node, within == node.Names(), nil
}

// finish deletes what the snapshot does not have.
func (r *restorer) finish() error {
	for _, extra := range r.surplus {
		if err := r.remove(extra); err != nil {
			return err
		}
	}
	for _, inode := range r.unfinished {
		if err := r.setMetadata(inode.a, inode.b); err != nil {
			return err
		}
	}
	return nil
}
