package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Whose rights an import or a clone has.
type (
	Caller  = acl.Caller
	IDMap   = acl.IDMap
	IDRange = acl.IDRange
)

// Sight is what a caller's mounts show of the store, as paths from its root. The zero value hides nothing.
type Sight struct {
	// Covered are the places that have something mounted on them. A copy does not go through those.
	Covered []string
	// Strict confines a copy to what is under the tops of the mounts, which are Readable, and some of them Writable.
	Strict             bool
	Readable, Writable []string
}

// copies is what a store's imports and clones share.
type copies struct {
	skipped atomic.Bool
	// challenges maps the names that Challenge has given out to their channels.
	challenges sync.Map
	// batches has an element for each batch of an import that is being stored.
	batches     chan struct{}
	makeBatches sync.Once
}

// Place is a path from a directory. It follows no symbolic link, and "" is the inode itself.
type Place struct {
	Dir  uint64
	Path string
}

// Copied is the outcome of an import or a clone.
type Copied struct {
	// Path is where a clone is. The store leaves it to its caller.
	Path string
	// Files counts the names that were made, but for directories, and Bytes the sizes of their files.
	Files, Bytes int64
	// Present counts those that an import found there already, and Stripped the inodes that did not get all their extended attributes.
	Present, Stripped int64
}

const challengePrefix = ".bczfs-challenge-"

// Challenge returns a name that Create always refuses, and a channel on which it then says in which directory.
// The kernel lets only those try who may write there, on a mount that is writable.
func (s *Store) Challenge() (name string, met <-chan uint64, end func()) {
	name, dirs := challengePrefix+rand.Text(), make(chan uint64, 1)
	s.copies.challenges.Store(name, dirs)
	return name, dirs, func() { s.copies.challenges.Delete(name) }
}

// checkChallenge fails with EALREADY if a name meets one.
func (s *Store) checkChallenge(dir uint64, name string) error {
	if !strings.HasPrefix(name, challengePrefix) {
		return nil
	}
	// A mount that has become writable again learns of that from this refusal.
	if err := s.room.Writable(); err != nil {
		return err
	}
	if dirs, found := s.copies.challenges.LoadAndDelete(name); found {
		dirs.(chan uint64) <- dir
	}
	return &Refusal{Errno: syscall.EALREADY}
}

// copier does for one caller what an import and a clone have in common.
type copier struct {
	*Store
	ctx     context.Context
	who     *Caller
	covered map[uint64]bool
	// The numbers from nextIno up to before endIno are the copier's own. It has taken takenInos so far.
	inoMu                      sync.Mutex
	nextIno, endIno, takenInos uint64
}

var (
	errDenied   = &Refusal{Errno: syscall.EACCES}
	errCovered  = refusal.New(syscall.EXDEV, "something is mounted there")
	errNoDevice = refusal.New(syscall.EPERM, "only root may make a device")
	errUnseen   = refusal.New(syscall.EPERM, "the daemon cannot see your mount of that place; run the command as root, or use cp -a")
)

// newCopier makes sure that the caller can see a source, unless that is 0, and may write to a target.
func (s *Store) newCopier(ctx context.Context, who *Caller, sight Sight, source, target uint64) (*copier, error) {
	c := &copier{Store: s, ctx: ctx, who: who}
	err := s.room.Writable()
	if err == nil && record.IsPast(target) {
		err = catalog.ErrPast
	}
	if err == nil && sight.Strict {
		err = errors.Join(c.checkUnder(source, sight.Readable), c.checkUnder(target, sight.Writable))
	}
	if err == nil {
		c.covered, err = c.inodesAt(sight.Covered)
	}
	return c, err
}

func (c *copier) inodesAt(paths []string) (map[uint64]bool, error) {
	inos := map[uint64]bool{}
	return inos, catalog.ViewEach(c.ctx, c.catalog, paths, func(tx *catalog.Tx, path string) {
		ino := Root
		for _, name := range namesIn(path) {
			if ino = lookup(tx, ino, name); ino == 0 {
				return
			}
		}
		inos[ino] = true
	})
}

func (c *copier) checkUnder(ino uint64, paths []string) error {
	tops, err := c.inodesAt(paths)
	under := ino == 0 || record.IsPast(ino) && (tops[Root] || tops[record.ControlDir] || tops[record.SnapshotsDir])
	if err == nil && !under {
		err = c.catalog.EachAbove(c.ctx, ino, func(above *catalog.Node) bool {
			under = tops[above.Ino]
			return !under
		})
	}
	if err == nil && !under {
		return errUnseen
	}
	return err
}

func namesIn(path string) []string {
	return slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
}

