package catalog

import (
	"iter"
	"slices"

	"bczfs/store/internal/record"
)

// Slices yields in order a file's slices that overlap [from, to). They are whole, except in a snapshot.
func (tx *Tx) Slices(ino uint64, from, to int64) iter.Seq[record.Slice] {
	if !record.IsPast(ino) {
		return tx.ownSlices(ino, from, to)
	}
	return func(yield func(record.Slice) bool) {
		for slice := range tx.readableSlices(ino, from, to) {
			if slice.Length > 0 && !yield(slice) {
				return
			}
		}
	}
}

// StepEnd returns how far from an offset a transaction may go that takes up to limit slices.
func (tx *Tx) StepEnd(ino uint64, from, to int64, limit int) int64 {
	all := tx.ownSlices(ino, from, to)
	if record.IsPast(ino) {
		all = tx.readableSlices(ino, from, to)
	}
	keeping := len(tx.catalog.snapshots.living) > 0
	for slice := range all {
		if limit <= 0 && slice.Start > from {
			return slice.Start
		}
		// Keeping a long slice takes records for each of its zones.
		if limit--; keeping {
			limit -= int(slice.Length / record.ZoneBytes)
		}
	}
	return to
}

func (tx *Tx) ownSlices(ino uint64, from, to int64) iter.Seq[record.Slice] {
	return func(yield func(record.Slice) bool) {
		if from >= to {
			return
		}
		prefix := record.NodeKey(ino).Part(record.SlicePart)
		for key, value := range tx.Scan(record.SliceKey(ino, from+1), prefix.End()) {
			slice, err := record.DecodeSlice(key[len(prefix):], value)
			if !tx.check(err, "a slice") || slice.Start >= to || !yield(slice) || slice.End() >= to {
				return
			}
		}
	}
}

// Clipped returns a file's slices cut to [from, to).
func (tx *Tx) Clipped(ino uint64, from, to int64) (clipped []record.Slice) {
	for slice := range tx.Slices(ino, from, to) {
		clipped = append(clipped, slice.Clip(from, to))
	}
	return clipped
}

// Punch makes [from, to) of an edited file a hole. Snapshots see that too, so it is for moving bytes: Erase deletes them.
func (tx *Tx) Punch(file *Node, from, to int64) {
	for _, slice := range slices.Collect(tx.Slices(file.Ino, from, to)) {
		tx.link(file, slice, -1)
		for _, kept := range []record.Slice{slice.Clip(slice.Start, from), slice.Clip(to, slice.End())} {
			if kept.Length > 0 {
				tx.link(file, kept, 1)
			}
		}
	}
}

// Place puts a slice in an edited file, over whatever is there. Snapshots see that too, so it is for the same bytes: Write changes them.
func (tx *Tx) Place(file *Node, slice record.Slice) {
	tx.Punch(file, slice.Start, min(slice.End(), file.Size))
	tx.link(file, slice, 1)
	file.Size = max(file.Size, slice.End())
}

// link adds a slice with its reference, or removes them if sign is -1.
func (tx *Tx) link(file *Node, slice record.Slice, sign int64) {
	if slice.IsLost() {
		tx.Fail(ErrLost)
	}
	extent := tx.editExtent(slice.Extent)
	if extent == nil {
		return
	}
	extent.References += sign
	file.noteLinked(slice)
	file.Usage.Add(slice.UsageIn(&extent.Extent), sign)
	sliceKey := record.SliceKey(file.Ino, slice.End())
	referenceKey := record.ReferenceKey(slice.Extent, file.Ino, slice.End())
	if sign > 0 {
		tx.Put(sliceKey, slice.Encode())
		tx.Put(referenceKey, nil)
		return
	}
	tx.Delete(sliceKey)
	tx.Delete(referenceKey)
	if extent.thinned = true; extent.References == 0 {
		tx.owed += tx.Fingerprints().costOfForgetting(slice.Extent)
	}
}

// Reference is a slice seen from its extent.
type Reference struct {
	Ino uint64
	record.Slice
}

// References returns up to limit of the slices that point into an extent.
func (tx *Tx) References(id record.ExtentID, limit int) (references []Reference) {
	prefix := record.ExtentKey(id).Part(record.ReferencePart)
	for key := range tx.Scan(prefix.String(), prefix.End()) {
		reference, ok := tx.reference(key[len(prefix):])
		if !ok || len(references) == limit {
			break
		}
		references = append(references, reference)
	}
	return references
}

// reference finds the slice that the rest of a reference's key names.
func (tx *Tx) reference(key string) (Reference, bool) {
	ino, end, _ := record.CutNumber(key)
	slice, err := record.DecodeSlice(end, tx.Get(record.NodeKey(ino).Part(record.SlicePart).Name(end)))
	return Reference{ino, slice}, tx.check(err, "an extent's reference")
}
