// Package blobs puts the stored bytes of extents into segments, and gets them back from wherever they are sound.
// Nothing above it knows of checksums or ciphers, nor of where a segment is.
package blobs

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

var (
	// ErrUnreadable is wrapped by every failure that says that an extent's contents are lost.
	ErrUnreadable = errors.New("stored data is unreadable")
	// ErrUnavailable is wrapped by a failure that says nothing of the bytes: they are in a bucket that cannot be used now.
	ErrUnavailable = errors.New("the bucket cannot be reached")
	// ErrAbsent is how a Source says that it has nothing of a segment.
	ErrAbsent = errors.New("the segment is not here")
)

// Source is a place where the bytes of segments may be. To add one, list it in Set.Attach.
type Source interface {
	// Read fills into, and need not check it. It looks at ctx only if it would have to wait for the network.
	Read(ctx context.Context, at record.Location, into []byte) error
	// Distrust is told of a range that could not be read or failed its check, and reports whether reading it again may help.
	Distrust(at record.Location, length int64) (again bool)
}

// Parity is the Source that works bytes out from the others in their segment.
type Parity interface {
	Source
	// Release drops a segment's parity, and calls free, which takes bytes out of the segment.
	Release(id record.SegmentID, free func() error) error
}

// Witness is told that an extent's bytes in its segment's file are bad. sound is the right ones from another source, or nil.
type Witness func(extent *record.Extent, sound []byte, cause error)

// Set is safe for concurrent use.
type Set struct {
	Segments *segments.Set
	// key is nil unless the store is encrypted.
	key     *seal.Key
	parity  Parity
	witness Witness
	places  atomic.Pointer[places]
	// frees counts the times that space was freed.
	frees atomic.Uint64
	// oversized is held while a blob that the remote cannot keep here is in memory.
	oversized chan struct{}
}

type places struct {
	// sources are asked in order, until one has the bytes sound.
	sources []Source
	remote  Remote
}

func New(set *segments.Set, key *seal.Key, parity Parity, witness Witness) *Set {
	s := &Set{Segments: set, key: key, parity: parity, witness: witness, oversized: make(chan struct{}, 1)}
	s.Attach(nil)
	return s
}

// Attach sets the sources: the segments' files, their parity, and then a remote and its parity, unless that is nil.
func (s *Set) Attach(remote Remote) {
	sources := []Source{files{s.Segments}, s.parity}
	if remote != nil {
		sources = append(sources, remote, remote.Parity())
	}
	s.places.Store(&places{sources, remote})
}

type files struct{ *segments.Set }

func (f files) Read(_ context.Context, at record.Location, into []byte) error {
	if f.IsAway(at.Segment) {
		return ErrAbsent
	}
	return f.Set.Read(at, into)
}

func (files) Distrust(record.Location, int64) bool { return false }

// ErrGivenUp is the loss of a block that a repair has dealt with.
var ErrGivenUp = fmt.Errorf("%w: a repair has given it up", ErrUnreadable)

// Get fills stored with the stored bytes of an extent or a unit, checked. Those of an extent have zeros for the blocks that are given up.
func (s *Set) Get(ctx context.Context, extent *record.Extent, stored []byte) error {
	if extent.Coding == record.LostBlock {
		return ErrGivenUp
	}
	if extent.Blocks != nil && extent.Blocks.Lost != 0 {
		return s.getRemains(ctx, extent, stored)
	}
	return s.read(ctx, extent, stored, func() error { return s.Check(extent, stored) })
}

// Open is Get for one unit, and returns what is to be decoded. That is in stored, unless the unit is sealed and into is not nil.
func (s *Set) Open(ctx context.Context, unit *record.Extent, stored, into []byte) (body []byte, err error) {
	if unit.Coding == record.LostBlock {
		return nil, ErrGivenUp
	}
	err = s.read(ctx, unit, stored, func() (err error) {
		body, err = s.open(unit, stored, into)
		return err
	})
	return body, err
}

