// Package greedy is the quick encoder: one hash probe a position, the first
// match taken, and no entropy stage. It also holds the probe that tells
// whether data is worth an optimal parse.
package greedy

import (
	"math/bits"
	"slices"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

const (
	chunkSize    = 128 << 10
	maxTableBits = 16
	// Blocks up to smallBlock have cheap distances and few long matches, so
	// they hash fewer bytes.
	smallBlock = 16 << 10
	// After each 1<<skipShift bytes without a match, the search steps one
	// byte further, which is what makes incompressible data quick.
	skipShift = 6
)

// Encoder keeps its buffers from one block to the next.
type Encoder struct {
	table     []uint32 // the last position with each hash
	tableBits uint
	hashBytes uint
	parse     []format.Token
	chunk     format.Chunk
	anchors   []uint32
}

// Append appends a block for src to dst, and returns the work of decoding it.
func (e *Encoder) Append(dst, src []byte) ([]byte, cost.Work) {
	e.Reset(len(src))
	work := cost.Work{cost.Block: 1}
	origin := len(dst)
	for start := 0; start < len(src); start += chunkSize {
		end := min(start+chunkSize, len(src))
		data, last := src[start:end], end == len(src)
		parse := e.Parse(src[:end], start)
		e.chunk.Split(data, parse, format.DefaultLayout(end), last)
		if e.chunk.RawSize() < format.StoredSize(len(data), last) {
			dst = e.chunk.Append(dst, format.Coding{})
			work.AddParse(parse)
		} else {
			dst = format.AppendStored(dst, data, last)
			work[cost.StoredByte] += len(data)
		}
	}
	if len(dst)-origin >= len(src) {
		return append(dst[:origin], src...), cost.Stored(len(src))
	}
	return dst, work
}

// Reset starts a block of the given size.
func (e *Encoder) Reset(size int) {
	e.tableBits = uint(min(bits.Len(uint(max(size, 2)-1)), maxTableBits))
	e.table = slices.Grow(e.table[:0], 1<<e.tableBits)[:1<<e.tableBits]
	clear(e.table)
	e.hashBytes = 6
	if size <= smallBlock {
		e.hashBytes = 4
	}
}

// Parse parses the block's next chunk, which is src from start on. The result
// is valid until the next call.
func (e *Encoder) Parse(src []byte, start int) []format.Token {
	parse, covered := slices.Grow(e.parse[:0], (len(src)-start)/6), start
	for {
		at, from := e.nextMatch(src, max(covered, 1))
		if at == len(src) {
			break
		}
		end := at + 4 + match.Length(src, from+4, at+4)
		for at > covered && from > 0 && src[at-1] == src[from-1] {
			at--
			from--
		}
		literals := uint32(at - covered)
		if literals > format.MaxLiterals {
			// A run of its own takes the literals, or all that keep it short.
			run := literals
			if literals <= format.MaxShortRun+format.MaxLiterals {
				run = min(literals, format.MaxShortRun)
			}
			parse, literals = append(parse, format.Token{Literals: run}), literals-run
		}
		parse = append(parse, format.Token{Literals: literals, Length: uint32(end - at), Distance: uint32(at - from)})
		covered = end
		if end+8 <= len(src) {
			e.table[match.Hash(match.Load(src, end-2), e.hashBytes, e.tableBits)] = uint32(end - 2)
		}
	}
	if covered < len(src) {
		parse = append(parse, format.Token{Literals: uint32(len(src) - covered)})
	}
	e.parse = parse
	return parse
}

// nextMatch returns the first position from start on whose four bytes it finds
// earlier, and where; or len(src).
func (e *Encoder) nextMatch(src []byte, start int) (at, from int) {
	table, size, width := e.table, e.hashBytes, e.tableBits
	for at = start; at+8 <= len(src); at += 1 + (at-start)>>skipShift {
		word := match.Load(src, at)
		slot := &table[match.Hash(word, size, width)]
		from, *slot = int(*slot), uint32(at)
		if uint32(match.Load(src, from)) == uint32(word) {
			return at, from
		}
	}
	return len(src), 0
}
