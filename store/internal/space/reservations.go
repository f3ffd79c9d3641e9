package space

import (
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/segments"
)

// Reserved bytes are backed by blocks of the disk: spares for their data, and tails of the index's files for their records.
const (
	// The index is ready for the records of writes of a block each, which are one part in recordShare of their data.
	recordShare = 96
	// For smaller writes it is ready for an eighth more, within these.
	minRecordBytes, maxRecordBytes = 32 << 10, 1 << 20
	// blocksPerRecord is about how many bytes the index sets aside for a byte of records.
	blocksPerRecord = 4
	// One part in wasteShare is held for the unused ends of spares, and for lending to the index.
	wasteShare = 64
	// rewriteBytes is held for writing over what has used its reservation, until the old bytes are freed.
	rewriteBytes = 1 << 20
	// bucketSegments is as much as is held for a store in a bucket, whose data only passes through the disk.
	bucketSegments = 4
)

// Reservations holds blocks of the disk for the ranges that the index says are reserved.
type Reservations struct {
	Committer
	Catalog  *catalog.Catalog
	Segments *segments.Set

	// mu is held while spares are made, used or given up.
	mu sync.Mutex
	// usedBeforeLoan is what the disk held when spares last made way for the index.
	usedBeforeLoan int64
	// exist is false only if nothing is reserved, which spares such a store all the rest.
	exist atomic.Bool
	// granting is being reserved, and is not all in the index yet.
	granting atomic.Int64
}

func (r *Reservations) total() (bytes int64, err error) {
	counters, err := r.Catalog.Counters()
	return counters.Reserved, err
}

// Lacking counts the bytes within [from, to) of a file that have no reservation.
func (r *Reservations) Lacking(ino uint64, from, to int64) (bytes int64, err error) {
	const recordsPerStep = 256
	for from < to && err == nil {
		err = r.Catalog.ViewNode(ino, func(tx *catalog.Tx, file *catalog.Node) error {
			end := tx.Reservations().StepEnd(file, from, to, recordsPerStep)
			bytes, from = bytes+end-from-tx.Reservations().BytesIn(file, from, end), end
			return nil
		})
	}
	return bytes, err
}

// spareSize keeps the files few, and small beside what is reserved.
func (r *Reservations) spareSize(reserved int64) int64 {
	return min(max(reserved/32, segments.MinBytes), r.Gauge.SegmentBytes)
}

// heldFor returns how many of some reserved bytes need blocks on the disk.
func (r *Reservations) heldFor(reserved int64) int64 {
	if r.Segments.HasRemote() {
		return min(reserved, bucketSegments*r.Gauge.SegmentBytes)
	}
	return reserved
}

// backing returns the bytes of spares that go with so many reserved ones.
func (r *Reservations) backing(reserved int64) int64 {
	if reserved = r.heldFor(reserved); reserved == 0 {
		return 0
	}
	// What dies in the open segment is freed only once that is full.
	return reserved + reserved/wasteShare + rewriteBytes + r.spareSize(reserved)
}

func (r *Reservations) recordBytes(reserved int64) int64 {
	if reserved = r.heldFor(reserved); reserved == 0 {
		return 0
	}
	return reserved/recordShare + min(max(reserved/8, minRecordBytes), maxRecordBytes)
}

// indexBytes returns about what the index sets aside for more reserved bytes.
func (r *Reservations) indexBytes(before, more int64) int64 {
	return blocksPerRecord * (r.recordBytes(before+more) - r.recordBytes(before))
}

// Grantable returns the most that Grant is sure to take out of so much room, beside the bytes that are reserved already.
func (r *Reservations) Grantable(reserved, room int64) (bytes int64) {
	// The step is for the file's own records, which come first.
	room += r.backing(reserved) - segments.SpareStep
	for bit := int64(1) << bits.Len64(uint64(max(room, 0))) >> 1; bit > 0; bit >>= 1 {
		if more := bytes + bit; r.backing(reserved+more) <= room-r.indexBytes(reserved, more) {
			bytes = more
		}
	}
	return bytes
}

