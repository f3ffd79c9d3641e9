package format

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"bczfs/bicrit/internal/huffman"
)

// Chunk is a parse split into streams, ready to be sized or written. Its
// buffers are reused from one Split to the next.
type Chunk struct {
	Streams [StreamCount][]byte
	extra   []byte
	header  Header
}

// Split fills c from a parse of data. Every token must fit the layout.
func (c *Chunk) Split(data []byte, parse []Token, layout Layout, last bool) {
	c.splitLiterals(data, parse)
	c.splitMatches(parse, layout)
	c.header = Header{Size: len(data), Last: last, Layout: layout, ExtraBytes: len(c.extra)}
	for stream, symbols := range c.Streams {
		c.header.Symbols[stream] = len(symbols)
	}
}

func resize(buf []byte, size int) []byte {
	return slices.Grow(buf[:0], size)[:size]
}

func (c *Chunk) splitLiterals(data []byte, parse []Token) {
	literals := resize(c.Streams[Literals], len(data))
	from, to := 0, 0
	for _, t := range parse {
		count := int(t.Literals)
		if count <= MaxShortRun && from+MaxShortRun <= len(data) {
			// Copying a fixed size is a single move, where copy is a call.
			run := [MaxShortRun]byte(data[from:])
			*(*[MaxShortRun]byte)(literals[to:]) = run
		} else {
			copy(literals[to:], data[from:from+count])
		}
		from += t.Span()
		to += count
	}
	c.Streams[Literals] = literals[:to]
}

func (c *Chunk) splitMatches(parse []Token, layout Layout) {
	var classOf [MaxLowBits + 1]uint8
	for width := range classOf {
		classOf[width] = layout.Class(1<<(HighBits+width) - 1)
	}
	literalBits := [LiteralCodes]uint8{WideLiteralCode: LiteralBits}
	tokens := resize(c.Streams[Tokens], len(parse))
	highs := resize(c.Streams[Highs], len(parse))
	extra := resize(c.extra, 3*len(parse)+8)
	c.Streams[Lengths] = c.Streams[Lengths][:0]

	var pending uint64
	var highCount, position uint
	previous := uint32(FirstDistance)
	for i, t := range parse {
		if t.Length == 0 {
			tokens[i] = c.runToken(t)
			continue
		}
		class, length, low := classOf[LowBitsFor(t.Distance)], t.Length, t.Distance
		highs[highCount] = byte(t.Distance >> (layout[class%Classes] & 31))
		if t.Repeats(previous) {
			class, length = RepeatClass, length+1
		} else {
			highCount++
		}
		previous = t.Distance
		lengthCode := LengthCode(length) % LengthCodes
		lengthExtra := length - uint32(LengthBase[lengthCode])
		if lengthCode == LongCode {
			c.appendLength(t.Length - (MaxShortMatch + 1))
			lengthExtra = 0
		}
		literalCode := min(t.Literals, WideLiteralCode)
		tokens[i] = class<<ClassShift | uint8(literalCode)<<LiteralShift | lengthCode

		width := layout[class%Classes] & 31
		field := low&(1<<width-1) | (t.Literals-literalCode)<<width
		width += literalBits[literalCode]
		field |= lengthExtra << (width & 31)
		width += LengthBits[lengthCode]

		pending |= uint64(field) << (position & 7)
		binary.LittleEndian.PutUint64(extra[position>>3:], pending)
		pending >>= (position&7 + uint(width)) & 56
		position += uint(width)
	}
	c.Streams[Tokens], c.Streams[Highs], c.extra = tokens, highs[:highCount], extra[:(position+7)/8]
}

func (c *Chunk) runToken(t Token) byte {
	if t.IsLongRun() {
		c.appendLength(t.Literals - 1)
		return LongRunToken
	}
	return byte(t.Literals-1)<<LiteralShift | RunCode
}

func (c *Chunk) appendLength(value uint32) {
	lengths := c.Streams[Lengths]
	lengths = append(lengths, byte(min(value, LongEscape)))
	if value >= LongEscape {
		lengths = binary.AppendUvarint(lengths, uint64(value-LongEscape))
	}
	c.Streams[Lengths] = lengths
}

// Price returns what Huffman-coding the first count symbols of a stream does to
// the chunk's size: the bytes of headers that it adds, and those that it saves.
func (c *Chunk) Price(stream Stream, count int) (table, saving int) {
	if count == 0 {
		return 0, 0
	}
	coded := c.header
	coded.Coding[stream] = count
	symbols := c.Streams[stream][:count]
	code := codeFor(symbols)
	header, lanes := code.Size(symbols)
	return header + coded.EncodedSize() - c.header.EncodedSize(), count - lanes
}

func codeFor(symbols []byte) huffman.Code {
	histogram := huffman.Count(symbols)
	return huffman.NewCode(&histogram)
}

// RawSize returns the size of the chunk with no stream Huffman-coded.
func (c *Chunk) RawSize() int {
	size := c.header.EncodedSize() + len(c.extra)
	for _, symbols := range c.Streams {
		size += len(symbols)
	}
	return size
}

// Append appends the chunk to dst.
func (c *Chunk) Append(dst []byte, coding Coding) []byte {
	header := c.header
	header.Coding = coding
	dst = append(header.Append(dst), c.extra...)
	for stream, symbols := range c.Streams {
		if coded := symbols[:coding[stream]]; len(coded) > 0 {
			code := codeFor(coded)
			dst = code.Append(dst, coded)
		}
		dst = append(dst, symbols[coding[stream]:]...)
	}
	return dst
}

// StoredSize returns the number of bytes that AppendStored adds.
func StoredSize(size int, last bool) int {
	header := Header{Size: size, Last: last, Stored: true}
	return header.EncodedSize() + size
}

// AppendStored appends a chunk that holds data as it is.
func AppendStored(dst, data []byte, last bool) []byte {
	header := Header{Size: len(data), Last: last, Stored: true}
	return append(header.Append(dst), data...)
}

// CountSymbols returns the size that Split gives each stream of a parse.
func CountSymbols(parse []Token) (counts [StreamCount]int) {
	previous := uint32(FirstDistance)
	for _, t := range parse {
		counts[Literals] += int(t.Literals)
		switch {
		case t.IsLongRun():
			counts[Lengths] += LengthSize(t.Literals - 1)
		case t.Length > MaxShortMatch:
			counts[Lengths] += LengthSize(t.Length - (MaxShortMatch + 1))
		}
		if t.Length > 0 {
			if !t.Repeats(previous) {
				counts[Highs]++
			}
			previous = t.Distance
		}
	}
	counts[Tokens] = len(parse)
	return counts
}

// LengthSize returns the bytes that a value takes in the Lengths stream.
func LengthSize(value uint32) int {
	if value < LongEscape {
		return 1
	}
	return 1 + (bits.Len32((value-LongEscape)|1)+6)/7
}
