// Package extents turns data into the stored bytes of extents, and back.
package extents

import (
	"context"
	"fmt"
	"math"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/cache"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// Write appends an extent to a segment, which stays pinned, and returns its record.
func Write(to *blobs.Set, stream segments.Stream, encoded *Encoded) (record.Extent, error) {
	extent := encoded.Extent
	err := to.Put(stream, &extent, encoded.stored)
	return extent, err
}

// PartOf returns the record of an extent that is part of a raw one, where it lies.
func PartOf(whole *record.Extent, offset int64, part *Encoded) record.Extent {
	extent := part.Extent
	extent.Cost = whole.Share(offset, part.Length)
	blobs.Cut(whole, offset, &extent, part.stored)
	return extent
}

// Reader reads extents through a cache of its own. It looks at a context only if it has to wait for the network.
type Reader struct {
	blobs   *blobs.Set
	Cache   *cache.Cache
	timings timings
	// decodesParts is for users' reads. What is read to be stored again is decoded as it was when it was checked.
	decodesParts bool
}

// NewReader returns a reader for a known number of callers, which therefore never wait for memory.
func NewReader(from *blobs.Set, cacheBytes int64) *Reader {
	return &Reader{blobs: from, Cache: cache.New(cacheBytes, math.MaxInt64)}
}

// NewSharedReader returns a reader whose callers wait rather than take more than ceiling bytes, the cache included.
func NewSharedReader(from *blobs.Set, cacheBytes, ceiling int64) *Reader {
	return &Reader{blobs: from, Cache: cache.New(cacheBytes, ceiling), decodesParts: true}
}

// Read fills into with a span's bytes. scan says that they will not be wanted again.
func (r *Reader) Read(ctx context.Context, span *catalog.Span, into []byte, scan bool) error {
	if span.In.Patch != nil {
		return r.ReadCopies(ctx, span.Known, copyOf(span), into, scan)
	}
	d := r.begin(ctx, span.Extent, &span.In, scan)
	defer d.end()
	for unit := range span.In.Units(span.Offset, span.Length) {
		from, to := max(unit.Start, span.Offset), min(unit.Start+unit.Length, span.Offset+span.Length)
		if err := d.read(unit, from-unit.Start, into[from-span.Offset:to-span.Offset]); err != nil {
			return err
		}
	}
	return nil
}

// BringNear fetches what spans need from the network in few requests, which reading them one by one would not.
func (r *Reader) BringNear(ctx context.Context, spans []catalog.Span) error {
	if r.blobs.Remote() == nil {
		return nil
	}
	var needed []*record.Extent
	for i := range spans {
		span := &spans[i]
		for unit := range span.In.Units(span.Offset, span.Length) {
			if !r.Cache.Has(cache.KeyOf(span.Extent, unit.Index)) {
				needed = append(needed, &unit.Extent)
			}
		}
	}
	return r.blobs.Await(ctx, needed...)
}

// A read of up to one part in smallShare of a unit decodes it only as far as it needs.
const smallShare = 8

func (r *Reader) isSmall(extent *record.Extent, bytes int64) bool {
	return r.decodesParts && bytes*smallShare <= extent.Length
}

// useOf describes a read of some bytes of an extent, all before end.
func (r *Reader) useOf(extent *record.Extent, bytes, end int64, scan bool) cache.Use {
	use := cache.Use{Bytes: bytes, Scan: scan}
	if !scan && r.isSmall(extent, bytes) {
		use.Spare = extent.Length - end
	}
	return use
}

// Preload decodes into the cache the units that a span needs. A failure is left for Read to report.
func (r *Reader) Preload(ctx context.Context, span *catalog.Span) {
	if span.In.Patch == nil {
		r.preload(ctx, &span.In, copyOf(span))
		return
	}
	_ = r.EachNeeded(ctx, span.Known, copyOf(span), func(extent *record.Extent, wanted []patch.Copy) error {
		if extent.Patch == nil {
			r.preload(ctx, extent, wanted)
		}
		return nil
	})
}

func (r *Reader) preload(ctx context.Context, extent *record.Extent, wanted []patch.Copy) {
	d := r.begin(ctx, wanted[0].Extent, extent, true)
	defer d.end()
	for index, need := range needsOf(extent, wanted) {
		if need.bytes > 0 {
			d.preload(extent.Unit(index))
		}
	}
}

// Decode fills into with a whole extent that is no patch, past the cache.
func (r *Reader) Decode(ctx context.Context, extent *record.Extent, into []byte) error {
	d := r.begin(ctx, 0, extent, true)
	defer d.end()
	for unit := range extent.Units(0, extent.Length) {
		if err := d.fill(unit, into[unit.Start:][:unit.Length]); err != nil {
			return err
		}
	}
	return nil
}

// getter is blobs.Set.Open for one unit.
type getter func(stored, into []byte) ([]byte, error)

func (r *Reader) getter(ctx context.Context, extent *record.Extent) getter {
	return func(stored, into []byte) ([]byte, error) { return r.blobs.Open(ctx, extent, stored, into) }
}

// undecodable says where the stored bytes are that gave an error, if any did.
func undecodable(extent *record.Extent, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s at byte %d: %w", blobs.ErrUnreadable, segments.Name(extent.Segment), extent.Offset, err)
}

// scratchBytes is the buffer for an extent's stored bytes. Their sizes vary, and would each keep buffers of their own.
func scratchBytes(extent *record.Extent) int {
	if extent.Coding == record.Raw && !extent.IsSealed() {
		return 0
	}
	length := extent.Length
	if extent.Patch != nil {
		length = extent.Patch.ProgramBytes
	}
	return int(max(extent.Stored, min(length, 1<<20)))
}
