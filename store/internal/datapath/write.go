// Package datapath takes a file's bytes down to extents, and brings them back.
//
// A write is admitted by room and copied into writeback, which later encodes it and adds its slices to the catalog.
// A read looks its slices up in the catalog, has extents decode them, and lays over them what writeback still holds.
package datapath

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
	"bczfs/store/internal/writeback"
)

// MaxFileBytes is the greatest size of a file.
const MaxFileBytes = 1 << 50

// checkRange refuses a range that no file can have.
func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return refusal.ErrInvalid
	case length > MaxFileBytes || offset > MaxFileBytes-length:
		return refusal.ErrTooLarge
	}
	return nil
}

// Writer is safe for concurrent use.
type Writer struct {
	Catalog *catalog.Catalog
	Room    *room.Keeper
	Pacer   *pace.Pacer
	Buffers *writeback.Buffers
	// LeavesTimes says that the caller keeps the times of files itself.
	LeavesTimes bool
	Log         *slog.Logger

	// Instant is held to take a snapshot, and shared by whoever changes the buffers.
	Instant sync.RWMutex
	Stamp   LastStamp
}

// Write buffers all of data or none. kind is room.Write or room.Accepted.
func (w *Writer) Write(ctx context.Context, kind room.Kind, ino uint64, offset int64, data []byte) error {
	if err := checkRange(offset, int64(len(data))); err != nil || len(data) == 0 {
		return err
	}
	defer w.Pacer.Pauses.EndWrite(ino, w.Pacer.Pauses.BeginWrite())
	request := room.Request{Kind: kind, Ino: ino, Offset: offset, Data: int64(len(data)), Records: room.NodeBytes}
	if err := w.Room.Admit(ctx, request); err != nil {
		return err
	}
	w.Instant.RLock()
	defer w.Instant.RUnlock()
	if err := w.Room.Promise(request); err != nil {
		return err
	}
	cell := w.Buffers.Cell(ino)
	if cell == 0 || !w.Stamp.covers(ino) {
		var err error
		if cell, err = w.stamp(ino, cell); err != nil {
			w.Catalog.Unpromise(ino)
			return err
		}
	}
	w.Buffers.Write(ino, offset, data, cell)
	w.Pacer.Commit.Wake()
	return nil
}

// stamp sets a file's times, and returns the size of its cells if that is not known.
func (w *Writer) stamp(ino uint64, cell int64) (int64, error) {
	// The store may have become read-only while the write waited for room, which it needs no more of.
	if err := w.Room.Writable(); err != nil {
		return 0, err
	}
	err := w.Pacer.ApplyWrite(catalog.Editing(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		if err := file.CheckFile(); err != nil {
			return err
		}
		if cell == 0 {
			policy, _ := tx.PolicyOf(file)
			cell = extents.CellBytes(w.Catalog.Policy(policy))
		}
		now := time.Now()
		if !w.LeavesTimes {
			file.Touch(now)
		}
		w.Stamp.set(ino, now)
		return nil
	}))
	return cell, err
}
