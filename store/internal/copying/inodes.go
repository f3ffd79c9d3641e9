package copying

import (
	"cmp"
	"sync"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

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
		err = c.Room.Update(func(tx *catalog.Tx) error {
			if !c.skipped.Load() {
				tx.SkipInodeNumbers(crashGap)
			}
			first = tx.Counters().NextIno
			if tx.SkipInodeNumbers(more); first+more > record.MaxIno {
				return refusal.New(syscall.ENOSPC, "the store has used up its inode numbers; copy its files to a new one")
			}
			return nil
		})
		if err = cmp.Or(err, c.Room.Commit()); err != nil {
			return 0, err
		}
		c.skipped.Store(true)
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
	c.Orphans.Retain(ino)
	c.Orphans.Keeps(ino)
	err = c.Room.Update(func(tx *catalog.Tx) error {
		dir, err := catalog.LiveDir(tx.Node(meantFor))
		if err == nil {
			c.makeNode(tx, ino, dir, kind).Policy, _ = tx.PolicyOf(dir)
		}
		return err
	})
	if err != nil {
		c.Orphans.Release(ino, 1)
		return 0, err
	}
	return ino, nil
}

// inoSet takes a bit for each number of a run. It is safe for concurrent use.
type inoSet struct {
	mu   sync.Mutex
	bits map[uint64]uint64
}

func (s *inoSet) add(ino uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bits == nil {
		s.bits = map[uint64]uint64{}
	}
	s.bits[ino/64] |= 1 << (ino % 64)
}

func (s *inoSet) has(ino uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bits[ino/64]&(1<<(ino%64)) != 0
}
