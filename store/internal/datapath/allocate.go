package datapath

import (
	"cmp"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// AllocateMode says what Allocate does besides reserving.
type AllocateMode struct {
	// KeepSize leaves a file that ends before the range does as long as it is.
	KeepSize bool
	// Zero makes the range a hole.
	Zero bool
}

// Allocate reserves the room to write a range of a file.
// Data that is there already counts for nothing, since new bytes never go where the old ones are.
func (w *Writer) Allocate(ino uint64, offset, length int64, mode AllocateMode) error {
	if err := checkRange(offset, length); err != nil {
		return err
	}
	// Writes from before must not use up the reservation.
	if err := w.Flush(ino); err != nil || length == 0 {
		return err
	}
	if record.IsPast(ino) {
		return catalog.ErrPast
	}
	end := offset + length
	lacking, err := w.Room.Reservations.Lacking(ino, offset, end)
	if err == nil {
		err = w.Room.AdmitEdit()
	}
	if err == nil {
		defer w.Catalog.Unpromise(ino)
		err = w.promise(ino, end)
	}
	if err == nil && lacking > 0 {
		err = w.Room.Reserve(lacking, func() error { return w.EditReservations(ino, offset, end, catalog.Reservations.Reserve) })
	}
	if err == nil && mode.Zero {
		err = w.Erase(ino, offset, end, KeepReserved, func(_ *catalog.Tx, file *catalog.Node, _ int64) { file.Touch(time.Now()) })
	}
	if err != nil {
		return err
	}
	return w.Pacer.Apply(catalog.Editing(ino, func(_ *catalog.Tx, file *catalog.Node) error {
		if file.Ctime = time.Now(); end > file.Size && !mode.KeepSize {
			file.Size, file.Mtime = end, file.Ctime
		}
		return nil
	}))
}

// promise has the quotas admit all of a reservation before its first step. With it, a file is charged as far as any has reached.
func (w *Writer) promise(ino uint64, end int64) error {
	err := w.Catalog.ViewNode(ino, func(_ *catalog.Tx, file *catalog.Node) error {
		end = max(end, file.GrantedEnd)
		return nil
	})
	if err != nil {
		return err
	}
	return cmp.Or(w.Catalog.CheckSizes(ino, end), w.Catalog.Promise(ino, end, true))
}

// EditReservations calls edit with the parts of [from, to) in turn, each in a transaction of its own.
func (w *Writer) EditReservations(ino uint64, from, to int64, edit func(table catalog.Reservations, file *catalog.Node, from, to int64)) (err error) {
	for from < to && err == nil {
		limit := w.Room.StepLimit()
		err = w.Pacer.Apply(catalog.Editing(ino, func(tx *catalog.Tx, file *catalog.Node) error {
			end := tx.Reservations().StepEnd(file, from, to, limit)
			edit(tx.Reservations(), file, from, end)
			from = end
			return nil
		}))
	}
	return err
}
