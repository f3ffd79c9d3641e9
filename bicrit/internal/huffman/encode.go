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
	var entries [alphabet]uint32
	for s, word := range c.codewords() {
		entries[s] = uint32(word)<<8 | uint32(c[s])
	}
	// Whole words are stored, but none past the end: dst may be part of more.
	out := slices.Grow(dst, total)[:len(dst)+total]
	rest := out[len(dst):]
	for lane := range lanes {
		putLane(rest, symbols[min(lane, len(symbols)):], lanes, &entries)
		rest = rest[sizes[lane]:]
	}
	return out
}

// putLane writes every stride-th symbol. An entry is a codeword over its length.
func putLane(out, symbols []byte, stride int, entries *[alphabet]uint32) {
	var pending uint64
	var count uint32
	i, at := 0, 0
	for ; i+3*stride < len(symbols) && at+8 <= len(out); i += 4 * stride {
		a, b, c, d := entries[symbols[i]], entries[symbols[i+stride]], entries[symbols[i+2*stride]], entries[symbols[i+3*stride]]
		first, second := a>>8|b>>8<<(a&31), c>>8|d>>8<<(c&31)
		pending |= (uint64(first) | uint64(second)<<((a+b)&63)) << (count & 63)
		count += (a + b + c + d) & 63
		binary.LittleEndian.PutUint64(out[at:], pending)
		at, pending, count = at+int(count>>3), pending>>(count&56), count&7
	}
	for ; i < len(symbols); i += stride {
		entry := entries[symbols[i]]
		pending |= uint64(entry>>8) << (count & 63)
		for count += entry & 63; count >= 8; count -= 8 {
			out[at] = byte(pending)
			at, pending = at+1, pending>>8
		}
	}
	if count > 0 {
		out[at] = byte(pending)
	}
}

func (c *Code) laneSizes(symbols []byte) (sizes [maxLanes]int, total int) {
	mask := laneCount(len(symbols)) - 1
	for ; mask > 0 && len(symbols) >= maxLanes; symbols = symbols[maxLanes:] {
		sizes[0], sizes[1] = sizes[0]+int(c[symbols[0]]), sizes[1]+int(c[symbols[1]])
		sizes[2], sizes[3] = sizes[2]+int(c[symbols[2]]), sizes[3]+int(c[symbols[3]])
		sizes[4], sizes[5] = sizes[4]+int(c[symbols[4]]), sizes[5]+int(c[symbols[5]])
		sizes[6], sizes[7] = sizes[6]+int(c[symbols[6]]), sizes[7]+int(c[symbols[7]])
	}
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
