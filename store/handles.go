package store

import (
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
	"context"
)

// Retain keeps an inode from being deleted when it loses its last name, until Release or Close.
func (s *Store) Retain(ino uint64) { s.orphans.Retain(ino) }

// Retained reports whether an inode has calls of Retain that are not undone.
func (s *Store) Retained(ino uint64) bool { return s.orphans.IsHeld(ino) }

// Release undoes count calls of Retain.
func (s *Store) Release(ino, count uint64) {
	s.orphans.Release(ino, count)
	s.catalog.LetGo(ino)
}

// reapAtOnce is for a writer who needs room. The release of a file that was just deleted may still be on its way.
func (s *Store) reapAtOnce(ctx context.Context) error {
	if err := s.orphans.Reap(ctx); err != nil {
		return err
	}
	if s.orphans.AwaitsRelease() {
		s.watcher.CatchUp()
	}
	return s.orphans.Reap(ctx)
}

// Recall returns an inode that still has a name, or the directory that it is in, retained once.
func (s *Store) Recall(ino uint64, parent bool) (attr Attr, err error) {
	err = s.catalog.ViewNode(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		// An orphan may be half deleted. Any other inode cannot become one before it is retained.
		if node.Orphaned() || record.IsShadow(ino) {
			return refusal.ErrNotFound
		}
		if err := s.checkShown(ino); err != nil {
			return err
		}
		if parent {
			if node = tx.Named(node.Parent()); node == nil {
				return tx.Err()
			}
		}
		attr = s.attrOf(node)
		s.Retain(node.Ino)
		return nil
	})
	return attr, err
}

// SkipInodeNumbers leaves the next count numbers unused. A store gives a number out twice only if a crash lost its first inode.
func (s *Store) SkipInodeNumbers(count uint16) error {
	if err := s.room.AdmitRecords(room.NodeBytes); err != nil {
		return err
	}
	return s.room.Update(func(tx *catalog.Tx) error {
		tx.SkipInodeNumbers(uint64(count))
		return nil
	})
}
