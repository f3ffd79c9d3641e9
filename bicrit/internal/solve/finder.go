package solve

import (
	"context"
	"math/bits"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

const (
	// maxDepth is how many earlier positions one search compares.
	maxDepth = 48
	// niceLength is where comparing stops. A match this long is taken to be
	// good enough: no edges start inside it, but for its first lookAhead bytes.
	niceLength = 128
	lookAhead  = 2
	// Of the positions inside a nice match, only the last indexedTail can be
	// found later: the others repeat positions that can.
	indexedTail = 128
	// Matches nearer than 1<<nearWidth are slow to decode, so an equally long
	// one further back is worth an edge too.
	nearWidth = 9

	maxRootBits   = 20
	minTripleBits = 12
	maxTripleBits = 16
	batchSize     = 256
	// padding follows the finder's copy of a block, for loads to run into.
	padding = niceLength + 16
)

// finder finds maximal matches. The positions that share a hash form a binary
// search tree of their suffixes with the newest at the root, so the search for
// a position meets ever more distant matches, and inserts it on the way.
//
// A search is a chain of cache misses and unpredictable turns. Searches in
// different trees are independent, so a batch of them takes steps in rotation,
// without branches, and the CPU overlaps their waits.
//
// A node is a position plus one; 0 is none.
type finder struct {
	padded     []byte
	size       int      // of the block
	roots      []uint32 // by the hash of four bytes
	children   []uint32 // at 2·node the smaller suffixes, then the larger
	triples    []uint32 // the newest node, by the hash of three bytes
	rootBits   uint
	tripleBits uint

	pages pagePool

	searches [batchSize]search
	// found holds each search's longest match of each width of distance.
	found   [batchSize][32]candidate
	matches []candidate
	touched uint32 // keeps the loads of touch alive
}

// search is one position on its way down a tree.
type search struct {
	at, node uint32
	limit    uint32 // the longest match it tells apart
	depth    int32  // steps left
	// link indexes the open ends of the new root's two subtrees. Every node
	// still ahead shares the lesser of common with the position.
	link, common [2]uint32
	score        uint32 // twice the longest match, plus one if that is not near
	widths       uint32 // a bit for each entry of found
	follower     uint8  // the next search in the same tree, or 0
}

// bit compiles to no branch.
func bit(condition bool) uint32 {
	if condition {
		return 1
	}
	return 0
}

// reset starts a block, and returns the finder's copy of it.
func (f *finder) reset(block []byte) []byte {
	width := uint(bits.Len(uint(len(block) - 1)))
	f.size, f.padded = len(block), match.Sized(f.padded, len(block)+padding)
	clear(f.padded[copy(f.padded, block):])
	f.rootBits, f.tripleBits = min(width, maxRootBits), min(max(width+2, minTripleBits), maxTripleBits)
	f.roots = match.Sized(f.roots, 1<<f.rootBits)
	f.triples = match.Sized(f.triples, 1<<f.tripleBits)
	f.children = match.Sized(f.children, 2*(len(block)+1))
	f.pages.used = 0
	clear(f.roots)
	clear(f.triples)
	return f.padded[:len(block)]
}

// fill builds the graph of the next chunk.
func (f *finder) fill(ctx context.Context, g *graph) error {
	g.wordCounts = match.Sized(g.wordCounts, len(g.data()))
	clear(g.wordCounts)
	g.pages = g.pages[:0]
	// Positions from skipFrom to skipTo lie inside a nice match.
	skipFrom, skipTo := 0, 0
	for at := g.start; at < len(g.block); {
		if err := ctx.Err(); err != nil {
			return err
		}
		if at >= skipFrom {
			at = max(at, skipTo-indexedTail)
		}
		count := min(batchSize, len(g.block)-at)
		f.searchBatch(at, count)
		for id := range count {
			triple := f.nearestTriple(at)
			if at < skipFrom || at >= skipTo {
				if longest := f.collect(uint8(id), triple, g.block); longest >= niceLength {
					if at >= skipTo {
						skipFrom = at + 1 + lookAhead
					}
					skipTo = max(skipTo, at+longest)
				}
				g.add(at-g.start, f.matches, &f.pages)
			}
			at++
		}
	}
	return nil
}

// searchBatch inserts count positions from first on.
func (f *finder) searchBatch(first, count int) {
	var active, finished [batchSize]uint8
	running := uint32(0)
	for id := range count {
		at := uint32(first + id)
		root := &f.roots[match.Hash(match.Load(f.padded, int(at)), 4, f.rootBits)]
		node := *root
		*root = at + 1
		f.searches[uint8(id)] = search{
			at: at, node: node, limit: min(niceLength, uint32(f.size)-at), depth: maxDepth,
			link: [2]uint32{2*at + 2, 2*at + 3}, score: 2*format.MinMatch - 1,
		}
		f.children[2*at+2], f.children[2*at+3] = 0, 0
		// A search whose root is in this batch waits for that one to finish.
		waits := bit(node > uint32(first))
		f.searches[uint8(node-1-uint32(first))].follower |= uint8(uint32(id) * waits)
		active[uint8(running)] = uint8(id)
		running += 1 - waits
	}
	for running > 0 {
		f.touch(active[:running])
		kept, done := uint32(0), uint32(0)
		for _, id := range active[:running] {
			goesOn := bit(f.step(id))
			active[uint8(kept)], finished[uint8(done)] = id, id
			kept += goesOn
			done += 1 - goesOn
		}
		for _, id := range finished[:done] {
			follower := f.searches[id].follower
			if kept < batchSize {
				active[kept] = follower
			}
			kept += bit(follower != 0)
		}
		running = kept
	}
}

// touch loads what some searches need next, in a loop short enough for many
// cache misses to be in flight. Go has no prefetch.
func (f *finder) touch(ids []uint8) {
	children, padded, sum := f.children, f.padded, uint32(0)
	for _, id := range ids {
		node := f.searches[id].node
		sum += children[2*node] + uint32(padded[node+3])
	}
	f.touched = sum
}

// step compares a search with its node, and reports whether it has a next one.
func (f *finder) step(id uint8) bool {
	s := &f.searches[id]
	node := s.node
	if node == 0 {
		return false
	}
	common := min(s.common[0], s.common[1])
	theirs, ours := f.padded[node-1:], f.padded[s.at:]
	a, b := match.Load(theirs, int(common)), match.Load(ours, int(common))
	for a == b && common < s.limit {
		common += 8
		a, b = match.Load(theirs, int(common)), match.Load(ours, int(common))
	}
	common = min(common+uint32(bits.TrailingZeros64(a^b))/8, s.limit)

	distance := s.at + 1 - node
	width := uint32(bits.Len32(distance))
	score := 2*common + bit(width > nearWidth)
	width *= bit(score > s.score)
	f.found[id][width%32] = candidate{distance, common}
	s.widths |= 1 << (width % 32)
	s.score = max(s.score, score)

	if common == s.limit {
		f.children[s.link[0]], f.children[s.link[1]] = f.children[2*node], f.children[2*node+1]
		return false
	}
	side := bit(bits.ReverseBytes64(a) > bits.ReverseBytes64(b)) & 1
	link := 2*node + 1 - side
	next := f.children[link]
	// The open end stays empty in case this step is the last.
	f.children[s.link[side]], f.children[link] = node, 0
	s.link[side], s.common[side], s.node = link, common, next
	s.depth--
	return bit(next != 0)&bit(s.depth > 0) != 0
}

// nearestTriple returns the distance of a match of three bytes, or 0.
func (f *finder) nearestTriple(at int) uint32 {
	word := match.Load(f.padded, at)
	slot := &f.triples[match.Hash(word, 3, f.tripleBits)]
	node := *slot
	*slot = uint32(at + 1)
	from := max(node, 1) - 1
	return (uint32(at) - from) * bit((match.Load(f.padded, int(from))^word)<<40 == 0)
}

// collect leaves in f.matches what a search found, cut at the end of block,
// and returns the longest length.
func (f *finder) collect(id uint8, triple uint32, block []byte) int {
	s := &f.searches[id]
	f.matches = f.matches[:0]
	room := uint32(len(block)) - s.at
	if room < format.MinMatch {
		return 0
	}
	widths := s.widths &^ 1
	if triple != 0 && bits.Len32(triple) < bits.TrailingZeros32(widths) {
		f.matches = append(f.matches, candidate{triple, format.MinMatch})
	}
	m := candidate{}
	for ; widths != 0 && m.length < room; widths &= widths - 1 {
		m = f.found[id][bits.TrailingZeros32(widths)%32]
		if m.length == niceLength {
			m.length = uint32(match.Length(block, int(s.at-m.distance), int(s.at)))
		}
		m.length = min(m.length, room)
		f.matches = append(f.matches, m)
	}
	return int(m.length)
}
