package solve

import (
	"cmp"
	"context"
	"slices"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
)

// The Lagrangian dual, by Kelley's cutting planes. Each known parse is a line
// in λ. The lines' lower envelope peaks at some λ; the shortest path there
// either confirms the peak or is a new line that cuts it off.
//
// Chunks share only the bound, so each keeps lines of its own. One pass over
// the block then adds a cut for every chunk, and few passes are needed.

// maxCuts stops the search on a frontier that converges slowly. The gap that
// is left shows in the lower bound.
const maxCuts = 12

// limit is the constraint of one solve: on time, or else on size.
type limit struct {
	bySize bool
	size   int
	time   float64
}

// basis is the peak of the envelope: a point for each chunk, and in at most
// one chunk a second point, with the bound between the two.
type basis struct {
	points []*point
	size   int     // of points
	time   float64 // of points

	split  int    // the chunk with two points
	small  *point // its slower and smaller one, or nil
	lambda float64
	share  float64 // how far towards small the bound lies, from 0 to 1
}

// relaxed returns the size and time of the basis if points could be mixed.
func (b *basis) relaxed() (size, time float64) {
	if b.small == nil {
		return float64(b.size), b.time
	}
	fast := b.points[b.split]
	return float64(b.size) + b.share*float64(b.small.size-fast.size), b.time + b.share*(b.small.time-fast.time)
}

// peak starts from each chunk's fastest point and takes the steps that save
// the most bytes a nanosecond first, until one crosses the limit.
func (s *Solver) peak(l limit) basis {
	type step struct {
		chunk  int
		to     *point
		lambda float64
	}
	var steps []step
	b := basis{time: s.model[cost.Block]}
	for chunk, f := range s.frontiers {
		b.points = append(b.points, &f[0])
		b.size += f[0].size
		b.time += f[0].time
		for i := 1; i < len(f); i++ {
			steps = append(steps, step{chunk, &f[i], slope(&f[i-1], &f[i])})
		}
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(b.lambda, a.lambda) })
	for _, next := range steps {
		from := b.points[next.chunk]
		saving, delay := from.size-next.to.size, next.to.time-from.time
		share := (l.time - b.time) / delay
		if l.bySize {
			share = float64(b.size-l.size) / float64(saving)
		}
		if share < 1 {
			b.split, b.small, b.lambda, b.share = next.chunk, next.to, next.lambda, max(share, 0)
			break
		}
		b.points[next.chunk] = next.to
		b.size -= saving
		b.time += delay
	}
	return b
}

// dual cuts until the envelope's peak is within half of epsilon of the lower
// bound. The other half is for the swap.
func (s *Solver) dual(ctx context.Context, l limit, epsilon float64) (basis, error) {
	for cuts := 0; ; cuts++ {
		b := s.peak(l)
		size, time := b.relaxed()
		if size-s.lowerBound(time) <= size*epsilon/2 || cuts == maxCuts {
			return b, nil
		}
		if err := s.cut(ctx, b.lambda); err != nil {
			return basis{}, err
		}
	}
}

// lightest returns the totals of the best known points at lambda.
func (s *Solver) lightest(lambda float64) (size int, time float64) {
	time = s.model[cost.Block]
	for _, f := range s.frontiers {
		p := f.lightest(lambda)
		size += p.size
		time += p.time
	}
	return size, time
}

// lowerBound returns a size that no parse within the given time beats: the
// best value of the Lagrangian among the λ at which paths were searched.
func (s *Solver) lowerBound(time float64) float64 {
	bound := 0.0
	for _, lambda := range s.searched {
		size, t := s.lightest(lambda)
		bound = max(bound, float64(size)+lambda*(t-time))
	}
	return bound
}

// cut adds every chunk's shortest path at lambda to its frontier.
func (s *Solver) cut(ctx context.Context, lambda float64) error {
	for i := range s.graphs {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		g := &s.graphs[i]
		s.freezePrices(i, lambda)
		parse := slices.Clone(s.paths.shortest(g, &s.prices, lambda))
		layout := format.FitLayout(parse, s.prices.layout.LiteralBits, g.reach())
		s.frontiers[i] = s.frontiers[i].with(s.codings(g, parse, layout)...)
	}
	s.searched = append(s.searched, lambda)
	return nil
}

var codedLiteralBits = uint8(1)

// freezePrices prices a chunk's edges as in its best known point at lambda.
func (s *Solver) freezePrices(chunk int, lambda float64) {
	g, known := &s.graphs[chunk], s.frontiers[chunk].lightest(lambda)
	var stats statistics
	if len(s.searched) == 0 && lambda == 0 && chunk > 0 {
		// Before its first parse, a chunk is most like the one before.
		g, known = &s.graphs[chunk-1], s.frontiers[chunk-1].lightest(lambda)
	}
	if known.parse == nil {
		g = &s.graphs[chunk]
		if lambda == 0 && len(s.searched) == 0 {
			histogram := huffman.Count(g.data())
			stats[format.Literals] = &histogram
		}
		s.prices.set(&s.model, format.DefaultLayout(len(g.block)), stats)
		return
	}
	s.chunk.Split(g.data(), known.parse, known.layout, g.last)
	for stream, count := range known.coding {
		if count > 0 {
			histogram := huffman.Count(s.chunk.Streams[stream])
			stats[stream] = &histogram
		}
	}
	layout := known.layout
	layout.LowBits[format.Classes-1] = format.LowBitsFor(s.graphs[chunk].reach())
	layout.LiteralBits = format.MaxLiteralBits
	if stats[format.Tokens] != nil && lambda*8*s.model[cost.Token] < float64(2) {
		layout.LiteralBits = codedLiteralBits
	}
	s.prices.set(&s.model, layout, stats)
}
