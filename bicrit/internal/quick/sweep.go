package quick

import (
	"math/bits"

	"bczfs/bicrit/internal/cpu"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

// A label is weight<<44 | run<<32 | length<<26 | distance: the weight of the
// lightest path to a node, the literals that end it, and the match before those.
// Comparing labels compares weights.
type label = uint64

const (
	lengthShift  = 26
	runShift     = 32
	weightShift  = 44
	distanceMask = 1<<lengthShift - 1
	runMask      = 1<<(weightShift-runShift) - 1
	pathMask     = 1<<weightShift - 1

	// windowSize is how many nodes one shortest path spans. Their labels stay in
	// the first cache, and their weights within 20 bits.
	windowSize = 2 << 10
	maxLiteral = 255
	// barred outweighs a window of literals, which reaches every node.
	barred = windowSize*(maxLiteral+1) - 1

	// lag is how many nodes back the path is whose distance is tried again. At
	// three, a literal and the shortest repeat fit in between, and the CPU can
	// work on three nodes at once.
	lag = 3
	// origin is where the label of a window's start is. The assembly may go on for
	// a group after its end.
	origin = groupSize + windowSize
)

// sweeper finds the lightest path through a window. Three edges reach each node:
// a literal, the finder's match, and a match at the distance of a path just
// before, which extends that path or repeats its distance.
type sweeper struct {
	weights weights
	// labels runs backwards, so that a match's length is the way to its start.
	// All nodes before the window stand for its start.
	labels [origin + 1 + reach]uint64
	// The window starts at the position start, and has a byte for each distance.
	start     int
	distances []uint32
}

// sweep labels a window of the finder's chunk, after a match at distance.
func (s *sweeper) sweep(f *finder, start, end int, distance uint32) {
	s.start, s.distances = start, f.distances[start-f.start:end-f.start]
	for i := range s.labels[origin:] {
		s.labels[origin+i] = label(distance)
	}
	if cpu.Assembly && !f.portable {
		relaxFast(s, f.padded)
	} else {
		s.relax(f.padded)
	}
}

func (s *sweeper) relax(padded []byte) {
	w, best := &s.weights, s.labels[origin]
	for i, distance := range s.distances {
		end, back := s.start+i+1, (*[reach + 1]label)(s.labels[origin-i-1:])
		best += w.literal[padded[reach+end-1]]

		length := lengthBefore(padded, end, distance)
		best = min(best, back[length]&^pathMask+w.match[bits.LeadingZeros32(distance)][length]+label(distance))

		distance = uint32(back[lag] & distanceMask)
		length = lengthBefore(padded, end, distance)
		from, row := back[length], bits.LeadingZeros32(distance)
		if length == reach {
			from = back[lag] // a long match goes on
		}
		if uint32(from&distanceMask) == distance {
			row += repeatRows
		}
		best = min(best, from&^pathMask+w.match[row][length]+label(distance))
		back[0] = best
	}
}

// lengthBefore measures, up to reach, the match that ends at a position of the block.
func lengthBefore(padded []byte, end int, distance uint32) int {
	for length := 0; length < reach; length += 8 {
		at := end + reach - 8 - length
		if difference := match.Load(padded, at) ^ match.Load(padded, at-int(distance)); difference != 0 {
			return length + bits.LeadingZeros64(difference)/8
		}
	}
	return reach
}

// step is a match and the literals after it.
type step struct{ length, distance, literals uint32 }

// traceBack lists the lightest path from its end. Its first step, which comes
// last, may have no match.
func (s *sweeper) traceBack(steps []step, block []byte) []step {
	for node := origin - len(s.distances); node < origin; {
		l := s.labels[node]
		literals, length, distance := int(l>>runShift&runMask), int(uint32(l)>>lengthShift), uint32(l&distanceMask)
		end := node + literals
		if node = end + length; length == format.MaxShortMatch && node < origin {
			node += extension(block, s.start+origin-node, int(distance), origin-node)
		}
		steps = append(steps, step{uint32(min(node, origin) - end), distance, uint32(literals)})
	}
	return steps
}

// extension returns how much sooner, up to most, a match could start.
func extension(block []byte, start, distance, most int) int {
	most = min(most, start-distance)
	length := 0
	for ; length+8 <= most; length += 8 {
		at := start - length - 8
		if difference := match.Load(block, at) ^ match.Load(block, at-distance); difference != 0 {
			return length + bits.LeadingZeros64(difference)/8
		}
	}
	for length < most && block[start-length-1] == block[start-length-1-distance] {
		length++
	}
	return length
}
