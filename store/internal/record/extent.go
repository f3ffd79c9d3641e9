package record

import (
	"math/bits"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

// MaxExtentBytes limits an extent's decoded and stored length.
const MaxExtentBytes = 64 << 20

// Coding says how an extent's stored bytes become its contents.
type Coding uint8

const (
	Raw    Coding = 0
	Bicrit Coding = 1
	// Patched bytes are a block too, of the extent's Patch.
	Patched Coding = 2
	// Blocked bytes are the extent's Blocks, each followed by its checksum.
	Blocked Coding = 3
	// Dictionary is Bicrit for an extent that no slice points into, and that blocks copy from.
	Dictionary Coding = 4
	// sealed is added in the record of an extent that has a Seal.
	sealed Coding = 64

	// No record has these two, which are for a Unit of a Blocked extent.
	InBlocks  Coding = 0xFE
	LostBlock Coding = 0xFF
)

// Location is where an extent's stored bytes start.
type Location struct {
	Segment SegmentID
	Offset  int64
}

// Extent is an immutable, checksummed run of bytes that slices point into.
type Extent struct {
	Location
	Coding Coding
	// Length is the decoded length.
	Length int64
	// Checksum is the XXH3 of the stored bytes. For blocks it is what the seeds of their own count up from.
	// For a sealed extent it is of the bytes before sealing, and only tells whether two are the same.
	Checksum uint64
	// Seal is zero unless the stored bytes are encrypted.
	Seal seal.ID
	// Policy was in force when the extent was encoded.
	Policy PolicyID
	// Owner is whom the optimiser made it for.
	Owner Owner
	Cost
	// References counts the slices that point into it, and Dependents the extents that copy from it.
	References, Dependents int64
	// Patch and Blocks are never changed in place.
	Patch  *Patch
	Blocks *Blocks
	// Dictionary is not stored. In a span or a set of records it is the record of the blocks' dictionary, unless that is missing.
	Dictionary *Extent
	// Gathered is not stored. In a set of records it says that the set has all that this one needs.
	Gathered bool
	// Index is not stored. In a Unit it counts those before it, and opens it if it is sealed.
	Index int
}

func (e *Extent) InUse() bool { return e.References > 0 || e.Dependents > 0 }

// Share returns the cost of a part. The shares of parts that tile the extent add up exactly.
func (e *Extent) Share(offset, length int64) Cost {
	share := e.Cost
	for _, field := range share.fields() {
		*field = e.scale(*field, offset+length) - e.scale(*field, offset)
	}
	return share
}

func (e *Extent) scale(whole, part int64) int64 {
	high, low := bits.Mul64(uint64(whole), uint64(min(part, e.Length)))
	quotient, _ := bits.Div64(high, low, uint64(e.Length))
	return int64(quotient)
}

func (e *Extent) Encode() []byte {
	w := make(wire.Writer, 0, 48)
	w.Uint(uint64(e.Segment))
	w.Size(e.Offset)
	if e.IsSealed() {
		w.Uint(uint64(e.Coding | sealed))
		w = append(w, e.Seal[:]...)
	} else {
		w.Uint(uint64(e.Coding))
	}
	w.Size(e.Length)
	w.Fixed64(e.Checksum)
	w.Uint(uint64(e.Policy))
	e.appendTo(&w)
	w.Size(e.References)
	if e.Patch != nil {
		e.Patch.appendTo(&w)
	} else if e.Blocks != nil {
		e.Blocks.appendTo(&w)
	}
	// Each of the fields that follow is left out if it and all after it are empty.
	hasLineage := e.Patch != nil && (e.Patch.Rank > 0 || len(e.Patch.Needs) > 0)
	if e.Dependents > 0 || e.Owner != NoOwner || hasLineage {
		w.Size(e.Dependents)
	}
	if e.Owner != NoOwner || hasLineage {
		w.Uint(uint64(e.Owner))
	}
	if hasLineage {
		e.Patch.appendLineage(&w)
	}
	return w
}

func DecodeExtent(value []byte) (Extent, error) {
	r := wire.NewReader(value)
	e := Extent{Location: Location{Segment: SegmentID(r.Uint()), Offset: r.Size()}, Coding: Coding(r.UpTo(uint64(Dictionary | sealed)))}
	if e.Coding&sealed != 0 {
		copy(e.Seal[:], r.Bytes(len(e.Seal)))
	}
	if e.IsSealed() {
		e.Coding &^= sealed
	}
	e.Length, e.Checksum, e.Policy = int64(r.UpTo(MaxExtentBytes)), r.Fixed64(), PolicyID(r.Uint32())
	e.Cost, e.References = readCost(&r), r.Size()
	switch e.Coding {
	case Patched:
		if e.Patch = readPatch(&r); e.Stored-e.TagBytes() > e.Patch.ProgramBytes {
			r.Fail()
		}
	case Blocked:
		e.Blocks = readBlocks(&r, e.Length, e.Stored, e.TrailerBytes())
	default:
	}
	if r.More() {
		e.Dependents = r.Size()
	}
	if r.More() {
		e.Owner = Owner(r.UpTo(maxOwner))
	}
	if r.More() && e.Patch != nil {
		e.Patch.readLineage(&r)
	}
	if body := e.Stored - e.TagBytes(); e.Coding > Dictionary || body <= 0 || body > e.Length || e.Coding == Raw && body != e.Length {
		r.Fail()
	}
	return e, r.Finish()
}

// Slice maps Length bytes of a file, from Start, to an extent, from Offset.
type Slice struct {
	Start, Length int64
	Extent        ExtentID
	Offset        int64
	Tag           Tag
}

func (s Slice) End() int64 { return s.Start + s.Length }

// IsLost reports whether the slice stands for data that a snapshot has lost. No record holds such a slice.
func (s Slice) IsLost() bool { return s.Extent == 0 }

// Clip returns the part between two file offsets. Its Length is not positive if there is none.
func (s Slice) Clip(from, to int64) Slice {
	start, end := max(s.Start, from), min(s.End(), to)
	s.Offset += start - s.Start
	s.Start, s.Length = start, end-start
	return s
}

// UsageIn returns what the slice adds to its file's usage.
func (s Slice) UsageIn(extent *Extent) Usage {
	return Usage{Cost: extent.FullShare(s.Offset, s.Length), ByTag: []TagBytes{{s.Tag, s.Length}}}
}

func (s Slice) Encode() []byte {
	w := make(wire.Writer, 0, 16)
	w.Size(s.Length)
	w.Uint(uint64(s.Extent))
	w.Size(s.Offset)
	w.Uint(s.Tag.Number())
	return w
}

// DecodeSlice takes the key from the slice's end on.
func DecodeSlice(key string, value []byte) (Slice, error) {
	end, rest, ok := CutNumber(key)
	r := wire.NewReader(value)
	s := Slice{
		Length: int64(r.UpTo(MaxExtentBytes)),
		Extent: ExtentID(r.Uint()),
		Offset: int64(r.UpTo(MaxExtentBytes)),
		Tag:    tagOf(r.Uint32()),
	}
	s.Start = int64(end) - s.Length
	if !ok || rest != "" || s.Length == 0 || int64(end) < s.Length {
		r.Fail()
	}
	return s, r.Finish()
}

// Fingerprint is a hash of a piece of an extent. Its short form is its key, and only suggests a duplicate:
// the bytes are compared before they are shared. The rest serves as proof when they are lost.
type Fingerprint uint64

const shortFingerprintBits = 48

// FingerprintOf returns a full fingerprint, whose proof is never 0.
func FingerprintOf(hash uint64) Fingerprint {
	return Fingerprint(hash).Short().WithProof(max(Fingerprint(hash).Proof(), 1))
}

func (f Fingerprint) Short() Fingerprint { return f & (1<<shortFingerprintBits - 1) }
func (f Fingerprint) Proof() uint64      { return uint64(f) >> shortFingerprintBits }
func (f Fingerprint) IsFull() bool       { return f.Proof() != 0 }

func (f Fingerprint) WithProof(proof uint64) Fingerprint {
	return f.Short() | Fingerprint(proof<<shortFingerprintBits)
}

// Numbers encodes the records that are plain lists of numbers.
func Numbers(numbers ...uint64) []byte {
	w := wire.Writer{}
	for _, n := range numbers {
		w.Uint(n)
	}
	return w
}

func DecodeNumbers(value []byte) ([]uint64, error) {
	var numbers []uint64
	r := wire.NewReader(value)
	for r.More() {
		numbers = append(numbers, r.Uint())
	}
	return numbers, r.Finish()
}
