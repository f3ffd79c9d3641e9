package store

import (
	"context"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// SeekData returns the first offset from offset on that is not in a hole.
func (s *Store) SeekData(ino uint64, offset int64) (found int64, err error) {
	err = s.seek(ino, offset, func(tx *catalog.Tx, file *catalog.Node) error {
		for slice := range tx.Slices(ino, offset, file.Size) {
			found = max(offset, slice.Start)
			return nil
		}
		return errPastEnd
	})
	return found, err
}

// SeekHole returns the first offset from offset on that is in a hole or at the end.
func (s *Store) SeekHole(ino uint64, offset int64) (found int64, err error) {
	var sparse bool
	err = s.seek(ino, offset, func(_ *catalog.Tx, file *catalog.Node) error {
		found, sparse = file.Size, file.Usage.DataBytes() < file.Size
		return nil
	})
	if err != nil || !sparse {
		return found, err
	}
	found = offset
	err = s.catalog.EachSlice(context.Background(), ino, offset, func(_ *catalog.Tx, slice record.Slice) bool {
		if slice.Start > found {
			return false
		}
		found = slice.End()
		return true
	})
	return found, err
}

func (s *Store) seek(ino uint64, offset int64, search func(*catalog.Tx, *catalog.Node) error) error {
	if err := s.flushFile(ino); err != nil {
		return err
	}
	return s.view(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		if offset < 0 || offset >= file.Size {
			return errPastEnd
		}
		return search(tx, file)
	})
}
