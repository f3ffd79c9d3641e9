package extents

import (
	"fmt"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// ReadStored fills stored with an extent's stored bytes and checks them.
func ReadStored(from *segments.Set, extent *record.Extent, stored []byte) error {
	if err := from.Read(extent.Location, stored); err != nil {
		return fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	if xxh3.Hash(stored) != extent.Checksum {
		return fmt.Errorf("%w: %s fails a checksum at byte %d", ErrUnreadable, segments.Name(extent.Segment), extent.Offset)
	}
	return nil
}
