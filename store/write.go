package store

import (
	"bytes"
	"errors"
	"runtime"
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
	cell, err := s.buffers.MakeRoom(ino)
	if err != nil {
		return err
	}
	err = s.edit(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		if cell == 0 {
			policy, _ := tx.PolicyOf(file)
			cell = extents.CellBytes(s.catalog.Policy(policy))
		}
		touch(file, time.Now())
		return checkFile(file)
	})
	if err == nil {
		s.buffers.Write(ino, offset, data, cell)
		s.tasks.commit.wake()
	}
	return err
}

// storeBatch encodes buffered runs, on all cores, and puts them in the file in one transaction.
func (s *Store) storeBatch(ino uint64, runs []writeback.Run) error {
	var policy record.PolicyID
	err := s.view(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		policy, _ = tx.PolicyOf(file)
		return nil
	})
	if err != nil {
		return ignoreDeleted(err)
	}
	encoded := s.encodeRuns(runs, policy)
	var total int64
	for i := range encoded {
		defer encoded[i].Release()
		total += encoded[i].Stored
	}
	if s.space.Room(space.Flush) < total {
		return space.ErrFull
	}
	stored := make([]record.Extent, len(runs))
	for i := range encoded {
		if encoded[i].Length == 0 {
			continue
		}
		if stored[i], err = extents.Write(s.segments, segments.Fresh, &encoded[i]); err != nil {
			return err
		}
		defer s.segments.Unpin(stored[i].Location)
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

// encodeRuns leaves the entry of a run of zeros empty: it becomes a hole.
func (s *Store) encodeRuns(runs []writeback.Run, policy record.PolicyID) []extents.Encoded {
	compress := s.catalog.Policy(policy).Compresses()
	encoded := make([]extents.Encoded, len(runs))
	encode := func(i int) (err error) {
		switch data := runs[i].Data; {
		case isZero(data):
		case compress:
			encoded[i], err = extents.Quick(data, policy)
		default:
			encoded[i] = extents.Raw(data, policy)
		}
		return err
	}
	var helpers errgroup.Group
	helpers.SetLimit(runtime.GOMAXPROCS(0))
	var err error
	for i, run := range runs {
		if i == len(runs)-1 || len(run.Data) < 32<<10 {
			err = errors.Join(err, encode(i))
		} else {
			helpers.Go(func() error { return encode(i) })
		}
	}
	s.warn("compress, and stored the data as it is", errors.Join(err, helpers.Wait()))
	return encoded
}

// isZero compares data with itself, shifted by a byte, which is as fast as memory.
func isZero(data []byte) bool { return data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]) }