// read fills stored from one source after another, until take has no complaint. That may change them.
func (s *Set) read(ctx context.Context, extent *record.Extent, stored []byte, take func() error) error {
	for {
		// The segment's file may come or go meanwhile.
		wasAway := s.Segments.IsAway(extent.Segment)
		if err := s.askSources(ctx, extent, stored, take); err == nil || s.Segments.IsAway(extent.Segment) == wasAway {
			return err
		}
	}
}

func (s *Set) getRemains(ctx context.Context, extent *record.Extent, stored []byte) error {
	clear(stored)
	for unit := range extent.Units(0, extent.Length) {
		if err := s.Get(ctx, &unit.Extent, within(extent, stored, unit)); err != nil && unit.Coding != record.LostBlock {
			return err
		}
	}
	return nil
}

func (s *Set) askSources(ctx context.Context, extent *record.Extent, stored []byte, take func() error) (err error) {
	places := s.places.Load()
	sources := places.sources
	ask := func(source Source, check func() error) error {
		if err := source.Read(ctx, extent.Location, stored); err != nil {
			return classify(err)
		}
		return check()
	}
	inFile, check := ask(sources[0], take), take
	if err = inFile; err == nil {
		return nil
	}
	// The witness needs the bytes as they are stored.
	if IsLoss(inFile) {
		check = func() error { return s.Check(extent, stored) }
	}
	for _, source := range sources[1:] {
		next := ask(source, check)
		if errors.Is(next, ErrUnreadable) && source.Distrust(extent.Location, extent.Stored) {
			next = ask(source, check)
		}
		// What parity makes of bytes that were bad before it was made is no news.
		if !errors.Is(next, ErrAbsent) && (source != s.parity || !IsLoss(next)) {
			err = next
		}
		// An object that is missing has no parity either.
		if !errors.Is(err, ErrUnreadable) && !errors.Is(err, ErrAbsent) || source == places.remote && disk.IsMissing(next) {
			break
		}
	}
	switch {
	case errors.Is(err, ErrAbsent):
		return fmt.Errorf("%w: %s: %w", ErrUnreadable, segments.Name(extent.Segment), err)
	case !IsLoss(inFile) || s.Segments.IsAway(extent.Segment):
	case err == nil:
		s.witness(extent, stored, inFile)
	case IsLoss(err):
		s.witness(extent, nil, inFile)
	}
	if err == nil && IsLoss(inFile) {
		return take()
	}
	return err
}

// IsLoss tells data that is lost from a failure that may pass.
func IsLoss(err error) bool { return errors.Is(err, ErrUnreadable) && disk.IsDamage(err) }

// classify marks a source's failure as damage, unless it says nothing of the bytes.
func classify(err error) error {
	if err == nil || errors.Is(err, ErrAbsent) || errors.Is(err, ErrUnavailable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrUnreadable, err)
}

// Verify is Get for a caller that has no use for the bytes.
func (s *Set) Verify(ctx context.Context, extent *record.Extent) error {
	stored := pool.Get(int(extent.Stored))
	defer pool.Put(stored)
	return s.Get(ctx, extent, stored)
}

// Move copies an extent's stored bytes to the open segment, which stays pinned.
func (s *Set) Move(ctx context.Context, extent *record.Extent) (record.Location, error) {
	stored := pool.Get(int(extent.Stored))
	defer pool.Put(stored)
	if err := s.Get(ctx, extent, stored); err != nil {
		return record.Location{}, err
	}
	return s.Segments.Append(segments.Settled, stored)
}

// Release calls free, which takes bytes out of a segment.
func (s *Set) Release(id record.SegmentID, free func() error) error {
	return s.parity.Release(id, free)
}

// NoteFreed tells Retry that bytes may have left a place that a reader has looked up.
func (s *Set) NoteFreed() { s.frees.Add(1) }

// Retry calls read, which looks extents up and reads them, again for as long as it fails while space is being freed under it.
func (s *Set) Retry(read func() error) error {
	for {
		frees := s.frees.Load()
		if err := read(); !errors.Is(err, ErrUnreadable) || s.frees.Load() == frees {
			return err
		}
	}
}
