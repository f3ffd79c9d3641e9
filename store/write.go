package store

import (
	"bytes"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
	"bczfs/store/internal/writeback"
)

func checkFile(node *catalog.Node) error {
	switch {
	case node.IsDir():
		return errIsDir
	case !node.IsFile():
		return errInvalid
	}
	return nil
}

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return errInvalid
	case length > maxFileBytes || offset > maxFileBytes-length:
		return errTooLarge
	}
	return nil
}

// Write writes all of data or none. It is durable after Sync, or after the next commit.
func (s *Store) Write(ino uint64, offset int64, data []byte) error {
	if err := checkRange(offset, int64(len(data))); err != nil || len(data) == 0 {
		return err
	}
	if err := s.admit(int64(len(data)) + nodeBytes); err != nil {
		return err
	}
	s.optimiser.NoteUse()
	cell, err := s.buffers.MakeRoom(ino)
	if err != nil {
		return err
	}
	if cell == 0 || !s.lastStamp.covers(ino) {
		err = s.edit(ino, func(tx *catalog.Tx, file *catalog.Node) error {
			if err := checkFile(file); err != nil {
				return err
			}
			if cell == 0 {
				policy, _ := tx.PolicyOf(file)
				cell = extents.CellBytes(s.catalog.Policy(policy))
			}
			now := time.Now()
			touch(file, now)
			s.lastStamp.set(ino, now)
			return nil
		})
	}
	if err == nil {
		s.buffers.Write(ino, offset, data, cell)
		s.tasks.commit.wake()
	}
	return err
}

// storeBatch encodes buffered runs, and puts them in the file in one transaction.
func (s *Store) storeBatch(ino uint64, runs []writeback.Run, hurry bool) error {
	var policy record.PolicyID
	err := s.view(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		policy, _ = tx.PolicyOf(file)
		return nil
	})
	if err != nil {
		return ignoreDeleted(err)
	}
	stored, err := s.storeRuns(runs, policy, hurry)
	for _, extent := range stored {
		if extent.Length > 0 {
			defer s.segments.Unpin(extent.Location)
		}
	}
	if err != nil {
		return err
	}
	return ignoreDeleted(s.edit(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		for i, run := range runs {
			if extent := stored[i]; extent.Length > 0 {
				tx.Place(file, record.Slice{Start: run.Start, Length: extent.Length, Extent: tx.NewExtent(extent), Tag: record.Pending})
			} else {
				tx.Punch(file, run.Start, run.End())
				file.Size = max(file.Size, run.End())
			}
		}
		return nil
	}))
}

func ignoreDeleted(err error) error {
	if errors.Is(err, errNotFound) {
		return nil
	}
	return err
}

// storeRuns returns the extents that it wrote, after an error too. That of a run of zeros is empty.
func (s *Store) storeRuns(runs []writeback.Run, policy record.PolicyID, hurry bool) ([]record.Extent, error) {
	total := 0
	for _, run := range runs {
		total += len(run.Data)
	}
	if s.space.Room(space.Flush) < int64(total) {
		return nil, space.ErrFull
	}
	stored := make([]record.Extent, len(runs))
	var taken atomic.Int64
	work := func() error {
		for i := taken.Add(1) - 1; i < int64(len(runs)); i = taken.Add(1) - 1 {
			extent, err := s.storeRun(runs[i].Data, policy)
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

func (s *Store) storeRun(data []byte, policy record.PolicyID) (record.Extent, error) {
	if isZero(data) {
		return record.Extent{}, nil
	}
	encoded := extents.Raw(data, policy)
	if s.catalog.Policy(policy).Compresses() {
		var err error
		encoded, err = extents.Quick(data, policy)
		s.warn("compress, and stored the data as it is", err)
	}
	defer encoded.Release()
	return extents.Write(s.segments, segments.Fresh, &encoded)
}

// isZero compares data with itself, shifted by a byte, which is as fast as memory.
func isZero(data []byte) bool { return data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]) }
