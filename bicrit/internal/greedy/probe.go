package greedy

import (
	"math"
	"math/bits"
	"slices"

	"bczfs/bicrit/internal/huffman"
	"bczfs/bicrit/internal/match"
)

const (
	// tooShort is the most bytes that no parse shrinks: a chunk's header, a
	// literal and a token take as many.
	tooShort = 10
	// Below minProbed bytes, statistics cannot tell noise from data.
	minProbed = 1 << 10
	// probeWindow is the span whose byte frequencies are judged together.
	probeWindow = 32 << 10
	// minSkew is the least saving, in bits a byte, that pays for a Huffman code.
	minSkew = 0.02
	// A repeat of a whole block would be met this many times, so one of 0.5%
	// of it is met five times, and once is enough.
	meetings = 1 << 10
	// farMatch is the shortest match that saves bytes at any distance.
	farMatch = 6
)

// Incompressible reports whether src looks like noise: even byte frequencies
// throughout, and next to no repeats at any distance.
func (e *Encoder) Incompressible(src []byte) bool {
	if len(src) < minProbed {
		return len(src) <= tooShort
	}
	for window := range slices.Chunk(src, probeWindow) {
		if skewed(window) {
			return false
		}
	}
	return !e.hasNearRepeats(src) && !e.hasFarRepeats(src)
}

func skewed(window []byte) bool {
	n := float64(len(window))
	saving := 8 * n
	for _, count := range huffman.Count(window) {
		if count > 0 {
			saving -= float64(count) * math.Log2(n/float64(count))
		}
	}
	// A sample of noise seems to save about 184 bits, and a code costs more.
	const codeBits = 320
	return saving > codeBits+minSkew*n
}

// hasNearRepeats looks closely at the start of each window, for repeats too
// short for hasFarRepeats to meet.
func (e *Encoder) hasNearRepeats(src []byte) bool {
	const sample, width = 2 << 10, 11
	var table [1 << width]uint16
	repeats, probed := 0, 0
	for window := range slices.Chunk(src, probeWindow) {
		window = window[:min(len(window), sample)]
		clear(table[:])
		for at := 1; at+8 <= len(window); at++ {
			word := match.Load(window, at)
			slot := &table[match.Hash(word, 4, width)]
			if uint32(match.Load(window, int(*slot))) == uint32(word) {
				repeats++
			}
			*slot = uint16(at)
		}
		probed += len(window)
	}
	return repeats > probed/512
}

// hasFarRepeats enters every stride-th position in a table, and looks up every
// (stride+1)-th. The two steps share no factor, so whatever a repeat's content,
// distance and alignment, both copies are visited at the same byte once in each
// stride·(stride+1) of its length. That takes O(√n) steps.
func (e *Encoder) hasFarRepeats(src []byte) bool {
	stride := max(int(math.Sqrt(float64(len(src)/meetings))), 1)
	width := uint(bits.Len(uint(2 * len(src) / stride)))
	e.sampled = slices.Grow(e.sampled[:0], 1<<width)[:1<<width]
	clear(e.sampled)
	table, entered := e.sampled, 0
	for at := 0; at+8 <= len(src); at += stride + 1 {
		for ; entered < at; entered += stride {
			word := match.Load(src, entered)
			table[match.Hash(word, farMatch, width)] = uint32(word)
		}
		if word := match.Load(src, at); table[match.Hash(word, farMatch, width)] == uint32(word) {
			return true
		}
	}
	return false
}
