package store

import (
	"context"
	"os"
	"syscall"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// ViewID names one snapshot for good. Its name may pass to another, and so may its number if DATA goes back to an earlier state.
type ViewID struct {
	Number uint32
	Time   time.Time
}

// View reads a snapshot as a tree of its own, whose inodes have the numbers that they had in the live one.
// It holds nothing, and works under Options.WriteBack too.
type View struct {
	store *Store
	id    record.SnapshotID
}

// FindView waits for a deletion that is under way. So any later one sees what the caller has done to make Options.MayDelete refuse.
func (s *Store) FindView(name string) (ViewID, error) {
	found, err := s.snapshots.FindSettled(name)
	return ViewID{uint32(found.ID), found.Time}, err
}

// View fails with ESTALE if the snapshot has gone.
func (s *Store) View(id ViewID) (View, error) {
	view := View{s, record.SnapshotID(id.Number)}
	return view, s.catalog.View(func(tx *catalog.Tx) error {
		if found := tx.Snapshots().ByID(view.id); found == nil || !found.Time.Equal(id.Time) {
			return catalog.ErrGone
		}
		return nil
	})
}

// Ino returns the number by which the methods of Store know one of the view's inodes.
func (v View) Ino(ino uint64) uint64 { return v.id.Ino(ino & record.MaxIno) }

func asLive(attr Attr) Attr {
	_, attr.Ino = record.SplitIno(attr.Ino)
	return attr
}

// Attr is Store.Attr. Incremental backups go by change times, so the root has its own too.
func (v View) Attr(ino uint64) (Attr, error) {
	attr, err := v.store.Attr(v.Ino(ino))
	if err == nil && attr.Ino == v.Ino(Root) {
		attr.Ctime, err = catalog.Read(v.store.catalog, func(tx *catalog.Tx) time.Time { return tx.RootChangeTime(v.id) })
	}
	return asLive(attr), err
}

// Lookup is Store.Lookup.
func (v View) Lookup(dir uint64, name string) (attr Attr, err error) {
	if err := catalog.CheckName(name); err != nil {
		return Attr{}, err
	}
	err = v.store.catalog.ViewNode(v.Ino(dir), func(tx *catalog.Tx, dir *catalog.Node) error {
		ino := tx.Lookup(dir.Ino, name)
		if ino == 0 {
			return refusal.ErrNotFound
		}
		if node := tx.Named(ino); node != nil {
			attr = v.store.attrOf(node)
		}
		return nil
	})
	return asLive(attr), err
}

// ReadDir is Store.ReadDir. The root is its own parent.
func (v View) ReadDir(dir, cookie uint64, limit int) ([]DirEntry, error) {
	entries, err := v.store.ReadDir(v.Ino(dir), cookie, limit)
	for i := range entries {
		if entries[i].Attr.Ino == record.SnapshotsDir {
			entries[i].Attr = Attr{Ino: Root, Mode: syscall.S_IFDIR}
		}
		entries[i].Attr = asLive(entries[i].Attr)
	}
	return entries, err
}

// Read is Store.Read.
func (v View) Read(ctx context.Context, ino uint64, offset int64, into []byte) (int, error) {
	return v.store.Read(ctx, v.Ino(ino), offset, into)
}

// mayDelete asks Options.MayDelete. It needs the snapshots' lock on restoring.
func (s *Store) mayDelete(name string) error {
	if s.options.MayDelete == nil {
		return nil
	}
	data, err := s.dir.OpenRaw(".", os.O_RDONLY|syscall.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer data.Close()
	if err := s.options.MayDelete(data, name); err != nil {
		return &Refusal{Errno: syscall.EBUSY, Reason: err}
	}
	return nil
}

// LabelName is a file that every DATA has, and that only its owner may open.
const LabelName = formatName

// OpenInData opens a file of DATA for reading, or "." for DATA itself, wherever that is by now.
func (s *Store) OpenInData(name string) (*os.File, error) { return s.dir.OpenRaw(name, os.O_RDONLY) }
