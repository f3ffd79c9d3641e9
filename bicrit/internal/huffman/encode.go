package huffman

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

const (
	// absentLength stands for length 0 in a stored code, next to the rarest
	// symbols, so that the differences between neighbours stay small.
	absentLength = MaxBits + 1
	// firstLength is what the first symbol's length is a difference from.
	firstLength = 8
	// maxHeader covers nine bits a symbol and a varint a lane.
	maxHeader = alphabet*9/8 + maxLanes*binary.MaxVarintLen32
)

// Size returns the bytes that Append adds: for its header, and for the symbols.
func (c *Code) Size(symbols []byte) (header, lanes int) {
	var buf [maxHeader]byte
	sizes, total := c.laneSizes(symbols)
	return len(c.appendHeader(buf[:0], sizes[:laneCount(len(symbols))])), total
}

// Append appends the code and then symbols, each of which must have a codeword.
func (c *Code) Append(dst, symbols []byte) []byte {
	lanes := laneCount(len(symbols))
	sizes, total := c.laneSizes(symbols)
	dst = c.appendHeader(dst, sizes[:lanes])
	dst = slices.Grow(dst, total)
	words := c.codewords()
	for lane := range lanes {
		var pending uint64
		var count uint8
		for i := lane; i < len(symbols); i += lanes {
			pending |= uint64(words[symbols[i]]) << (count & 63)
			count += c[symbols[i]]
			if count >= 32 {
				dst = binary.LittleEndian.AppendUint32(dst, uint32(pending))
				pending >>= 32
				count -= 32
			}
		}
		for range (count + 7) / 8 {
			dst = append(dst, byte(pending))
			pending >>= 8
		}
	}
	return dst
}

func (c *Code) laneSizes(symbols []byte) (sizes [maxLanes]int, total int) {
	mask := laneCount(len(symbols)) - 1
	for i, s := range symbols {
		sizes[i&mask&(maxLanes-1)] += int(c[s])
	}
	for lane := range sizes {
		sizes[lane] = (sizes[lane] + 7) / 8
		total += sizes[lane]
	}
	return sizes, total
}

// appendHeader writes each length as an Elias gamma code of its difference
// from the one before, until the code is complete, and then the lane sizes.
func (c *Code) appendHeader(dst []byte, laneSizes []int) []byte {
	var pending uint32
	count, previous := 0, firstLength
	for s, space := 0, tableSize; space > 0; s++ {
		length := absentLength
		if c[s] > 0 {
			length = int(c[s])
			space -= tableSize >> length
		}
		difference := int32(length - previous)
		previous = length
		value := uint32(difference<<1^difference>>31) + 1
		zeros := bits.Len32(value) - 1
		pending |= ((value-1<<zeros)<<1 | 1) << (count + zeros)
		for count += 2*zeros + 1; count >= 8; count -= 8 {
			dst = append(dst, byte(pending))
			pending >>= 8
		}
	}
	if count > 0 {
		dst = append(dst, byte(pending))
	}
	previous = 0
	for _, size := range laneSizes {
		dst = binary.AppendVarint(dst, int64(size-previous))
		previous = size
	}
	return dst
}
