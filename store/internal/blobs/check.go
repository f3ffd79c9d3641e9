package blobs

import (
	"fmt"

	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

// within returns a unit's part of its extent's stored bytes.
func within(extent *record.Extent, stored []byte, unit *record.Unit) []byte {
	return stored[unit.Offset-extent.Offset:][:unit.Stored]
}

// Check compares the stored bytes of an extent or a unit with their checksums or tags, and leaves them as they are.
func (s *Set) Check(extent *record.Extent, stored []byte) error {
	if int64(len(stored)) < extent.Stored {
		return fmt.Errorf("%w: %s %w", ErrUnreadable, segments.Name(extent.Segment), segments.ErrCutShort)
	}
	for unit := range extent.Units(0, extent.Length) {
		if err := s.checkUnit(&unit.Extent, within(extent, stored, unit)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Set) checkUnit(unit *record.Extent, stored []byte) error {
	if unit.Coding == record.LostBlock {
		return nil
	}
	var scratch []byte
	if unit.IsSealed() {
		scratch = pool.Get(int(unit.Stored))
		defer pool.Put(scratch)
	}
	_, err := s.open(unit, stored, scratch)
	return err
}

// open checks one unit's stored bytes, and returns what is to be decoded. A sealed one is decrypted in place if into is nil.
func (s *Set) open(unit *record.Extent, stored, into []byte) (body []byte, err error) {
	var sound bool
	switch body = stored[:unit.Stored-unit.TrailerBytes()]; {
	case s.key != nil:
		if into != nil {
			body = into[:len(body)]
		}
		sound = s.key.OpenUnit(body, stored, unit.Seal, uint8(unit.Index))
	case unit.Coding == record.InBlocks:
		sound = seal.IsUnit(stored, unit.Checksum)
	default:
		sound = Holds(unit, stored)
	}
	if !sound {
		return nil, fmt.Errorf("%w: %s fails a checksum at byte %d", ErrUnreadable, segments.Name(unit.Segment), unit.Offset)
	}
	return body, nil
}

// Holds reports whether an extent without blocks was made from some encoded bytes.
func Holds(extent *record.Extent, encoded []byte) bool {
	return seal.Extent(encoded) == extent.Checksum
}
