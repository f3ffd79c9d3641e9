package record

import (
	"slices"

	"bczfs/store/internal/seal"
)

// rawUnitBytes is the size of the units of a raw extent that is sealed. A small read then decrypts only one.
const rawUnitBytes = 32 << 10

func (e *Extent) IsSealed() bool { return !e.Seal.IsZero() }

// TagBytes counts the tags among the stored bytes.
func (e *Extent) TagBytes() int64 {
	if !e.IsSealed() || e.Length == 0 {
		return 0
	}
	return (e.Length + e.UnitBytes() - 1) / e.UnitBytes() * seal.TagBytes
}

// TrailerBytes is the checksum or the tag that each of the extent's units ends with, if any.
func (e *Extent) TrailerBytes() int64 {
	switch {
	case e.IsSealed():
		return seal.TagBytes
	case e.Coding == Blocked || e.Coding == InBlocks || e.Coding == LostBlock:
		return seal.UnitSumBytes
	default:
		return 0
	}
}

// SealAs makes the record that of the same contents under a seal. A tag takes the place of a block's checksum.
func (e *Extent) SealAs(id seal.ID) {
	growth, hasNoBound := seal.TagBytes-e.TrailerBytes(), e.Gap == e.Stored
	if e.Seal = id; growth == 0 {
		return
	}
	e.Stored += e.TagBytes() / seal.TagBytes * growth
	if hasNoBound {
		e.Gap = e.Stored
	}
	if e.Blocks != nil {
		e.Blocks = new(*e.Blocks)
		e.Blocks.Ends = slices.Clone(e.Blocks.Ends)
		for i := range e.Blocks.Ends {
			e.Blocks.Ends[i] += uint32(int64(i+1) * growth)
		}
	}
}
