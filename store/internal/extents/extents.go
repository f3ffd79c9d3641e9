// Package extents turns data into checksummed extents in segments, and back.
package extents

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"runtime"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"bczfs/bicrit"
	"bczfs/store/internal/cache"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// ErrUnreadable is wrapped by every failure to get an extent's contents.
var ErrUnreadable = errors.New("stored data is unreadable")

// Write appends an extent to a segment, which stays pinned, and returns its record.
func Write(to *segments.Set, stream segments.Stream, encoded *Encoded) (record.Extent, error) {
	extent := encoded.Extent
	extent.Checksum = xxh3.Hash(encoded.stored)
	var err error
	extent.Location, err = to.Append(stream, encoded.stored)
	return extent, err
}

// PartOf returns the record of an extent that is part of a raw one, where it lies.
func PartOf(whole *record.Extent, offset int64, part *Encoded) record.Extent {
	extent := part.Extent
	extent.Location = record.Location{Segment: whole.Segment, Offset: whole.Offset + offset}
	extent.Checksum, extent.Cost = xxh3.Hash(part.stored), whole.Share(offset, part.Length)
	return extent
}

// Timing sums real decodes, beside what the model predicted for the same extents.
type Timing struct {
	Bytes, PredictedNs, MeasuredNs int64
}

// Reader reads extents through a cache of its own.
type Reader struct {
	segments *segments.Set
	Cache    *cache.Cache

	mu      sync.Mutex
	timings map[record.PolicyID]Timing
}

// NewReader returns a reader for a known number of callers, which therefore never wait for memory.
func NewReader(from *segments.Set, cacheBytes int64) *Reader {
	return NewSharedReader(from, cacheBytes, math.MaxInt64)
}

// NewSharedReader returns a reader whose callers wait rather than take more than ceiling bytes, the cache included.
func NewSharedReader(from *segments.Set, cacheBytes, ceiling int64) *Reader {
	return &Reader{segments: from, Cache: cache.New(cacheBytes, ceiling), timings: map[record.PolicyID]Timing{}}
}

// Read fills into with a span's bytes. scan says that they will not be wanted again.
func (r *Reader) Read(span *catalog.Span, into []byte, scan bool) error {
	if span.In.Patch != nil {
		return r.ReadCopies(span.Known, copyOf(span), into, scan)
	}
	if scan && span.Length == span.In.Length && !r.Cache.Has(span.Extent) {
		r.Cache.CountMiss()
		return r.Decode(&span.In, into)
	}
	use := cache.Use{Bytes: span.Length, Scan: scan}
	entry, err := r.load(span.Extent, &span.In, use)
	if err != nil {
		return err
	}
	defer r.Cache.Release(entry, use)
	copy(into, entry.Data[span.Offset:span.Offset+span.Length])
	return nil
}

// Preload decodes into the cache the extents that a span needs. A failure is left for Read to report.
func (r *Reader) Preload(span *catalog.Span) {
	if span.In.Patch == nil {
		r.preload(span.Extent, &span.In)
		return
	}
	_ = r.EachNeeded(span.Known, copyOf(span), nil, func(extent *record.Extent, wanted []patch.Copy) error {
		if extent.Patch == nil {
			r.preload(wanted[0].Extent, extent)
		}
		return nil
	})
}

func (r *Reader) preload(id record.ExtentID, extent *record.Extent) {
	// One this large would push out the extent that is being read.
	if extent.Length > r.Cache.Stats().Capacity/2 || r.Cache.Has(id) {
		return
	}
	if entry, err := r.load(id, extent, cache.Use{}); err == nil {
		r.Cache.Release(entry, cache.Use{})
	}
}

func (r *Reader) load(id record.ExtentID, extent *record.Extent, use cache.Use) (*cache.Entry, error) {
	use.Scratch = int64(pool.Capacity(scratchBytes(extent)))
	return r.Cache.Get(id, extent.Length, use, func(into []byte) error { return r.Decode(extent, into) })
}

// Verify decodes an extent's own stored bytes, past the cache.
func (r *Reader) Verify(extent *record.Extent) error {
	if extent.Patch != nil {
		table := pool.Get(int(patch.TableBytes(extent.Patch)))
		defer pool.Put(table)
		return r.loadTable(extent, table)
	}
	decoded := pool.Get(int(extent.Length))
	defer pool.Put(decoded)
	return r.Decode(extent, decoded)
}

// Decode fills into with a whole extent that is no patch, past the cache.
func (r *Reader) Decode(extent *record.Extent, into []byte) error {
	if extent.Coding == record.Raw {
		return ReadStored(r.segments, extent, into)
	}
	stored := pool.Get(scratchBytes(extent))[:extent.Stored]
	defer pool.Put(stored)
	if err := ReadStored(r.segments, extent, stored); err != nil {
		return err
	}
	// Faulting in a new buffer is no part of the decode time.
	for i := 0; i < len(into); i += 4096 {
		into[i] = 0
	}
	elapsed, err := timeDecode(into, stored)
	if err != nil {
		return fmt.Errorf("%w: %s at byte %d: %w", ErrUnreadable, segments.Name(extent.Segment), extent.Offset, err)
	}
	if elapsed == 0 {
		return nil
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	sum := r.timings[extent.Policy]
	r.timings[extent.Policy] = Timing{sum.Bytes + extent.Length, sum.PredictedNs + extent.PredictedNs, sum.MeasuredNs + elapsed.Nanoseconds()}
	return nil
}

// scratchBytes is the buffer for an extent's stored bytes. Their sizes vary, and would each keep buffers of their own.
func scratchBytes(extent *record.Extent) int {
	if extent.Coding == record.Raw {
		return 0
	}
	return int(max(extent.Stored, min(extent.Length, 1<<20)))
}

// timeDecode leaves out time spent waiting for a core, and returns 0 if it cannot tell.
func timeDecode(into, stored []byte) (time.Duration, error) {
	// The thread's clock costs two system calls, and a short decode that lost its core stands out without it.
	if len(into) <= 128<<10 {
		start := time.Now()
		err := bicrit.Decode(into, stored)
		if elapsed := time.Since(start); elapsed < time.Millisecond {
			return elapsed, err
		}
		return 0, err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	start := ThreadTime()
	err := bicrit.Decode(into, stored)
	return ThreadTime() - start, err
}

// ThreadTime returns the processor time that the calling thread has used.
func ThreadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Every Linux has this clock.
	return time.Duration(now.Nano())
}

// Timings returns the decodes so far, by the policy that each extent was encoded under.
func (r *Reader) Timings() map[record.PolicyID]Timing {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.timings)
}
