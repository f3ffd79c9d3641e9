package solve

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"testing"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/decode"
	"bczfs/bicrit/internal/format"
)

// testModel has the paper's shape: time grows with distance. It prices Huffman
// codes out of any bound, and stored chunks too by refunding Block to all the
// others, so that only the parse matters.
var testModel = cost.Model{
	cost.Block: 1 << 20, cost.Chunk: -1 << 20, cost.HuffmanTable: 1e7, cost.HuffmanSymbol: 1,
	cost.Token: 16, cost.Literal: 2, cost.StoredByte: 1, cost.LongRun: 32, cost.LongMatch: 16,
	cost.Distance: 8, 48, 96, 112, 128, 144, 160, 176,
}

func newSolver(tb testing.TB, data []byte, model cost.Model) *Solver {
	tb.Helper()
	s := &Solver{model: model, thorough: true, overhead: outcome{time: model[cost.Block]}}
	if err := s.buildGraphs(tb.Context(), data); err != nil {
		tb.Fatal(err)
	}
	return s
}

// forbidRepeats leaves the graph for which shortest paths are exact.
func (p *prices) forbidRepeats() {
	for code := range p.repeatLiterals {
		p.repeatLiterals[code].bits = 1e12
	}
}

func (p *prices) ofToken(t format.Token, data []byte) (total price) {
	for _, b := range data[:t.Literals] {
		total = total.plus(p.literal[b])
	}
	switch {
	case t.IsLongRun():
		return total.plus(p.longRun).plus(price{nanos: float64(t.Literals) * p.inLongRun.nanos})
	case t.Length == 0:
		return total.plus(p.shortRun)
	}
	return total.plus(p.newLiterals[min(t.Literals, format.WideLiteralCode)]).plus(p.ofMatch(t))
}

func (p *prices) ofParse(parse []format.Token, data []byte) (total price) {
	for _, t := range parse {
		total, data = total.plus(p.ofToken(t, data)), data[t.Span():]
	}
	return total
}

func (p price) weight(lambda float64) float64 { return p.bits + 8*lambda*p.nanos }

// everyToken yields all that the format allows at a position: the graph before
// any pruning, found without the finder.
func everyToken(data []byte, start int) iter.Seq[format.Token] {
	return func(yield func(format.Token) bool) {
		for at := start; at <= len(data); at++ {
			literals := uint32(at - start)
			if literals > 0 && !yield(format.Token{Literals: literals}) {
				return
			}
			for distance := 1; distance <= at && literals <= format.MaxLiterals; distance++ {
				for end := at; end < len(data) && data[end] == data[end-distance]; end++ {
					t := format.Token{Literals: literals, Length: uint32(end + 1 - at), Distance: uint32(distance)}
					if t.Length >= format.MinMatch && !yield(t) {
						return
					}
				}
			}
		}
	}
}

// bruteForce returns the price of every parse that no other beats in both size
// and time, smallest first.
func bruteForce(data []byte, p *prices) []price {
	from := make([][]price, len(data)+1)
	from[len(data)] = []price{{}}
	for start := len(data) - 1; start >= 0; start-- {
		var all []price
		for t := range everyToken(data, start) {
			first := p.ofToken(t, data[start:])
			for _, rest := range from[start+t.Span()] {
				all = append(all, first.plus(rest))
			}
		}
		slices.SortFunc(all, func(a, b price) int { return cmp.Or(cmp.Compare(a.bits, b.bits), cmp.Compare(a.nanos, b.nanos)) })
		for _, q := range all {
			if n := len(from[start]); n == 0 || q.nanos < from[start][n-1].nanos {
				from[start] = append(from[start], q)
			}
		}
	}
	return from[0]
}

// checkParse fails unless a parse spells data.
func checkParse(t *testing.T, parse []format.Token, data []byte) {
	t.Helper()
	var got []byte
	previous := uint32(format.FirstDistance)
	for _, token := range parse {
		if token.Span() == 0 || token.Length > 0 && (token.Literals > format.MaxLiterals || token.Length < format.MinRepeat ||
			token.Length < format.MinMatch && token.Distance != previous) {
			t.Fatalf("%+v cannot be written", token)
		}
		got = append(got, data[len(got):][:token.Literals]...)
		for range token.Length {
			got, previous = append(got, got[len(got)-int(token.Distance)]), token.Distance
		}
	}
	if !bytes.Equal(got, data) {
		t.Fatalf("%v does not spell %q", parse, data)
	}
}

// solve returns the size and time of a block that it has checked.
func solve(t testing.TB, s *Solver, data []byte, model cost.Model, goal Goal) (outcome, Result) {
	t.Helper()
	block, result, err := s.Append(t.Context(), nil, data, &model, goal)
	if err != nil {
		t.Fatal(err)
	}
	got := make([]byte, len(data))
	if err := decode.Block(got, block); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("the block decodes to other bytes, or %v", err)
	}
	return outcome{len(block), model.Time(&result.Work)}, result
}
