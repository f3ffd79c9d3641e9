package quick

import (
	"slices"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

// minSkipped is the least of a match that is taken without a search.
const minSkipped = 128

// parser joins the paths through windows into tokens that the format can hold.
type parser struct {
	sweeper
	steps  []step
	tokens []format.Token
	// held is the last step so far, which the next window may continue. Its
	// match starts at the position heldAt.
	held   step
	heldAt int
	// literals is how many bytes before heldAt have no token yet.
	literals uint32
	previous uint32 // the distance of the last token with a match
}

// begin starts a parse of up to size bytes.
func (p *parser) begin(size int) {
	p.tokens = slices.Grow(p.tokens[:0], size/6)
	p.held, p.literals, p.previous = step{distance: format.FirstDistance}, 0, format.FirstDistance
}

// add parses more of the finder's chunk. A sample leaves gaps between its parts.
func (p *parser) add(f *finder, start, end int) {
	for start < end {
		if p.held.literals == 0 && p.held.length >= reach {
			// There is nothing to choose inside a very long match.
			if more := match.Length(f.block()[:end], start-int(p.held.distance), start); more >= minSkipped {
				start, p.held.length = start+more, p.held.length+uint32(more)
				p.heldAt = start - int(p.held.length)
				continue
			}
		}
		p.heldAt = start - int(p.held.length+p.held.literals)
		p.sweep(f, start, min(start+windowSize, end), p.held.distance)
		start += windowSize
		p.steps = p.traceBack(p.steps[:0], f.block())
		if first := p.steps[len(p.steps)-1]; first.length == 0 || p.held.literals == 0 && first.distance == p.held.distance {
			p.held.length += first.length
			p.held.literals += first.literals
			p.steps = p.steps[:len(p.steps)-1]
		}
		for _, s := range slices.Backward(p.steps) {
			p.put(p.held)
			p.held = s
		}
	}
}

// finish returns the parse, which is valid until the next begins.
func (p *parser) finish() []format.Token {
	p.put(p.held)
	if rest := p.putRuns(p.literals); rest > 0 {
		p.tokens = append(p.tokens, format.Token{Literals: rest})
	}
	return p.tokens
}

// put writes the step at heldAt, less any of its match that reaches into the padding.
func (p *parser) put(s step) {
	at := p.heldAt
	p.heldAt += int(s.length + s.literals)
	if outside := int(s.distance) - at; outside > 0 {
		cut := min(uint32(outside), s.length)
		p.literals, s.length = p.literals+cut, s.length-cut
	}
	if s.length < format.MinMatch && (s.length < format.MinRepeat || s.distance != p.previous) {
		p.literals += s.length + s.literals
		return
	}
	literals := p.literals
	if literals > format.MaxLiterals {
		literals = p.putRuns(literals)
	}
	if s.length > format.MaxShortMatch && p.weights.splits(s) {
		// A repeat is at most one shorter than a new match.
		piece := uint32(format.MaxShortMatch)
		if s.distance == p.previous {
			piece--
		}
		for ; s.length >= format.MaxShortMatch; piece = format.MaxShortMatch - 1 {
			piece = min(piece, s.length-format.MinRepeat)
			p.tokens = append(p.tokens, format.Token{Literals: literals, Length: piece, Distance: s.distance})
			literals, s.length = 0, s.length-piece
		}
	}
	p.tokens = append(p.tokens, format.Token{Literals: literals, Length: s.length, Distance: s.distance})
	p.literals, p.previous = s.literals, s.distance
}

// putRuns writes runs of literals, and returns the few that are left for a match to take.
func (p *parser) putRuns(literals uint32) uint32 {
	if literals >= p.weights.longRun {
		p.tokens = append(p.tokens, format.Token{Literals: literals})
		return 0
	}
	for literals > format.MaxLiterals {
		run := min(literals, format.MaxShortRun)
		p.tokens, literals = append(p.tokens, format.Token{Literals: run}), literals-run
	}
	return literals
}
