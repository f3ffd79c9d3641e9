package blobs

import (
	"context"
	"errors"
	"iter"

	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// Remote is the Source that may have to wait for the network: a bucket, and what is cached of it.
type Remote interface {
	Source
	// Has reports whether Read would not have to wait.
	Has(at record.Location, length int64) bool
	// Await fetches a range, so that a Read of it is unlikely to wait. It holds no memory meanwhile.
	Await(ctx context.Context, at record.Location, length int64) error
	// Prefetch starts on the ranges that a reader needs next, after so many bytes in a row. It takes as many as suit that.
	Prefetch(streak int64, next iter.Seq2[record.Location, int64])
	// Parity returns the Source that works out, from the rest of an object, the bytes that Read gives wrong.
	Parity() Source
	// Trouble returns why requests are failing, or nil.
	Trouble() error
	// Vouch asks the bucket whether it still has a published segment.
	Vouch(ctx context.Context, id record.SegmentID) (bool, error)
}

// Remote returns nil while all bytes are in DATA.
func (s *Set) Remote() Remote { return s.places.Load().remote }

// IsNear reports whether an extent can be had without waiting for the network.
func (s *Set) IsNear(extent *record.Extent) bool {
	remote := s.Remote()
	return remote == nil || !s.Segments.IsAway(extent.Segment) || remote.Has(extent.Location, extent.Stored)
}

// InOutage reports whether a segment is only in a bucket that is failing.
func (s *Set) InOutage(id record.SegmentID) bool {
	remote := s.Remote()
	return remote != nil && s.Segments.IsAway(id) && remote.Trouble() != nil
}

// Vouch reports whether new data may come to depend on a segment. What is here of a published one says nothing of its object.
func (s *Set) Vouch(ctx context.Context, id record.SegmentID) (bool, error) {
	if remote := s.Remote(); remote != nil && s.Segments.IsPublished(id) {
		return remote.Vouch(ctx, id)
	}
	return true, nil
}

// maxAwaitedBytes is what a remote is sure to hold on to between a fetch and its read.
const maxAwaitedBytes = 4 << 20

// Await brings extents near, as many as are sure to stay so. Neighbours share a request.
func (s *Set) Await(ctx context.Context, extents ...*record.Extent) error {
	type run struct {
		record.Location
		length int64
	}
	var runs []run
	remote, left := s.Remote(), int64(maxAwaitedBytes)
	for _, extent := range extents {
		if remote == nil || left == 0 || s.IsNear(extent) {
			continue
		}
		length := min(extent.Stored, left)
		if n := len(runs) - 1; n >= 0 && runs[n].Segment == extent.Segment && runs[n].Offset+runs[n].length == extent.Offset {
			runs[n].length += length
		} else {
			runs = append(runs, run{extent.Location, length})
		}
		left -= length
	}
	for _, r := range runs {
		if err := remote.Await(ctx, r.Location, r.length); err != nil && s.Segments.IsAway(r.Segment) {
			return classify(err)
		}
	}
	return nil
}

// Impatient has ended, so a read under it takes only what is near.
var Impatient = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// Handy is an extent's stored bytes, to be had at once or not at all.
type Handy struct {
	set     *Set
	extent  *record.Extent
	fetched []byte
}

// Open is Set.Open.
func (h Handy) Open(stored, into []byte) ([]byte, error) {
	if h.fetched == nil {
		return h.set.Open(Impatient, h.extent, stored, into)
	}
	copy(stored, h.fetched)
	return h.set.open(h.extent, stored, into)
}

// WithHandy is for a caller that must not wait for the network while it holds what others need, such as an entry of a cache.
// If use fails because the bytes are far, the waiting is done here, and use is called again.
func (s *Set) WithHandy(ctx context.Context, extent *record.Extent, use func(Handy) error) error {
	handy := Handy{set: s, extent: extent}
	if err := use(handy); !errors.Is(err, context.Canceled) {
		return err
	}
	if err := s.Await(ctx, extent); err != nil {
		return err
	}
	if err := use(handy); !errors.Is(err, context.Canceled) {
		return err
	}
	// They have not stayed near, so they need memory, which one caller at a time may take. The last may have done the work.
	select {
	case s.oversized <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s.oversized }()
	if err := use(handy); !errors.Is(err, context.Canceled) {
		return err
	}
	handy.fetched = pool.Get(int(extent.Stored))
	defer pool.Put(handy.fetched)
	if err := s.Get(ctx, extent, handy.fetched); err != nil {
		return err
	}
	return use(handy)
}