// step returns what a directory has under a name, or nil, if the caller may look.
func (c *copier) step(tx *catalog.Tx, dir *catalog.Node, name string) (*catalog.Node, error) {
	if _, err := catalog.LiveDir(dir); err != nil {
		return nil, err
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	if !c.who.May(tx, dir, acl.ToSearch) {
		return nil, errDenied
	}
	switch ino := lookup(tx, dir.Ino, name); {
	case ino == 0:
		return nil, nil
	case c.covered[ino]:
		return nil, errCovered
	default:
		return tx.Named(ino), tx.Err()
	}
}

// follow returns the inode at the end of some names.
func (c *copier) follow(tx *catalog.Tx, dir uint64, names []string) (node *catalog.Node, err error) {
	node = tx.Node(dir)
	for i := 0; i < len(names) && err == nil; i++ {
		node, err = c.step(tx, node, names[i])
	}
	if err == nil && node == nil {
		err = refusal.ErrNotFound
	}
	return node, err
}

// checkChange refuses a directory to which the caller may not add a name.
func (c *copier) checkChange(tx *catalog.Tx, dir *catalog.Node) error {
	switch _, err := catalog.LiveDir(dir); {
	case err != nil:
		return err
	case record.IsPast(dir.Ino):
		return catalog.ErrPast
	case !c.who.May(tx, dir, acl.ToChange):
		return errDenied
	}
	return nil
}

const (
	// crashGap is more than the numbers that a crash can have taken back after a file handle named them.
	crashGap = 1 << 15
	// A copier takes more numbers each time, between these.
	minInos, maxInos = 256, 1 << 13
)

// takeInos returns the first of so many numbers for new inodes. They are durably taken, so that no crash lets a file handle name another file.
func (c *copier) takeInos(count int) (first uint64, err error) {
	c.inoMu.Lock()
	defer c.inoMu.Unlock()
	if c.nextIno+uint64(count) > c.endIno {
		more := max(min(max(4*c.takenInos, minInos), maxInos), uint64(count))
		err = c.room.Update(func(tx *catalog.Tx) error {
			if !c.copies.skipped.Load() {
				tx.SkipInodeNumbers(crashGap)
			}
			first = tx.Counters().NextIno
			if tx.SkipInodeNumbers(more); first+more > record.MaxIno {
				return refusal.New(syscall.ENOSPC, "the store has used up its inode numbers; copy its files to a new one")
			}
			return nil
		})
		if err = cmp.Or(err, c.commit()); err != nil {
			return 0, err
		}
		c.copies.skipped.Store(true)
		c.nextIno, c.endIno, c.takenInos = first, first+more, c.takenInos+more
	}
	c.nextIno += uint64(count)
	return c.nextIno - uint64(count), nil
}

// makeNode makes an inode for the caller alone, with the group that it would get in a directory, and no name.
func (c *copier) makeNode(tx *catalog.Tx, ino uint64, dir *catalog.Node, kind uint32) *catalog.Node {
	now := time.Now()
	inode := record.Inode{Mode: kind | 0o600, UID: c.who.UID, GID: c.who.GID, Atime: now, Mtime: now, Ctime: now}
	if dir.Mode&syscall.S_ISGID != 0 {
		inode.GID = dir.GID
	}
	if kind == syscall.S_IFDIR {
		inode.Mode |= 0o100 | dir.Mode&syscall.S_ISGID
	}
	return tx.Revive(ino, inode)
}

// makeHidden makes an inode with no name, under the policy of the directory that it is meant for. It is retained once.
func (c *copier) makeHidden(meantFor uint64, kind uint32) (ino uint64, err error) {
	if ino, err = c.takeInos(1); err != nil {
		return 0, err
	}
	c.Retain(ino)
	c.orphans.Keeps(ino)
	err = c.room.Update(func(tx *catalog.Tx) error {
		dir, err := catalog.LiveDir(tx.Node(meantFor))
		if err == nil {
			c.makeNode(tx, ino, dir, kind).Policy, _ = tx.PolicyOf(dir)
		}
		return err
	})
	if err != nil {
		c.Release(ino, 1)
		return 0, err
	}
	return ino, nil
}

// enter waits for a restore that holds off any of the changes. leave must follow.
func (c *copier) enter(subjects []Subject) (leave func(), err error) {
	var passes []Pass
	leave = func() {
		for _, pass := range passes {
			pass.Leave()
		}
		passes = nil
	}
	for len(passes) < len(subjects) {
		intent := Intent{Subjects: [2]Subject{subjects[len(passes)]}}
		pass, held, err := c.Enter(intent)
		if err != nil {
			// A name that a restore has changed is refused once, for the kernel's sake.
			pass, held, err = c.Enter(intent)
		}
		if held == nil && err == nil {
			passes = append(passes, pass)
			continue
		}
		if leave(); err != nil {
			return nil, err
		}
		select {
		case <-held:
		case <-c.ctx.Done():
			return nil, c.ctx.Err()
		}
	}
	return leave, nil
}

// tell has the kernel forget what it knows of some names, their directories, and other inodes.
func (c *copier) tell(names []Subject, inos ...uint64) {
	for _, name := range names {
		inos = append(inos, name.Ino)
	}
	names = slices.DeleteFunc(names, func(subject Subject) bool { return subject.Name == "" })
	slices.Sort(inos)
	c.watcher.Restored(Restored{Names: names, Inodes: slices.Compact(inos), Copied: true})
}
