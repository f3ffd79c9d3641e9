package record

import (
	"bytes"
	"reflect"
	"syscall"
	"testing"
	"time"
)

func TestKeysSortAsTheirNumbers(t *testing.T) {
	previous := ""
	for _, n := range []uint64{0, 1, 255, 256, 65535, 1 << 32, 1<<64 - 1} {
		key := In(NodeTable).Number(n).Name("rest")
		if got, rest, ok := CutNumber(key[1:]); key <= previous || got != n || rest != "rest" || !ok {
			t.Errorf("%d has the key %q, which follows %q and reads as %d", n, key, previous, got)
		}
		previous = key
	}
}

func TestSharesAddUp(t *testing.T) {
	extent := Extent{Length: MaxExtentBytes - 1, Cost: Cost{Stored: 1234567, BoundNs: 1 << 60, PredictedNs: 7}}
	var sum Cost
	for offset := int64(0); offset < extent.Length; offset += 99991 {
		sum.Add(extent.Share(offset, min(99991, extent.Length-offset)), 1)
	}
	if sum != extent.Cost {
		t.Errorf("the shares add up to %+v, want %+v", sum, extent.Cost)
	}
}

// stable checks that a record which decodes at all survives being written again.
func stable[T interface{ Encode() []byte }](t *testing.T, value []byte, decode func([]byte) (T, error)) {
	first, err := decode(value)
	if err != nil {
		return
	}
	if second, err := decode(first.Encode()); err != nil || !bytes.Equal(second.Encode(), first.Encode()) {
		t.Fatalf("%+v is read back as %+v, %v", first, second, err)
	}
}

func FuzzRecords(f *testing.F) {
	usage := Usage{Cost: Cost{Stored: 5}, ByTag: []TagBytes{{Tag{State: Written}, 9}}}
	file := Inode{Mode: syscall.S_IFREG, Mtime: time.Unix(1, 2), Links: []Link{{1, 1}}, Usage: usage}
	f.Add("\x01\x09", file.Encode())
	f.Add("\x01\x09", Slice{Length: 9, Extent: 1}.Encode())
	f.Add("\x01\x09name", Entry{Ino: 2, Type: syscall.S_IFDIR}.Encode())
	f.Add("", (&Extent{Coding: Bicrit, Length: 9, Cost: usage.Cost}).Encode())
	for _, blocks := range []Blocks{
		{Size: 128, Ends: []uint32{60}},
		{Size: 32, Ends: []uint32{10, 30, 50, 60}, Dictionary: 3, Borrowed: 7, Lost: 0b1010},
		{Size: 64, Ends: []uint32{20, 60}, Tier: Tier{Warm, 50, 900}},
		{Size: 64, Ends: []uint32{20, 60}, Dictionary: 1, Tier: Tier{Warmth: Cold}},
	} {
		seed := (&Extent{Coding: Blocked, Length: 100, Cost: Cost{Stored: 60}, Blocks: &blocks, Owner: OwnerOf(5), Dependents: 1}).Encode()
		if extent, err := DecodeExtent(seed); err != nil || !reflect.DeepEqual(*extent.Blocks, blocks) {
			f.Fatalf("%+v is read back as %+v, %v", blocks, extent.Blocks, err)
		}
		f.Add("", seed)
	}
	f.Add("", (&Extent{Coding: Dictionary, Length: 9, Cost: usage.Cost, Dependents: 2}).Encode())
	f.Add("", Counters{NextIno: 2, Converted: true}.Encode())
	f.Add("", Folder{TallyOf(&file)}.Encode())
	f.Add("", Health{ParityPercent: 3, LastScrub: time.Unix(5, 0)}.Encode())
	f.Add("", Counters{NextIno: 2}.Encode())
	f.Add("", (&Inode{Mode: syscall.S_IFDIR, Limit: Use{9, NoLimit}}).Encode())
	f.Add("", Quota{Limit: Use{9, NoLimit}, Used: Use{-1, 2}}.Encode())
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		stable(t, value, func(v []byte) (*Inode, error) { n, err := DecodeInode(v); return &n, err })
		stable(t, value, func(v []byte) (Slice, error) { return DecodeSlice(key, v) })
		stable(t, value, func(v []byte) (Entry, error) { return DecodeEntry(key, v) })
		stable(t, value, DecodeFolder)
		stable(t, value, DecodeCounters)
		stable(t, value, DecodeHealth)
		stable(t, value, DecodeQuota)
		if lost, err := DecodeLostRanges(value); err == nil && len(EncodeLostRanges(lost)) > len(value) {
			t.Fatalf("the ranges %x grow when written again", value)
		}
		stable(t, value, func(v []byte) (*Extent, error) { e, err := DecodeExtent(v); return &e, err })
		if extent, err := DecodeExtent(value); err == nil && extent.Share(0, MaxExtentBytes) != extent.Cost {
			t.Fatalf("the whole of %+v has another cost", extent)
		}
		if extent, err := DecodeExtent(value); err == nil {
			expectUnitsToTile(t, &extent)
		}
		if numbers, err := DecodeNumbers(value); err == nil && len(Numbers(numbers...)) > len(value) {
			t.Fatalf("%x grows when written again", value)
		}
	})
}

func expectUnitsToTile(t *testing.T, extent *Extent) {
	var length, stored int64
	for unit := range extent.Units(0, extent.Length) {
		if unit.Start != length || unit.Offset != extent.Offset+stored || unit.Length <= 0 || unit.Stored <= 0 {
			t.Fatalf("%+v has the unit %+v", extent, unit)
		}
		length, stored = length+unit.Length, stored+unit.Stored
	}
	if length != extent.Length || stored != extent.Stored {
		t.Fatalf("the units of %+v have %d bytes in %d", extent, length, stored)
	}
}

func TestTagsKeepTheirStoredNumbers(t *testing.T) {
	for number, tag := range map[uint64]Tag{
		0: {State: Written}, 1: {State: Incompressible}, 2: Under(DefaultPolicy), 1<<32 - 2: Under(1<<32 - 2), 1<<32 - 1: {State: Quick},
	} {
		slice, stored := Slice{Length: 5, Extent: 7, Tag: tag}, Numbers(5, 7, 0, number)
		decoded, err := DecodeSlice(Key{}.Number(5).String(), stored)
		if err != nil || decoded != slice || !bytes.Equal(slice.Encode(), stored) {
			t.Errorf("%+v is stored as %x, and %x is read as %+v: %v", tag, slice.Encode(), stored, decoded.Tag, err)
		}
	}
}
