package solve

import (
	"slices"
	"sort"

	"bczfs/bicrit/internal/format"
)

// The path swap closes the gap between the two points of a basis, which are
// both lightest at the same λ. A prefix of the small one joined to a suffix of
// the fast one is still lightest, but for the tokens at the joint, and moving
// the joint trades time for size in steps of one token.
//
// The paper takes the first joint past the bound. This takes the last one
// before it, so the bound holds outright and the additive term is all in size.

// swap returns the best point between the two of a basis that meets the limit.
func (s *Solver) swap(b *basis, l limit) point {
	g, fast, small := &s.graphs[b.split], b.points[b.split], b.small
	size := len(g.data())
	if l.bySize {
		room := l.size - (b.size - fast.size)
		if fast.size <= room {
			return *fast
		}
		joint := sort.Search(size, func(at int) bool { return s.sizedJoin(g, small, fast, at).size <= room })
		if p := s.sizedJoin(g, small, fast, joint); p.size <= room && p.time < small.time {
			return p
		}
		return *small
	}
	room := l.time - (b.time - fast.time)
	joint := sort.Search(size, func(at int) bool { return s.join(g, small, fast, at+1).time > room })
	if p := s.sizedJoin(g, small, fast, joint); p.time <= room && p.size < fast.size {
		return p
	}
	return *fast
}

// join returns the point that is front before a position and back after it,
// sized as if raw, and leaves it split in s.chunk. A stream that only one of
// the two codes is coded for as many symbols as that one's part has.
func (s *Solver) join(g *graph, front, back *point, at int) point {
	data := g.data()
	head, literals := prefix(front.tokens(len(data)), at, s.joined[:0])
	literalBits := max(front.layout.LiteralBits, back.layout.LiteralBits)
	inHead := format.CountSymbols(head)
	inHead[format.Literals] += int(literals)

	p := point{layout: format.Layout{LiteralBits: literalBits}}
	p.parse = appendSuffix(head, literals, back.tokens(len(data)), at, p.layout)
	s.joined = p.parse
	for stream, count := range format.CountSymbols(p.parse) {
		if front.coding[stream] > 0 {
			p.coding[stream] += min(inHead[stream], count)
		}
		if back.coding[stream] > 0 {
			p.coding[stream] += max(count-inHead[stream], 0)
		}
	}
	work := p.work(len(data))
	p.time = s.model.Time(&work)
	return p
}

// sizedJoin is join with a size, and without Huffman codes that do not pay.
func (s *Solver) sizedJoin(g *graph, front, back *point, at int) point {
	p := s.join(g, front, back, at)
	p.parse = slices.Clone(p.parse)
	p.layout = format.FitLayout(p.parse, p.layout.LiteralBits, g.reach())
	s.chunk.Split(g.data(), p.parse, p.layout, g.last)
	p.size = s.chunk.RawSize()
	for stream := range format.StreamCount {
		if saving := s.chunk.Saving(stream, p.coding[stream]); saving > 0 {
			p.size -= saving
		} else {
			p.coding[stream] = 0
		}
	}
	work := p.work(len(g.data()))
	p.time = s.model.Time(&work)
	return p
}

// tokens returns the point's parse; for a stored chunk, one run.
func (p *point) tokens(size int) []format.Token {
	if p.parse == nil {
		return []format.Token{{Literals: uint32(size)}}
	}
	return p.parse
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
