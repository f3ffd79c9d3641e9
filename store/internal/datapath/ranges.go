package datapath

import (
	"errors"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/refusal"
)

var errTooMany = errors.New("too much for one step")

// ReservationFate says what becomes of the reservations in a range that is made a hole.
type ReservationFate bool

const (
	KeepReserved ReservationFate = true
	DropReserved ReservationFate = false
)

// Erase makes [from, to) a hole, in steps from the end, and calls done inside each step with where it began.
// A full disk never refuses it.
func (w *Writer) Erase(ino uint64, from, to int64, fate ReservationFate, done func(tx *catalog.Tx, file *catalog.Node, from int64)) error {
	var doomed []catalog.Doomed
	var tooLong, unreserves bool
	var end int64
	step := func(limit int, forgotten bool) error {
		return w.Room.Shrink(catalog.Editing(ino, func(tx *catalog.Tx, file *catalog.Node) error {
			if file.IsFile() {
				end, unreserves = min(to, file.Size), fate == DropReserved && file.Reserved > 0
				if unreserves && tx.Reservations().StepEnd(file, from, to, limit) < to {
					return errTooMany
				}
				if tooLong = tx.StepEnd(ino, from, end, limit) < end; tooLong {
					return errTooMany
				}
				if !forgotten && !tx.IsKept(ino) {
					if doomed = tx.Fingerprints().DoomedBy(ino, from, end); len(doomed) > limit {
						return errTooMany
					}
				}
				if tx.Erase(file, from, end); unreserves {
					tx.Reservations().Unreserve(file, from, to)
				}
			}
			done(tx, file, from)
			return nil
		}))
	}
	err := step(w.Room.StepLimit(), false)
	if errors.Is(err, errTooMany) && unreserves {
		if err = w.EditReservations(ino, from, to, catalog.Reservations.Unreserve); err == nil {
			err = step(w.Room.StepLimit(), false)
		}
	}
	if errors.Is(err, errTooMany) && !tooLong {
		if err = w.forget(doomed); err == nil {
			err = step(w.Room.StepLimit(), true)
		}
	}
	if !errors.Is(err, errTooMany) {
		return err
	}
	middle := from + (end-from)/2
	if err := w.Erase(ino, middle, end, fate, done); err != nil {
		return err
	}
	return w.Erase(ino, from, middle, fate, done)
}

// forget deletes in steps the fingerprints of packs that are about to die. They lie all over the index.
func (w *Writer) forget(doomed []catalog.Doomed) (err error) {
	for len(doomed) > 0 && err == nil {
		some := doomed[:min(len(doomed), 2*w.Room.StepLimit())]
		doomed = doomed[len(some):]
		err = w.Room.Shrink(func(tx *catalog.Tx) error {
			for _, fingerprint := range some {
				tx.Fingerprints().Forget(fingerprint)
			}
			return nil
		})
	}
	return err
}

// Truncate sets a file's size, and calls finish in the same transaction.
func (w *Writer) Truncate(ino uint64, size int64, finish func(*catalog.Tx, *catalog.Node)) error {
	if err := checkRange(size, 0); err != nil {
		return err
	}
	var was int64
	var buffered, kept bool
	err := w.Catalog.ViewNode(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		end, bytes := w.Buffers.Size(ino)
		was, buffered, kept = max(file.Size, end), bytes > 0, bytes > 0 && tx.IsKept(ino)
		return file.CheckFile()
	})
	if err != nil {
		return err
	}
	// If a snapshot has the file, even shrinking it may be refused.
	if size >= was || kept {
		if err := w.Room.AdmitEdit(); err != nil {
			return err
		}
	}
	if buffered && !w.Buffers.HasBefore(ino, size) {
		// This needs no space, so it works on a full disk. No snapshot may come between it and the truncation.
		w.Instant.RLock()
		defer w.Instant.RUnlock()
		w.Buffers.Drop(ino)
		w.Catalog.Unpromise(ino)
	}
	if err := w.Flush(ino); err != nil {
		return err
	}
	// As on ext4, what is reserved past the end stays only if the file grows.
	fate := DropReserved
	if size > was {
		fate = KeepReserved
	}
	return w.Erase(ino, size, MaxFileBytes, fate, func(tx *catalog.Tx, file *catalog.Node, from int64) {
		if size > was {
			tx.HeedQuotas()
		}
		if file.Size = from; fate == DropReserved {
			file.GrantedEnd = min(file.GrantedEnd, from)
		}
		file.Touch(time.Now())
		if from == size {
			finish(tx, file)
		}
	})
}

func (w *Writer) Punch(ino uint64, offset, length int64) error {
	if offset < 0 || length < 0 {
		return refusal.ErrInvalid
	}
	if err := w.Flush(ino); err != nil {
		return err
	}
	offset = min(offset, MaxFileBytes)
	end := offset + min(length, MaxFileBytes)
	if err := w.Room.AdmitEdit(); err != nil && !w.cutsSlices(ino, offset, end) {
		return err
	}
	return w.Erase(ino, offset, end, DropReserved, func(_ *catalog.Tx, file *catalog.Node, _ int64) { file.Touch(time.Now()) })
}

// cutsSlices reports whether a hole would remove or shorten slices or reservations, rather than add one or change nothing.
func (w *Writer) cutsSlices(ino uint64, from, to int64) (cuts bool) {
	_ = w.Catalog.ViewNode(ino, func(tx *catalog.Tx, file *catalog.Node) error { // The punch itself meets any failure.
		for r := range tx.Reservations().Within(file, from, to) {
			if cuts = r.From >= from || r.To <= to; cuts {
				return nil
			}
		}
		for slice := range tx.Slices(ino, from, to) {
			cuts = slice.Start >= from || slice.End() <= to
			break
		}
		return nil
	})
	return cuts
}
