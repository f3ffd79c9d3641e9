package solve

import (
	"context"
	"iter"
	"math"
	"math/bits"
	"testing"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
	"bczfs/bicrit/internal/match"
	"bczfs/bicrit/internal/sample"
)

func (s *Solver) lightestParse(g *graph, lambda float64) []format.Token {
	parse, _ := s.paths.shortest(context.Background(), g, &s.prices, lambda) // Only the context can fail it.
	return parse
}

// allStrings yields every string of 1 to maxSize letters that starts with "a".
func allStrings(letters, maxSize int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for size, count := 1, 1; size <= maxSize; size, count = size+1, count*letters {
			for n := range count {
				data := make([]byte, size)
				for i := size - 1; i >= 0; i, n = i-1, n/letters {
					data[i] = 'a' + byte(n%letters)
				}
				if !yield(data) {
					return
				}
			}
		}
	}
}

func TestShortestEqualsBruteForceOnAllShortStrings(t *testing.T) {
	s := &Solver{model: testModel, thorough: true}
	s.prices.set(&s.model, format.Layout{}, statistics{})
	s.prices.forbidRepeats()
	for letters, maxSize := range map[int]int{2: 14, 3: 9} {
		for data := range allStrings(letters, maxSize) {
			if err := s.buildGraphs(t.Context(), data); err != nil {
				t.Fatal(err)
			}
			front := bruteForce(data, &s.prices)
			for _, lambda := range []float64{0, 1.0 / 32, 0.5} {
				want := math.Inf(1)
				for _, p := range front {
					want = min(want, p.weight(lambda))
				}
				parse := s.lightestParse(&s.graphs[0], lambda)
				checkParse(t, parse, data)
				if got := s.prices.ofParse(parse, data).weight(lambda); got != want {
					t.Fatalf("%s at λ=%v: %v weighs %v, want %v", data, lambda, parse, got, want)
				}
			}
		}
	}
}

// On longer data, with uneven prices, the sweep must equal a plain search of
// the same edges, and repeats may only improve on it.
func TestShortestEqualsPlainSearchOfTheGraph(t *testing.T) {
	for seed := range uint64(150) {
		r := sample.Source(seed)
		data := sample.Any(r, 1+r.IntN(3000))
		model := testModel
		for term := range model {
			model[term] = 3 * r.Float64()
		}
		var stats statistics
		for stream := range stats {
			if histogram := huffman.Count(sample.Mixed(r, 2000, 50, 5, 1)); r.IntN(2) == 0 {
				stats[stream] = &histogram
			}
		}
		s, lambda := newSolver(t, data, model), float64(r.IntN(3))*r.Float64()
		g, p := &s.graphs[0], &s.prices
		p.set(&model, format.DefaultLayout(len(data)), stats)
		checkParse(t, s.lightestParse(g, lambda), data)
		weightOfLast := func() float64 { return float64(s.paths.labels[len(data)]>>weightShift) / s.paths.perBit }
		withRepeats := weightOfLast()

		p.forbidRepeats()
		checkParse(t, s.lightestParse(g, lambda), data)
		got, want := weightOfLast(), newExactSearch(g, p).distances(8 * lambda)[0].weight
		// Each of a token's few weights is rounded to a whole unit.
		if rounding := 4 * float64(len(data)) / s.paths.perBit; math.Abs(got-want) > rounding || withRepeats > got {
			t.Fatalf("seed %d: weight %v, and %v with repeats; want %v", seed, got, withRepeats, want)
		}
	}
}

// Within its depth, the finder misses nothing: every match has an edge as long
// whose distance is no wider. Those too short for a tree are lost when keys collide.
func TestGraphHasEveryMaximalMatch(t *testing.T) {
	short, lost := 0, 0
	for seed := range uint64(40) {
		r := sample.Source(seed)
		data := sample.Letters(r, 1500, 2+int(seed)%4)
		g := &newSolver(t, data, testModel).graphs[0]
		e := newExactSearch(g, nil)
		for at := range data {
			var longest [32]int // by width of distance, and any narrower
			matches := e.matches[at]
			for token := range phrases(matches) {
				if match.Length(data, at-int(token.Distance), at) < int(token.Length) {
					t.Fatalf("seed %d: %+v is no match at %d", seed, token, at)
				}
				for width := bits.Len32(token.Distance); width < len(longest); width++ {
					longest[width] = max(longest[width], int(token.Length))
				}
			}
			for distance := 1; distance <= at; distance++ {
				width := bits.Len(uint(distance))
				if len(matches) == maxMatches {
					width = len(longest) - 1 // a full list keeps only the longest for sure
				}
				length := match.Length(data, at-distance, at)
				if length >= format.MinMatch && length < treeKey {
					short++
					lost += int(bit(length > longest[width]))
				} else if length > max(longest[width], format.MinMatch) {
					t.Fatalf("seed %d: at %d, %d bytes at distance %d have no edge", seed, at, length, distance)
				}
			}
		}
	}
	if lost > short/1000 {
		t.Errorf("%d of %d short matches have no edge", lost, short)
	}
}