// Unbacked returns the bytes that reservations have yet to take from the disk. It is negative if they have some to give back.
func (r *Reservations) Unbacked() int64 {
	if !r.exist.Load() {
		return 0
	}
	granting := r.granting.Load()
	reserved, err := r.total()
	if err != nil {
		return 0
	}
	return r.backing(granting+reserved) - r.Segments.SpareBytes()
}

// Grant takes the blocks for more reserved bytes, and then calls record to put them in the index. It takes none if it fails.
func (r *Reservations) Grant(bytes int64, record func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.exist.Store(true)
	before, err := r.total()
	held, want, each := r.Segments.SpareBytes(), r.backing(before+bytes), r.spareSize(before+bytes)
	if err == nil && want > held {
		err = r.takeSpares(bytes, want, each, r.indexBytes(before, bytes))
	}
	if err == nil {
		err = r.Index.Promise(r.recordBytes(before + bytes))
	}
	if err == nil {
		return record()
	}
	return errors.Join(err, r.Segments.HoldSpares(held, each), r.Index.Promise(r.recordBytes(before)))
}

// takeSpares fails unless the disk also has room for indexBytes.
func (r *Reservations) takeSpares(granting, want, each, indexBytes int64) error {
	// A hopeless request must not make writers think that the disk is full.
	if r.Gauge.Room(Writer)+max(r.Unbacked(), 0) < want-r.Segments.SpareBytes()+indexBytes {
		return ErrFull
	}
	r.granting.Store(granting)
	defer r.granting.Store(0)
	if r.Gauge.Forget(); r.Gauge.Room(Writer) < indexBytes {
		return ErrFull
	}
	defer r.Gauge.Forget()
	return r.Segments.HoldSpares(want, each)
}

// Settle gives back the blocks that reservations no longer need, and takes those that they lack, as far as there are any.
func (r *Reservations) Settle() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	reserved, err := r.total()
	if err != nil {
		return err
	}
	if !r.exist.Load() && reserved == 0 && r.Segments.SpareBytes() == 0 {
		return nil
	}
	r.exist.Store(true)
	want := r.backing(reserved)
	if reserved == 0 || r.Segments.SpareBytes() >= want+segments.SpareStep {
		// A crash must not bring back a reservation whose blocks have gone.
		err = r.Commit()
	}
	if reserved == 0 || !r.Gauge.Short() {
		r.Segments.RetireSpare()
	}
	if held := r.Segments.SpareBytes(); want > held {
		room := r.Gauge.Room(Collector) + max(r.Unbacked(), 0)
		want = min(want, held+max(room, 0)&^(segments.SpareStep-1))
	}
	err = errors.Join(err, r.Segments.HoldSpares(want, r.spareSize(reserved)), r.Index.Promise(r.recordBytes(reserved)))
	r.exist.Store(reserved > 0)
	if r.Gauge.Forget(); disk.IsFull(err) {
		return nil
	}
	return err
}

// LendToIndex reports whether the index has room for a write into reserved space, on a disk that sets no blocks aside. Spares make way for it.
func (r *Reservations) LendToIndex() bool {
	const loan = 2 * segments.SpareStep
	r.mu.Lock()
	defer r.mu.Unlock()
	switch now := r.Gauge.Measure(); {
	case now.Free >= loan/2:
		r.usedBeforeLoan = 0
	case now.Used < r.usedBeforeLoan-loan/2:
		// Blocks that are kept for root never show as free.
	case r.Backs(loan, loan):
		r.usedBeforeLoan = now.Used
		return r.Segments.HoldSpares(r.Segments.SpareBytes()-loan, 0) == nil
	default:
		return r.Index.CanGrow()
	}
	return true
}

// Backs reports whether the spares can take some bytes, of which so many are not reserved, and still all that is.
func (r *Reservations) Backs(bytes, unreserved int64) bool {
	held := r.Segments.SpareBytes()
	reserved, err := r.total()
	return err == nil && held >= bytes && (unreserved == 0 || held-unreserved >= reserved)
}

// Spend calls store, which appends to the Reserved stream, if Backs says that it may.
func (r *Reservations) Spend(bytes, unreserved int64, store func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.Backs(bytes, unreserved) {
		return ErrFull
	}
	return store()
}
