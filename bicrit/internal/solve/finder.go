package solve

import (
	"context"
	"math/bits"
	"slices"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

var (
	// maxDepth is how many earlier positions one search compares.
	maxDepth = 48
	// niceLength is where comparing stops. A match this long is taken to be
	// good enough, and no edges start inside it.
	niceLength = 128
	// Of the positions inside such a match, only the last indexedTail can be
	// found later: the others repeat positions that can.
	indexedTail = 256
	// Matches nearer than nearDistance are slow to decode, so an equally long
	// one further back is worth an edge too.
	nearDistance = uint32(512)
	lookAhead    = 2
)

const (
	maxHashBits   = 20
	maxTripleBits = 16
	// pollInterval is how many positions pass between looks at the context.
	pollInterval = 4 << 10
)

// finder finds maximal matches. The positions that share a hash form a binary
// search tree of their suffixes with the newest at the root, so the search for
// a position meets ever more distant matches, and inserts it on the way.
//
// Tables hold positions plus one; 0 is none.
type finder struct {
	block      []byte
	roots      []uint32    // by the hash of four bytes
	children   [][2]uint32 // by position: the smaller and the larger suffixes
	triples    []uint32    // the newest position, by the hash of three bytes
	rootBits   uint
	tripleBits uint
	matches    []candidate
}

// sized returns a slice of the given length, with any contents.
func sized[T any](buf []T, length int) []T {
	if cap(buf) < length {
		return make([]T, length)
	}
	return buf[:length]
}

func (f *finder) reset(block []byte) {
	width := uint(bits.Len(uint(len(block))))
	f.block = block
	f.rootBits, f.tripleBits = min(width, maxHashBits), min(width, maxTripleBits)
	f.roots = sized(f.roots, 1<<f.rootBits)
	f.triples = sized(f.triples, 1<<f.tripleBits)
	f.children = sized(f.children, len(block)+1)
	clear(f.roots)
	clear(f.triples)
}

// fill builds the graph of the next chunk.
func (f *finder) fill(ctx context.Context, g *graph) error {
	g.wordCounts = slices.Grow(g.wordCounts[:0], len(g.data()))
	g.words = g.words[:0]
	// Positions from skipFrom to skipTo lie inside a nice match.
	skipFrom, skipTo := 0, 0
	for at := g.start; at < len(g.block); at++ {
		if at%pollInterval == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if at >= skipFrom && at < skipTo {
			if skipTo-at <= indexedTail {
				f.search(at, 0)
			}
			g.wordCounts = append(g.wordCounts, 0)
			continue
		}
		f.search(at, len(g.block)-at)
		if n := len(f.matches); n > 0 && int(f.matches[n-1].length) >= niceLength {
			longest := &f.matches[n-1]
			longest.length = uint32(match.Length(g.block, at-int(longest.distance), at))
			if at >= skipTo {
				skipFrom = at + 1 + lookAhead
			}
			skipTo = max(skipTo, at+int(longest.length))
		}
		g.add(f.matches)
	}
	return nil
}

// search inserts a position, and leaves in f.matches its maximal matches, cut
// to at most room bytes.
func (f *finder) search(at, room int) {
	f.matches = f.matches[:0]
	block := f.block
	limit := min(len(block)-at, niceLength)
	if limit < format.MinMatch {
		return
	}
	word := loadPadded(block, at)
	best := format.MinMatch - 1

	triple := &f.triples[match.Hash(word, 3, f.tripleBits)]
	if from := int(*triple) - 1; from >= 0 && (loadPadded(block, from)^word)<<40 == 0 {
		best = f.record(at-from, min(match.Length(block[:at+limit], from, at), room), best)
	}
	*triple = uint32(at + 1)

	root := &f.roots[match.Hash(word, 4, f.rootBits)]
	node := *root
	*root = uint32(at + 1)
	// smaller and larger are the open links of the new root's two subtrees.
	// Every node still ahead shares min(smallerCommon, largerCommon) bytes.
	smaller, larger := &f.children[at+1][0], &f.children[at+1][1]
	smallerCommon, largerCommon := 0, 0
	window := block[:at+limit]
	for depth := maxDepth; node != 0 && depth > 0; depth-- {
		from, children := int(node)-1, &f.children[node]
		common := min(smallerCommon, largerCommon)
		common += match.Length(window, from+common, at+common)
		if common >= best {
			best = f.record(at-from, min(common, room), best)
		}
		if common == limit {
			*smaller, *larger = children[0], children[1]
			return
		}
		if block[from+common] < block[at+common] {
			*smaller, smaller, smallerCommon = node, &children[1], common
			node = children[1]
		} else {
			*larger, larger, largerCommon = node, &children[0], common
			node = children[0]
		}
	}
	*smaller, *larger = 0, 0
}

// record keeps a match if no nearer one is as good, and returns the best length.
func (f *finder) record(distance, length, best int) int {
	if length < max(best, format.MinMatch) {
		return best
	}
	found := candidate{uint32(distance), uint32(length)}
	if n := len(f.matches); n > 0 {
		previous := &f.matches[n-1]
		if length == best && (previous.distance >= nearDistance || found.distance < nearDistance) {
			return best
		}
		if bits.Len32(previous.distance) == bits.Len32(found.distance) {
			*previous = found
			return length
		}
	}
	f.matches = append(f.matches, found)
	return length
}

// loadPadded is match.Load with zeros past the end of data.
func loadPadded(data []byte, at int) uint64 {
	if at+8 <= len(data) {
		return match.Load(data, at)
	}
	var tail [8]byte
	copy(tail[:], data[at:])
	return match.Load(tail[:], 0)
}
