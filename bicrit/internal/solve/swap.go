package solve

import (
	"sort"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

// The path swap closes the gap between the two points of a basis, which are
// both lightest at the same λ. A prefix of the small one joined to a suffix of
// the fast one is still lightest, but for the tokens at the joint, and moving
// the joint trades time for size in steps of one token.
//
// The paper takes the first joint past the bound. This takes the last one
// before it, so the bound holds outright and the additive term is all in size.

// swap returns the best point between the two of a basis.
func (s *Solver) swap(b *basis, l limit) point {
	g, fast := &s.graphs[b.split], b.points[b.split]
	size := len(g.data())
	// From here on the limit is what the other chunks leave to this one.
	l.outcome = l.minus(b.total.minus(fast.outcome))
	best := fast
	if l.prefers(b.small.outcome, fast.outcome) {
		best = b.small
	}
	if b.share == 0 {
		return best
	}
	var joint int
	if l.bySize {
		joint = sort.Search(size, func(at int) bool { return l.allows(s.joinedPoint(g, b.small, fast, at).outcome) })
	} else {
		// Timing a parse is far quicker than sizing it.
		joint = sort.Search(size, func(at int) bool {
			var work cost.Work
			parse, coding := s.join(b.small, fast, at+1, size)
			work.AddParse(parse)
			work.AddCoding(coding)
			return s.model.Time(&work) > l.time-roundingRoom
		})
	}
	if p := s.joinedPoint(g, b.small, fast, joint); l.prefers(p.outcome, best.outcome) {
		return p
	}
	return best
}

// roundingRoom, in nanoseconds, covers summing the same times in another order.
const roundingRoom = 0.001

// join returns the parse that is front before a position and back after it.
// A stream that only one of the two codes is coded for as many symbols as that
// one's part has.
func (s *Solver) join(front, back point, at, size int) ([]format.Token, format.Coding) {
	head, literals := prefix(front.parse(size), at, s.joined[:0])
	inHead := format.CountSymbols(head)
	inHead[format.Literals] += int(literals)
	layout := format.Layout{LiteralBits: max(front.literalBits(), back.literalBits())}
	s.joined = appendSuffix(head, literals, back.parse(size), at, layout)

	var coding format.Coding
	for stream, count := range format.CountSymbols(s.joined) {
		if front.coding[stream] > 0 {
			coding[stream] += min(inHead[stream], count)
		}
		if back.coding[stream] > 0 {
			coding[stream] += max(count-inHead[stream], 0)
		}
	}
	return s.joined, coding
}

// joinedPoint measures a join, and drops the Huffman codes that do not pay.
func (s *Solver) joinedPoint(g *graph, front, back point, at int) point {
	parse, coding := s.join(front, back, at, len(g.data()))
	p := point{path: s.measureRaw(g, parse, max(front.literalBits(), back.literalBits()))}
	p.outcome = p.path.raw
	for stream := range format.StreamCount {
		if table, saving := s.chunk.Price(stream, coding[stream]); saving > table {
			p.size += table - saving
			p.coding[stream] = coding[stream]
		}
	}
	var work cost.Work
	work.AddCoding(p.coding)
	p.time += s.model.Time(&work)
	return p
}

// parse returns the point's tokens; for a stored chunk, one run.
func (p point) parse(size int) []format.Token {
	if p.path == nil {
		return []format.Token{{Literals: uint32(size)}}
	}
	return p.path.parse
}

func (p point) literalBits() uint8 {
	if p.path == nil {
		return 0
	}
	return p.path.layout.LiteralBits
}

// prefix appends the part of a parse before a position. What is left of the
// token that straddles it is a shorter match, or else literals for the caller.
func prefix(parse []format.Token, at int, dst []format.Token) (head []format.Token, literals uint32) {
	whole := 0
	for ; whole < len(parse) && parse[whole].Span() <= at; whole++ {
		at -= parse[whole].Span()
	}
	head = append(dst, parse[:whole]...)
	if whole < len(parse) && at >= int(parse[whole].Literals)+format.MinMatch {
		t := parse[whole]
		t.Length = uint32(at) - t.Literals
		return append(head, t), 0
	}
	return head, uint32(at)
}

// appendSuffix appends some literals and then the part of a parse from a
// position on.
func appendSuffix(dst []format.Token, literals uint32, parse []format.Token, at int, layout format.Layout) []format.Token {
	for len(parse) > 0 && parse[0].Span() <= at {
		at -= parse[0].Span()
		parse = parse[1:]
	}
	// Until a match with a distance of its own is written, a repeat may have
	// lost the match that it repeats, and be too short to stand alone.
	for ; len(parse) > 0; parse, at = parse[1:], 0 {
		t := parse[0]
		rest := uint32(t.Span() - at)
		t.Length = min(t.Length, rest)
		if t.Length < format.MinMatch {
			literals += rest
			continue
		}
		t.Literals = literals + rest - t.Length
		if int(t.Literals) > layout.MaxLiterals() {
			dst = append(dst, format.Token{Literals: t.Literals})
			t.Literals = 0
		}
		if n := len(dst); n > 0 && t.Literals == 0 && dst[n-1].Length > 0 && dst[n-1].Distance == t.Distance {
			dst[n-1].Length += t.Length
		} else {
			dst = append(dst, t)
		}
		return append(dst, parse[1:]...)
	}
	if literals > 0 {
		dst = append(dst, format.Token{Literals: literals})
	}
	return dst
}
