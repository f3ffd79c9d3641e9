package store

import (
	"context"
	"errors"
	"syscall"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// ReadContext is Read, but stops waiting for the bucket when ctx ends. A download that has begun goes on.
// It uses ctx only if it may have to wait, and starts no download if that has ended by then.
func (s *Store) ReadContext(ctx context.Context, ino uint64, offset int64, into []byte) (int, error) {
	if s.replica.Load() == nil || len(into) == 0 || checkRange(offset, int64(len(into))) != nil || s.isNear(ino, offset, offset+int64(len(into))) {
		return s.Read(ino, offset, into)
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	// Others may be waiting for the same extents, so the read goes on without its caller, in a buffer of its own.
	buffer, done := pool.Get(len(into)), make(chan struct{})
	var n int
	var err error
	s.background.Go(func() {
		defer close(done)
		n, err = s.Read(ino, offset, buffer)
	})
	select {
	case <-done:
		defer pool.Put(buffer)
		return copy(into, buffer[:n]), err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// isNear reports whether a range of a file is sure to be read without the network.
func (s *Store) isNear(ino uint64, from, to int64) (near bool) {
	// A failure is left for the read to meet.
	_ = s.catalog.View(func(tx *catalog.Tx) error {
		var isNear func(record.ExtentID) bool
		seen := map[record.ExtentID]bool{}
		isNear = func(id record.ExtentID) bool {
			if seen[id] {
				return true
			}
			extent := tx.Extent(id)
			if seen[id] = true; extent == nil || tx.Spent() || !s.segments.IsNear(extent.Location, extent.Stored) {
				return false
			}
			for _, base := range extent.Bases() {
				if !isNear(base.Extent) {
					return false
				}
			}
			return true
		}
		for slice := range tx.Slices(ino, from, to) {
			if !isNear(slice.Extent) {
				return nil
			}
		}
		near = true
		return nil
	})
	return near
}

// WriteContext is Write, but stops waiting for uploads when ctx ends. It calls ctx.Done only if it has to wait.
func (s *Store) WriteContext(ctx context.Context, ino uint64, offset int64, data []byte) error {
	if err := s.awaitUploads(ctx, int64(len(data))); err != nil {
		return err
	}
	return s.Write(ino, offset, data)
}

// awaitUploads holds a writer up until its bytes fit in the local space.
func (s *Store) awaitUploads(ctx context.Context, bytes int64) error {
	r := s.writer()
	if r == nil || bytes == 0 || s.readOnly() {
		return nil
	}
	switch err := r.AwaitRoom(ctx, bytes); {
	case errors.Is(err, ErrTakenOver):
		return s.readOnlyRefusal()
	case errors.Is(err, syscall.ENOSPC):
		return &Refusal{Errno: syscall.ENOSPC, Reason: err}
	default:
		return err
	}
}

// readOnlyRefusal says why, if that is not what the user asked for.
func (s *Store) readOnlyRefusal() error {
	if r := s.writer(); r != nil && s.takenOver.Load() {
		return &Refusal{Errno: syscall.EROFS, Reason: r.Lost()}
	}
	return errReadOnly
}
