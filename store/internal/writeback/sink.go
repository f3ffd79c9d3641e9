package writeback

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
)

// Encoder turns batches into extents. Its Encode is the Sink of a store's Buffers.
type Encoder struct {
	Catalog      *catalog.Catalog
	Segments     *segments.Set
	Blobs        *blobs.Set
	Gauge        *space.Gauge
	Reservations *space.Reservations
	Collector    *collector.Collector
	Pacer        *pace.Pacer
	Log          *slog.Logger
}

// encodedBatch is buffered runs whose extents are in a segment, and not yet in the index.
type encodedBatch struct {
	*Encoder
	ino     uint64
	runs    []Run
	extents []record.Extent
}

func (e *Encoder) Encode(ino uint64, runs []Run, haste Haste) (Encoded, error) {
	batch := &encodedBatch{Encoder: e, ino: ino}
	err := batch.encode(runs, haste, false)
	if disk.IsFull(err) && haste != Early {
		// What earlier batches have replaced may make room for this one.
		_ = errors.Join(e.Collector.Run(context.Background(), collector.DeleteOnly), e.Reservations.Settle()) // The background logs.
		err = batch.encode(runs, haste, true)
	}
	if ignoreDeleted(err) != nil {
		return nil, err
	}
	return batch, nil
}

// encode holds nothing if it fails. refused says that the disk has been found full, whatever it reports: it may have a quota.
func (b *encodedBatch) encode(runs []Run, haste Haste, refused bool) error {
	var policy record.PolicyID
	var granted bool
	err := b.Catalog.ViewNode(b.ino, func(tx *catalog.Tx, file *catalog.Node) error {
		policy, _ = tx.PolicyOf(file)
		granted = file.GrantedEnd > 0
		return nil
	})
	if err != nil {
		return err
	}
	if granted && (refused || b.Gauge.Room(space.Writer) < 0) {
		// The batch before may be about to use the same reservation.
		if haste == Early {
			return space.ErrFull
		}
		if err = b.storeInSpares(runs, policy); !disk.IsFull(err) {
			return err
		}
	}
	b.runs = runs
	if b.extents, err = b.StoreRuns(runs, policy, haste != Leisurely); err != nil {
		b.Release()
	}
	return err
}

// storeInSpares cuts runs where a spare ends, so that none of its blocks go unused.
func (b *encodedBatch) storeInSpares(runs []Run, policy record.PolicyID) error {
	var total, unreserved int64
	for _, run := range runs {
		bytes, err := b.Reservations.Lacking(b.ino, run.Start, run.End())
		if err != nil {
			return err
		}
		total, unreserved = total+int64(len(run.Data)), unreserved+bytes
	}
	return b.Reservations.Spend(total, unreserved, func() error {
		for _, run := range runs {
			for len(run.Data) > 0 {
				part := Run{Start: run.Start, Data: run.Data[:min(int64(len(run.Data)), max(b.Segments.NextSpareBytes(), 1))]}
				extent, err := b.storeRun(segments.Reserved, part.Data, policy)
				if err != nil {
					b.Release()
					return err
				}
				b.runs, b.extents = append(b.runs, part), append(b.extents, extent)
				run = Run{Start: part.End(), Data: run.Data[len(part.Data):]}
			}
		}
		return nil
	})
}

func (b *encodedBatch) Place() error {
	return ignoreDeleted(b.Pacer.ApplyWrite(catalog.Editing(b.ino, func(tx *catalog.Tx, file *catalog.Node) error {
		for i, extent := range b.extents {
			if run := b.runs[i]; extent.Length > 0 {
				tx.Write(file, record.Slice{Start: run.Start, Length: extent.Length, Extent: tx.NewExtent(extent), Tag: record.Pending})
				tx.Reservations().Unreserve(file, run.Start, run.End())
			} else {
				// Zeros take no room, so what was reserved for them is still needed.
				tx.Erase(file, run.Start, run.End())
				file.Size = max(file.Size, run.End())
			}
		}
		return nil
	})))
}

func (b *encodedBatch) Release() {
	b.Unpin(b.extents)
	b.runs, b.extents = nil, nil
}

// Unpin says that the index now names what StoreRuns has returned, or never will.
func (e *Encoder) Unpin(stored []record.Extent) {
	for _, extent := range stored {
		if extent.Length > 0 {
			e.Segments.Unpin(extent.Location)
		}
	}
}

func ignoreDeleted(err error) error {
	if errors.Is(err, refusal.ErrNotFound) {
		return nil
	}
	return err
}

// StoreRuns returns the extents that it wrote, after an error too. That of a run of zeros is empty.
func (e *Encoder) StoreRuns(runs []Run, policy record.PolicyID, hurry bool) ([]record.Extent, error) {
	total := 0
	for _, run := range runs {
		total += len(run.Data)
	}
	if e.Gauge.Room(space.Flush) < int64(total) {
		return nil, space.ErrFull
	}
	stored := make([]record.Extent, len(runs))
	var taken atomic.Int64
	work := func() error {
		for i := taken.Add(1) - 1; i < int64(len(runs)); i = taken.Add(1) - 1 {
			extent, err := e.storeRun(segments.Fresh, runs[i].Data, policy)
			if err != nil {
				return err
			}
			stored[i] = extent
		}
		return nil
	}
	var helpers errgroup.Group
	for cores := min(runtime.NumCPU(), len(runs), total/minBytesPerCore); hurry && cores > 1; cores-- {
		helpers.Go(work)
	}
	return stored, errors.Join(work(), helpers.Wait())
}

// minBytesPerCore is the work that is worth waking another core for.
const minBytesPerCore = 64 << 10

func (e *Encoder) storeRun(stream segments.Stream, data []byte, policy record.PolicyID) (record.Extent, error) {
	if IsZero(data) {
		return record.Extent{}, nil
	}
	encoded := extents.Raw(data, policy)
	if e.Catalog.Policy(policy).Compresses() {
		var err error
		if encoded, err = extents.Greedy(data, policy); err != nil {
			e.Log.Warn("could not compress, and stored the data as it is", "error", err)
		}
	}
	defer encoded.Release()
	return extents.Write(e.Blobs, stream, &encoded)
}

// IsZero compares data with itself, shifted by a byte, which is as fast as memory.
func IsZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}
