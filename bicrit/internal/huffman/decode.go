package huffman

import (
	"encoding/binary"
	"errors"
	"math/bits"
)

var (
	errCode  = errors.New("invalid Huffman code")
	errLanes = errors.New("invalid Huffman lane size")
)

const (
	// symbolsPerLoad is how many codewords one 64-bit load is sure to hold.
	symbolsPerLoad = 5
	roundSymbols   = maxLanes * symbolsPerLoad
)

// Decoder holds the table of one stream at a time, and how far it has got.
type Decoder struct {
	// table maps the next MaxBits bits to symbol<<8 | length.
	table [tableSize]uint16
	// position is each lane's next bit, counted from the start of the input.
	position [maxLanes]int
	ends     [maxLanes]int // in bytes
	done     int
}

// Open starts on the stream of so many symbols at the start of src, and returns its size.
func (d *Decoder) Open(src []byte, symbols int) (int, error) {
	at, err := d.readCode(src)
	if err != nil {
		return 0, err
	}
	lanes, size := laneCount(symbols), int64(0)
	for lane := range lanes {
		difference, n := binary.Varint(src[at:])
		size += difference
		if n <= 0 || size < 0 || size > int64(len(src)) {
			return 0, errLanes
		}
		at += n
		d.ends[lane] = int(size)
	}
	for lane := range lanes {
		d.position[lane] = 8 * at
		at += d.ends[lane]
		if at > len(src) {
			return 0, errLanes
		}
		d.ends[lane] = at
	}
	d.done = 0
	return at, nil
}

// Fill goes on until dst, which is for the whole stream, holds at least want symbols, and
// returns how many. It may read, but ignores, the bytes of src after the stream.
// With portable set it uses no assembly.
func (d *Decoder) Fill(dst, src []byte, want int, portable bool) (int, error) {
	end := min((want+roundSymbols-1)/roundSymbols*roundSymbols, len(dst))
	if end <= d.done {
		return d.done, nil
	}
	lanes, rest := laneCount(len(dst)), dst[d.done:end]
	if lanes == maxLanes && !portable {
		rest = rest[d.decodeFast(rest, src):]
	}
	for lane := range lanes {
		d.position[lane] = d.decodeLane(rest, src, lane, lanes)
		if end == len(dst) && (d.position[lane]+7)/8 != d.ends[lane] {
			return 0, errLanes
		}
	}
	d.done = end
	return end, nil
}

// decodeLane fills every stride-th byte of dst and returns the lane's last bit
// position.
func (d *Decoder) decodeLane(dst, src []byte, lane, stride int) int {
	position := d.position[lane]
	for i := lane; i < len(dst); {
		window := Peek(src, position)
		for n := 0; n < symbolsPerLoad && i < len(dst); n++ {
			entry := d.table[window%tableSize]
			dst[i] = byte(entry >> 8)
			window >>= entry & 63
			position += int(entry & 63)
			i += stride
		}
	}
	return position
}

// Peek returns at least 57 bits of src from a bit position on, least
// significant first, with zeros past the end.
func Peek(src []byte, position int) uint64 {
	at := position >> 3
	if at+8 <= len(src) {
		return binary.LittleEndian.Uint64(src[at:]) >> (position & 7)
	}
	var window uint64
	for i := len(src) - 1; i >= at; i-- {
		window = window<<8 | uint64(src[i])
	}
	return window >> (position & 7)
}

// readCode builds the table and returns the size of the stored code.
func (d *Decoder) readCode(src []byte) (int, error) {
	var byLength [absentLength + 1][alphabet]uint8
	var count [absentLength + 1]int
	var window uint64
	position, length, space := 0, firstLength, tableSize
	for s := 0; space > 0 && s < alphabet; s++ {
		if s%4 == 0 {
			window = Peek(src, position)
		}
		zeros := uint(bits.TrailingZeros64(window|1<<5)) & 7
		zigzag := int(window>>(zeros+1)&(1<<zeros-1)) + 1<<zeros - 1
		window >>= 2*zeros + 1
		position += int(2*zeros + 1)
		length += zigzag>>1 ^ -(zigzag & 1)
		if length < 1 || length > absentLength {
			return 0, errCode
		}
		byLength[length][uint8(count[length])] = uint8(s)
		count[length]++
		space -= tableSize >> uint(length)
	}
	if space != 0 || position > 8*len(src) {
		return 0, errCode
	}

	// The table for codewords up to one length is two copies of the table for
	// the length before, plus one entry for each new codeword.
	word := uint16(0)
	for length := 1; length <= MaxBits; length++ {
		half := 1 << (length - 1)
		copy(d.table[half:2*half], d.table[:half])
		for _, s := range byLength[length][:count[length]] {
			d.table[bits.Reverse16(word)%tableSize] = uint16(s)<<8 | uint16(length)
			word += 1 << (16 - length)
		}
	}
	return (position + 7) / 8, nil
}
