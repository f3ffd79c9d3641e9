package blobs

import (
	"context"

	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

// Put appends an extent's encoded bytes, and fills in its place, its checksum and any seal. The segment stays pinned.
func (s *Set) Put(stream segments.Stream, extent *record.Extent, encoded []byte) (err error) {
	if extent.Checksum = seal.Extent(encoded); s.key != nil {
		return s.putSealed(stream, extent, encoded, extent.TrailerBytes())
	}
	if extent.Blocks != nil {
		for unit := range extent.Units(0, extent.Length) {
			seal.Unit(within(extent, encoded, unit), unit.Checksum)
		}
	}
	extent.Location, err = s.Segments.Append(stream, encoded)
	return err
}

// AsStored returns an extent's record with the sizes that Put would give it.
func (s *Set) AsStored(extent record.Extent) *record.Extent {
	if s.key != nil {
		extent.SealAs(seal.RandomID())
	}
	return &extent
}

// putSealed takes the units' bodies, each followed by a gap. It is the only place that seals an extent, and always with a new ID.
func (s *Set) putSealed(stream segments.Stream, extent *record.Extent, bodies []byte, gap int64) (err error) {
	extent.SealAs(seal.RandomID())
	stored := pool.Get(int(extent.Stored))[:0]
	defer pool.Put(stored)
	for unit := range extent.Units(0, extent.Length) {
		length := unit.Stored - seal.TagBytes
		stored, bodies = s.key.SealUnit(stored, bodies[:length], unit.Seal, uint8(unit.Index)), bodies[length+gap:]
	}
	extent.Location, err = s.Segments.Append(stream, stored)
	return err
}

// PutCopy seals an extent of another store, without decoding it, and makes its record one of this store. The segment stays pinned.
func (s *Set) PutCopy(ctx context.Context, from *Set, extent *record.Extent) error {
	bodies := pool.Get(int(extent.Stored))[:0]
	defer pool.Put(bodies)
	for unit := range extent.Units(0, extent.Length) {
		stored := bodies[len(bodies):][:unit.Stored]
		if unit.Coding == record.LostBlock {
			clear(stored)
		} else if _, err := from.Open(ctx, &unit.Extent, stored, nil); err != nil {
			return err
		}
		bodies = bodies[:int64(len(bodies))+unit.Stored-unit.TrailerBytes()]
	}
	return s.putSealed(segments.Settled, extent, bodies, 0)
}

// Cut is Put for stored bytes that are part of another extent's, and stay where they are. That one must not be sealed.
func Cut(whole *record.Extent, offset int64, extent *record.Extent, stored []byte) {
	extent.Checksum, extent.Location = seal.Extent(stored), record.Location{Segment: whole.Segment, Offset: whole.Offset + offset}
}
