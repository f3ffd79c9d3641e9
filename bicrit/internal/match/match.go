// Package match holds the byte comparisons and the buffers that the parsers share.
package match

import (
	"encoding/binary"
	"math/bits"
)

// Load returns the eight bytes of data at i, the first one lowest.
func Load(data []byte, i int) uint64 {
	return binary.LittleEndian.Uint64(data[i : i+8])
}

// Multiplier is 2^64 over the golden ratio.
const Multiplier uint64 = 0x9E3779B97F4A7C15

// Hash maps the low size bytes of word to a number of width bits.
func Hash(word uint64, size, width uint) uint32 {
	return uint32(word << (64 - 8*size) * Multiplier >> ((64 - width) & 63))
}

// Length returns for how many bytes data at earlier equals data at later.
func Length(data []byte, earlier, later int) int {
	start := later
	for ; later+8 <= len(data); earlier, later = earlier+8, later+8 {
		if difference := Load(data, earlier) ^ Load(data, later); difference != 0 {
			return later - start + bits.TrailingZeros64(difference)/8
		}
	}
	for later < len(data) && data[earlier] == data[later] {
		earlier++
		later++
	}
	return later - start
}

// Sized returns a slice of the given length, with any contents.
func Sized[T any](buf []T, length int) []T {
	if cap(buf) < length {
		return make([]T, length)
	}
	return buf[:length]
}
