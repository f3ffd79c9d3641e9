package solve

import (
	"iter"

	"bczfs/bicrit/internal/format"
)

// The paper's graph has a node for each byte and an edge for each phrase,
// O(n²) in all. Costs step only with the width of a distance, so it is enough
// to keep each position's maximal matches: the longest of each width. The
// shorter phrases nested in them are generated when a path is searched.

// A packed match is distance<<lengthBits | length. One that is too long for
// that has longLength there, and its length in the next word.
const (
	lengthBits = 6
	lengthMask = 1<<lengthBits - 1
	longLength = lengthMask

	// maxMatches bounds the words of one position, and so the graph's memory.
	maxMatches = 8
)

// graph is the pruned graph of one chunk. No edge leaves a chunk, though its
// matches reach back to the start of the block.
type graph struct {
	block      []byte // up to the chunk's end
	start      int
	last       bool     // the chunk ends its block
	wordCounts []uint8  // for each position
	words      []uint32 // packed matches, by position and then by distance
}

func (g *graph) data() []byte { return g.block[g.start:] }

// reach returns the largest distance that the chunk can hold.
func (g *graph) reach() uint32 { return uint32(len(g.block) - 1) }

// candidate is a maximal match.
type candidate struct{ distance, length uint32 }

// add records the matches of the next position. If they need too many words,
// the nearest and the longest stay.
func (g *graph) add(matches []candidate) {
	first := len(g.words)
	for i, m := range matches {
		if len(g.words)-first > maxMatches-4 && i < len(matches)-1 {
			continue
		}
		g.words = append(g.words, m.distance<<lengthBits|min(m.length, longLength))
		if m.length >= longLength {
			g.words = append(g.words, m.length)
		}
	}
	g.wordCounts = append(g.wordCounts, uint8(len(g.words)-first))
}

// phrases yields the match edges that the words of one position stand for:
// each maximal match, and each short length that no nearer match reaches.
func phrases(words []uint32) iter.Seq[format.Token] {
	return func(yield func(format.Token) bool) {
		covered := uint32(format.MinMatch - 1)
		for i := 0; i < len(words); i++ {
			distance, length := words[i]>>lengthBits, words[i]&lengthMask
			if length == longLength {
				i++
				length = words[i]
			}
			short := min(length, format.MaxShortMatch)
			for cut := min(covered+1, length); cut <= short; cut++ {
				if !yield(format.Token{Length: cut, Distance: distance}) {
					return
				}
			}
			if length > short && !yield(format.Token{Length: length, Distance: distance}) {
				return
			}
			covered = short
		}
	}
}
