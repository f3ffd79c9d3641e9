package store

import (
	"context"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// SeekData returns the first offset from offset on that is not in a hole.
func (s *Store) SeekData(ino uint64, offset int64) (found int64, err error) {
	if _, err := s.seek(ino, offset); err != nil {
		return 0, err
	}
	found = -1
	err = s.catalog.EachSlice(context.Background(), ino, offset, func(_ *catalog.Tx, slice record.Slice) bool {
		found = slice.Start
		return false
	})
	if err == nil && found < 0 {
		return 0, errPastEnd
	}
	return found, asRefusal(err)
}

// SeekHole returns the first offset from offset on that is in a hole or at the end.
func (s *Store) SeekHole(ino uint64, offset int64) (found int64, err error) {
	file, err := s.seek(ino, offset)
	if err != nil {
		return 0, err
	}
	if file.Usage.DataBytes() >= file.Size {
		return file.Size, nil
	}
	found = offset
	err = s.catalog.EachSlice(context.Background(), ino, offset, func(_ *catalog.Tx, slice record.Slice) bool {
		if slice.Start > found {
			return false
		}
		found = slice.End()
		return true
	})
	return found, asRefusal(err)
}

// seek returns a file, with all its data in the index, if the offset is within it.
func (s *Store) seek(ino uint64, offset int64) (file *catalog.Node, err error) {
	if err := s.flushFile(ino); err != nil {
		return nil, err
	}
	err = s.view(ino, func(_ *catalog.Tx, node *catalog.Node) error {
		if file = node; offset < 0 || offset >= file.Size {
			return errPastEnd
		}
		return nil
	})
	return file, err
}
