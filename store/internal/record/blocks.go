package record

import (
	"iter"
	"math"
	"math/bits"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

const MaxBlocks = 64

// Blocks describes an extent whose parts are each checked and decoded alone.
type Blocks struct {
	// Size is the decoded length of each but the last. It is a power of two.
	Size int64
	// Ends has the stored bytes up to the end of each.
	Ends []uint32
	// Dictionary is the older extent that they copy from, or 0. Borrowed is their share of its stored bytes.
	Dictionary ExtentID
	Borrowed   int64
	// Lost has those that a repair has given up.
	Lost BlockSet
	Tier
}

// BlockSet has a bit for each block of an extent.
type BlockSet uint64

func (s BlockSet) Has(block int) bool { return s>>block&1 != 0 }

// Warmth is the form that an extent has under the policy auto.
type Warmth uint8

const (
	// Untiered is an extent under any other policy, or one that awaits its last pass.
	Untiered Warmth = iota
	// Cold is encoded as under archive, and Warm as under balanced.
	Cold
	Warm
)

// Tier is an extent's form, and what the other form takes: its weight, and the time of a small read. Those are 0 if not known.
type Tier struct {
	Warmth              Warmth
	OtherBytes, OtherNs int64
}

// ColdBytes is what the extent adds to the size that auto's slack is a share of.
func (e *Extent) ColdBytes() int64 {
	switch e.Tier().Warmth {
	case Cold:
		return e.Weight()
	case Warm:
		return e.Blocks.OtherBytes
	default:
		return 0
	}
}

func (e *Extent) Tier() Tier {
	if e.Blocks == nil {
		return Tier{}
	}
	return e.Blocks.Tier
}

// DictionaryID is 0 unless the extent needs one.
func (e *Extent) DictionaryID() ExtentID {
	if e.Blocks == nil {
		return 0
	}
	return e.Blocks.Dictionary
}

// UnitBytes is the most that a small read of the extent decodes, beside its dictionary or its bases.
func (e *Extent) UnitBytes() int64 {
	switch {
	case e.Blocks != nil:
		return min(e.Blocks.Size, e.Length)
	case e.Coding == Raw && e.IsSealed() && e.Length <= MaxBlocks*rawUnitBytes:
		return min(rawUnitBytes, e.Length)
	default:
		return e.Length
	}
}

// Unit is what is fetched, checked and decoded together: one block, a part of a raw extent that is sealed, or else a whole extent.
type Unit struct {
	Extent
	// Start counts the decoded bytes before it.
	Start int64
}

// Units yields those that hold some of a range of the extent's contents.
func (e *Extent) Units(offset, length int64) iter.Seq[*Unit] {
	return func(yield func(*Unit) bool) {
		size := e.UnitBytes()
		for i := offset / size; i*size < min(offset+length, e.Length); i++ {
			if !yield(e.Unit(int(i))) {
				return
			}
		}
	}
}

// Unit returns one of the extent's. That of a block has the coding InBlocks, and the seed of its checksum in place of one.
func (e *Extent) Unit(index int) *Unit {
	u := &Unit{Extent: *e}
	size := e.UnitBytes()
	if e.Blocks == nil && size == e.Length {
		return u
	}
	u.Index, u.Start = index, int64(index)*size
	u.Length = min(size, e.Length-u.Start)
	if u.PredictedNs = e.scale(e.PredictedNs, u.Length); e.Blocks == nil {
		u.Offset, u.Stored = e.Offset+u.Start+int64(index)*seal.TagBytes, u.Length+seal.TagBytes
		return u
	}
	var from int64
	if index > 0 {
		from = int64(e.Blocks.Ends[index-1])
	}
	u.Offset, u.Stored = e.Offset+from, int64(e.Blocks.Ends[index])-from
	u.Coding, u.Checksum, u.Blocks = InBlocks, e.Checksum+uint64(index), nil
	if e.Blocks.Lost.Has(index) {
		u.Coding = LostBlock
	}
	return u
}

// RangesOf returns the contents that some of the extent's blocks hold.
func (e *Extent) RangesOf(blocks BlockSet) (ranges Ranges) {
	for u := range e.Units(0, e.Length) {
		if blocks.Has(u.Index) {
			ranges = append(ranges, Range{u.Start, u.Start + u.Length})
		}
	}
	return Merged(ranges)
}

// The optional fields of a record of blocks.
const (
	hasDictionary = 1 << iota
	hasLost
	warmthShift = iota
)

func (b *Blocks) appendTo(w *wire.Writer) {
	flags := uint64(b.Warmth) << warmthShift
	if b.Dictionary != 0 {
		flags |= hasDictionary
	}
	if b.Lost != 0 {
		flags |= hasLost
	}
	w.Uint(flags)
	w.Uint(uint64(bits.TrailingZeros64(uint64(b.Size))))
	var from uint32
	for _, end := range b.Ends[:len(b.Ends)-1] {
		w.Uint(uint64(end - from))
		from = end
	}
	if b.Dictionary != 0 {
		w.Uint(uint64(b.Dictionary))
		w.Size(b.Borrowed)
	}
	if b.Lost != 0 {
		w.Uint(uint64(b.Lost))
	}
	if b.Warmth != Untiered {
		w.Size(b.OtherBytes)
		w.Size(b.OtherNs)
	}
}

func readBlocks(r *wire.Reader, length, stored, trailer int64) *Blocks {
	flags := r.UpTo(uint64(Warm+1)<<warmthShift - 1)
	b := &Blocks{Size: 1 << r.UpTo(uint64(bits.Len(MaxExtentBytes)-1)), Tier: Tier{Warmth: Warmth(flags >> warmthShift)}}
	count := (length + b.Size - 1) / b.Size
	if count == 0 || count > MaxBlocks {
		r.Fail()
		count = 1
	}
	b.Ends = make([]uint32, count)
	var end int64
	for i := range count {
		bytes := stored - end
		if i < count-1 {
			bytes = int64(r.UpTo(MaxExtentBytes))
		}
		if bytes <= trailer || bytes > min(b.Size, length-i*b.Size)+trailer {
			r.Fail()
		}
		end += bytes
		b.Ends[i] = uint32(end)
	}
	if flags&hasDictionary != 0 {
		b.Dictionary, b.Borrowed = ExtentID(r.Uint()), int64(r.UpTo(MaxExtentBytes))
	}
	if flags&hasLost != 0 {
		b.Lost = BlockSet(r.UpTo(math.MaxUint64 >> (MaxBlocks - count)))
	}
	if b.Warmth != Untiered {
		b.OtherBytes, b.OtherNs = int64(r.UpTo(2*MaxExtentBytes)), r.Size()
	}
	return b
}
