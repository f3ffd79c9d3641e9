package copying

import (
	"crypto/rand"
	"slices"
	"strings"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

const challengePrefix = ".bczfs-challenge-"

// Challenge returns a name that CheckChallenge always refuses, and a channel on which that says in which directory.
// The kernel lets only those try who may write there, on a mount that is writable.
func (s *Shared) Challenge() (name string, met <-chan uint64, end func()) {
	name, dirs := challengePrefix+rand.Text(), make(chan uint64, 1)
	s.challenges.Store(name, dirs)
	return name, dirs, func() { s.challenges.Delete(name) }
}

// CheckChallenge fails with EALREADY if a name meets one.
func (s *Shared) CheckChallenge(dir uint64, name string, keeper *room.Keeper) error {
	if !strings.HasPrefix(name, challengePrefix) {
		return nil
	}
	// A mount that has become writable again learns of that from this refusal.
	if err := keeper.Writable(); err != nil {
		return err
	}
	if dirs, found := s.challenges.LoadAndDelete(name); found {
		dirs.(chan uint64) <- dir
	}
	return &refusal.Error{Errno: syscall.EALREADY}
}

// Sight is what a caller's mounts show of the store, as paths from its root. The zero value hides nothing.
type Sight struct {
	// Covered are the places that have something mounted on them. A copy does not go through those.
	Covered []string
	// Strict confines a copy to what is under the tops of the mounts, which are Readable, and some of them Writable.
	Strict             bool
	Readable, Writable []string
}

func (c *copier) inodesAt(paths []string) (map[uint64]bool, error) {
	inos := map[uint64]bool{}
	return inos, catalog.ViewEach(c.ctx, c.Catalog, paths, func(tx *catalog.Tx, path string) {
		ino := uint64(record.RootIno)
		for _, name := range namesIn(path) {
			if ino = tx.Find(ino, name); ino == 0 {
				return
			}
		}
		inos[ino] = true
	})
}

func (c *copier) checkUnder(ino uint64, paths []string) error {
	tops, err := c.inodesAt(paths)
	under := ino == 0 || record.IsPast(ino) && (tops[record.RootIno] || tops[record.ControlDir] || tops[record.SnapshotsDir])
	if err == nil && !under {
		err = c.Catalog.EachAbove(c.ctx, ino, func(above *catalog.Node) bool {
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
	if err := catalog.CheckName(name); err != nil {
		return nil, err
	}
	if !c.who.May(tx, dir, acl.ToSearch) {
		return nil, errDenied
	}
	switch ino := tx.Find(dir.Ino, name); {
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
