package greedy

import (
	"bytes"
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
	// anchorByte picks one position in 256 by content, so that both copies of
	// a repeat pick the same ones however far apart they lie.
	anchorByte = 0x9D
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

func (e *Encoder) hasFarRepeats(src []byte) bool {
	width := uint(bits.Len(uint(len(src) / 128)))
	e.anchors = slices.Grow(e.anchors[:0], 1<<width)[:1<<width]
	clear(e.anchors)
	repeats := 0
	for at := 1; at+8 <= len(src); at++ {
		skip := bytes.IndexByte(src[at:len(src)-7], anchorByte)
		if skip < 0 {
			break
		}
		at += skip
		word := match.Load(src, at)
		slot := &e.anchors[match.Hash(word, 8, width)]
		if match.Load(src, int(*slot)) == word {
			repeats++
		}
		*slot = uint32(at)
	}
	// Each repeated anchor stands for 256 bytes. Under 0.1% is not worth a parse.
	return repeats*256 > len(src)/1000
}
