package solve

import (
	"iter"

	"bczfs/bicrit/internal/format"
)

// The paper's graph has a node for each byte and an edge for each phrase,
// O(n²) in all. Costs step only with the width of a distance, so it is enough
// to keep each position's maximal matches: the longest of each width. A
// phrase nested in one of those is no cheaper a way to get as far.

// A packed match is distance<<lengthBits | length. One that is too long for
// that has longLength there, and its length in the next word.
const (
	lengthBits = 6
	lengthMask = 1<<lengthBits - 1
	longLength = lengthMask

	// maxMatches bounds the words of one position, and so the graph's memory.
	maxMatches = 8

	// A path never needs a match cut short, since the next one can start later
	// instead; unless that leaves the next too short to be a match at all.
	maxCut = format.MinMatch - 1
)

// graph is the pruned graph of one chunk. No edge leaves a chunk, though its
// matches reach back to the start of the block.
type graph struct {
	block      []byte // up to the chunk's end, with padding in its capacity
	start      int
	last       bool    // the chunk ends its block
	wordCounts []uint8 // for each position
	// pages holds the packed matches, by position and then by distance. No
	// position's words straddle two pages.
	pages [][]uint32
}

func (g *graph) data() []byte { return g.block[g.start:] }

// reach returns the largest distance that the chunk can hold.
func (g *graph) reach() uint32 { return uint32(len(g.block) - 1) }

// candidate is a maximal match.
type candidate struct{ distance, length uint32 }

// pageWords is the capacity of a page. Pages, unlike one growing slice, are
// never copied and waste next to nothing.
const pageWords = 4 << 10

// pagePool hands out pages, and takes them all back for the next block.
type pagePool struct {
	pages [][]uint32
	used  int
}

func (p *pagePool) take() []uint32 {
	if p.used == len(p.pages) {
		p.pages = append(p.pages, make([]uint32, 0, pageWords))
	}
	p.used++
	return p.pages[p.used-1]
}

// add records the matches of the next position that has any. If they need too
// many words, the nearest and the longest stay.
func (g *graph) add(position int, matches []candidate, pool *pagePool) {
	if len(g.pages) == 0 || len(g.pages[len(g.pages)-1]) > pageWords-maxMatches {
		g.pages = append(g.pages, pool.take())
	}
	page := &g.pages[len(g.pages)-1]
	words := *page
	for i, m := range matches {
		if len(words)-len(*page) > maxMatches-4 && i < len(matches)-1 {
			continue
		}
		words = append(words, m.distance<<lengthBits|min(m.length, longLength))
		if m.length >= longLength {
			words = append(words, m.length)
		}
	}
	g.wordCounts[position], *page = uint8(len(words)-len(*page)), words
}

// wordReader reads a graph's words in order.
type wordReader struct {
	words []uint32
	pages [][]uint32
}

// next returns the words of the next position, which has count of them.
func (r *wordReader) next(count uint8) []uint32 {
	if len(r.words) < int(count) {
		r.words, r.pages = r.pages[0], r.pages[1:]
	}
	words := r.words[:count]
	r.words = r.words[count:]
	return words
}

// phrases yields the match edges that the words of one position stand for: each
// maximal match, the most of it that is a short match, and that less a cut.
func phrases(words []uint32) iter.Seq[format.Token] {
	return func(yield func(format.Token) bool) {
		for i := 0; i < len(words); i++ {
			distance, length := words[i]>>lengthBits, words[i]&lengthMask
			if length == longLength {
				i++
				length = words[i]
			}
			short := min(length, format.MaxShortMatch)
			for cut := max(short-maxCut, format.MinMatch); cut <= short; cut++ {
				if !yield(format.Token{Length: cut, Distance: distance}) {
					return
				}
			}
			if length > short && !yield(format.Token{Length: length, Distance: distance}) {
				return
			}
		}
	}
}
