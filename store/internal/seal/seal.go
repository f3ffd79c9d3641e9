// Package seal binds stored bytes to a checksum, and to the place where they belong. All that a store
// writes, but for parity, is one of four kinds: an extent, a frame of the journal, a block of the index, or an object in a bucket.
// In an encrypted store a Key seals each kind too.
package seal

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/zeebo/xxh3"
)

// Extent returns the checksum of an extent's stored bytes. The index keeps it, so they can move as they are.
func Extent(stored []byte) uint64 { return xxh3.Hash(stored) }

// UnitSumBytes is the checksum that each of an extent's blocks ends with.
const UnitSumBytes = 8

// Unit fills in the checksum of one of an extent's blocks. The seed says which.
func Unit(unit []byte, seed uint64) { Object(unit[:len(unit)-UnitSumBytes], seed) }

// IsUnit reports whether bytes are a block that was sealed with a seed.
func IsUnit(unit []byte, seed uint64) bool {
	_, ok := OpenObject(unit, seed)
	return ok
}

// A frame is a magic word, a checksum, a length and a payload.
const (
	FrameMagic       = "bczf"
	frameLengthAt    = len(FrameMagic) + 8
	FrameHeaderBytes = frameLengthAt + 4
)

// Frame fills in the header that a frame starts with. The frame is then valid at one offset only.
func Frame(frame []byte, offset int64) []byte {
	StartFrame(frame, len(frame))
	binary.LittleEndian.PutUint64(frame[len(FrameMagic):], AtOffset(frame[frameLengthAt:], offset))
	return frame
}

// StartFrame fills in all of a header but the checksum.
func StartFrame(header []byte, length int) {
	copy(header, FrameMagic)
	binary.LittleEndian.PutUint32(header[frameLengthAt:], uint32(length-FrameHeaderBytes))
}

// FrameLength returns the length that a header gives its whole frame.
func FrameLength(header []byte) (length int64, ok bool) {
	return int64(FrameHeaderBytes) + int64(binary.LittleEndian.Uint32(header[frameLengthAt:])), string(header[:len(FrameMagic)]) == FrameMagic
}

func OpenFrame(frame []byte, offset int64) (payload []byte, ok bool) {
	return frame[FrameHeaderBytes:], binary.LittleEndian.Uint64(frame[len(FrameMagic):]) == AtOffset(frame[frameLengthAt:], offset)
}

// AtOffset is the checksum of bytes at a place in a file.
func AtOffset(bytes []byte, offset int64) uint64 { return xxh3.HashSeed(bytes, uint64(offset)) }

// BlockHeaderBytes is the checksum that a block starts with.
const BlockHeaderBytes = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Block fills in the header of a block, which is then valid under one key only.
func Block(key string, block []byte) []byte {
	binary.LittleEndian.PutUint32(block, blockSum([]byte(key), block[BlockHeaderBytes:]))
	return block
}

func OpenBlock(key, block []byte) (body []byte, ok bool) {
	if len(block) < BlockHeaderBytes {
		return nil, false
	}
	return block[BlockHeaderBytes:], binary.LittleEndian.Uint32(block) == blockSum(key, block[BlockHeaderBytes:])
}

func blockSum(key, body []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, body)
}

// Object appends a checksum to a body. The seed says what the object is.
func Object(body []byte, seed uint64) []byte {
	return binary.LittleEndian.AppendUint64(body, xxh3.HashSeed(body, seed))
}

func OpenObject(object []byte, seed uint64) (body []byte, ok bool) {
	if len(object) < 8 {
		return nil, false
	}
	body = object[:len(object)-8]
	return body, binary.LittleEndian.Uint64(object[len(body):]) == xxh3.HashSeed(body, seed)
}
