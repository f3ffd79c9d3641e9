package extents

import (
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// ReadStored fills stored with an extent's stored bytes and checks them. If what is here of a published
// segment is bad, the bucket is asked again. A bucket that cannot be reached gives no ErrUnreadable.
func ReadStored(from *segments.Set, extent *record.Extent, stored []byte) error {
	err := checkStored(extent, stored, from.Read(extent.Location, stored))
	if errors.Is(err, ErrUnreadable) && from.Distrust(extent.Location, extent.Stored) {
		return checkStored(extent, stored, from.ReadRemote(extent.Location, stored))
	}
	return err
}

func checkStored(extent *record.Extent, stored []byte, readErr error) error {
	switch {
	case errors.Is(readErr, segments.ErrUnavailable):
		return readErr
	case readErr != nil:
		return fmt.Errorf("%w: %w", ErrUnreadable, readErr)
	}
	return Check(extent, stored)
}

// Check compares stored bytes with an extent's checksum.
func Check(extent *record.Extent, stored []byte) error {
	if xxh3.Hash(stored) != extent.Checksum {
		return fmt.Errorf("%w: %s fails a checksum at byte %d", ErrUnreadable, segments.Name(extent.Segment), extent.Offset)
	}
	return nil
}
