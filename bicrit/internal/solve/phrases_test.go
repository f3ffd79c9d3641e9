package solve

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/sample"
)

// countPhrases gives every match and every literal the same size: the paper's
// "fixed" model.
func (p *prices) countPhrases() {
	const phrase = 8
	for s := range p.literal {
		p.literal[s].bits, p.high[s].bits, p.length[s].bits = phrase, 0, 0
	}
	for class := range p.match {
		for code := range p.match[class] {
			p.match[class][code].bits = phrase
		}
	}
	p.newLiterals, p.repeatLiterals = [format.LiteralCodes]price{}, [format.LiteralCodes]price{}
	p.shortRun.bits, p.longRun.bits = 0, 0
}

// sweepLambda returns the true sizes and times of a block's shortest paths,
// without Huffman codes, from the smallest to the fastest.
func (s *Solver) sweepLambda(byPhrases bool) []outcome {
	var curve []outcome
	for _, rate := range []float64{0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48} {
		var total outcome
		for i := range s.graphs {
			g := &s.graphs[i]
			s.prices.set(&s.model, format.DefaultLayout(len(g.block)), statistics{})
			if byPhrases {
				s.prices.countPhrases()
			}
			total = total.plus(s.measureRaw(g, s.lightestParse(g, s.lambdaFor(rate))).raw)
		}
		curve = append(curve, total)
	}
	return curve
}

// sizeWithin mixes two neighbours on a curve, as a swap would.
func sizeWithin(curve []outcome, time float64) float64 {
	for i, fast := range curve {
		if fast.time <= time && i > 0 {
			return float64(fast.size) - slope(fast, curve[i-1])*(time-fast.time)
		} else if fast.time <= time {
			return float64(fast.size)
		}
	}
	return float64(curve[len(curve)-1].size)
}

// BenchmarkCountingPhrases reports, for equal decode times, how much larger a
// parse is when it is chosen by its number of phrases and not by its bits.
func BenchmarkCountingPhrases(b *testing.B) {
	corpus, err := sample.Corpus()
	if err != nil {
		b.Fatal(err)
	}
	for _, name := range slices.Sorted(maps.Keys(corpus)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				s := newSolver(b, corpus[name][:min(len(corpus[name]), 4<<20)], cost.Default)
				byBits, byPhrases := s.sweepLambda(false), s.sweepLambda(true)
				slowest, fastest := byBits[0].time, byBits[len(byBits)-2].time
				for _, level := range []float64{0.2, 0.6, 1} {
					time := fastest + level*(slowest-fastest)
					b.ReportMetric(100*(sizeWithin(byPhrases, time)/sizeWithin(byBits, time)-1), fmt.Sprintf("%%larger@%v", level))
				}
			}
		})
	}
}
