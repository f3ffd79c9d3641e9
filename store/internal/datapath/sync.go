package datapath

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Flush makes sure that an inode is a regular file, and that the index has all its data.
func (w *Writer) Flush(ino uint64) error {
	if err := w.Catalog.ViewNode(ino, func(_ *catalog.Tx, node *catalog.Node) error { return node.CheckFile() }); err != nil {
		return err
	}
	return w.Buffers.Flush(ino)
}

// Sync makes a file's data, and every change to the index so far, durable.
func (w *Writer) Sync(ino uint64) error {
	err := w.Buffers.Flush(ino)
	if disk.IsFull(err) {
		// So an fsync straight after rm succeeds.
		w.Room.MakeRoom()
		err = w.Buffers.Flush(ino)
	}
	if err != nil {
		return err
	}
	return w.Room.Commit()
}

// SyncAll is Sync for all files. Deletions are committed even if data cannot be stored: they are what makes room.
func (w *Writer) SyncAll() error { return errors.Join(w.FlushTree(record.RootIno), w.Room.Commit()) }

// maxNamedFiles keeps an error readable. The log has them all.
const maxNamedFiles = 20

// SaveAll is SyncAll for the last time: what it cannot store is lost.
func (w *Writer) SaveAll() error {
	err := w.SyncAll()
	unsaved := w.Buffers.Files()
	if err == nil || len(unsaved) == 0 {
		return err
	}
	var names []string
	for _, ino := range unsaved {
		path := w.Catalog.Path(ino)
		w.Log.Error("a file has lost its last writes; write it again", "inode", ino, "path", path, "error", err)
		if len(names) < maxNamedFiles {
			names = append(names, fmt.Sprintf("%q", path))
		}
	}
	if more := len(unsaved) - len(names); more > 0 {
		names = append(names, fmt.Sprintf("and %d more in the log", more))
	}
	return fmt.Errorf("the last writes to %s are lost; make room and write them again: %w", strings.Join(names, ", "), err)
}

// FlushTree flushes all that might be under a directory. Data that has no room fails it only if that is there.
func (w *Writer) FlushTree(dir uint64) error {
	err := w.Buffers.FlushAll()
	if !disk.IsFull(err) {
		return err
	}
	for _, ino := range w.Buffers.Files() {
		if w.mayBeUnder(ino, dir) {
			if err := w.Buffers.Flush(ino); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *Writer) mayBeUnder(ino, dir uint64) (under bool) {
	var links []record.Link
	err := w.Catalog.ViewNode(ino, func(_ *catalog.Tx, file *catalog.Node) error {
		links = file.Links
		return nil
	})
	if errors.Is(err, refusal.ErrNotFound) {
		return false
	}
	for i := 0; i < len(links) && err == nil && !under; i++ {
		err = w.Catalog.EachAbove(context.Background(), links[i].Dir, func(above *catalog.Node) bool {
			under = above.Ino == dir
			return !under
		})
	}
	return under || err != nil
}
