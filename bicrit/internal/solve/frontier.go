package solve

import (
	"cmp"
	"slices"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

// point is one way to write a chunk, with its true size and predicted time.
// In the dual it is the line size + λ·time.
type point struct {
	parse  []format.Token // nil for a stored chunk
	layout format.Layout
	coding format.Coding
	size   int     // bytes
	time   float64 // nanoseconds
}

func (p *point) weight(lambda float64) float64 { return float64(p.size) + lambda*p.time }

// work counts what decoding a chunk of the given size takes.
func (p *point) work(size int) cost.Work {
	var work cost.Work
	if p.parse == nil {
		work[cost.StoredByte] = size
		return work
	}
	work.AddParse(p.parse)
	work.AddCoding(p.coding)
	return work
}

// slope returns the λ at which a point and a slower, smaller one weigh the same.
func slope(fast, small *point) float64 {
	return float64(fast.size-small.size) / (small.time - fast.time)
}

// frontier is the lower convex hull of a chunk's known points, from the
// fastest to the smallest. No other point is lightest at any λ.
type frontier []point

func (f frontier) with(points ...point) frontier {
	all := append(f, points...)
	slices.SortStableFunc(all, func(a, b point) int {
		return cmp.Or(cmp.Compare(a.time, b.time), cmp.Compare(a.size, b.size))
	})
	hull := all[:0]
	for _, p := range all {
		if len(hull) > 0 && p.size >= hull[len(hull)-1].size {
			continue
		}
		for n := len(hull); n >= 2 && slope(&hull[n-2], &hull[n-1]) <= slope(&hull[n-1], &p); n-- {
			hull = hull[:n-1]
		}
		hull = append(hull, p)
	}
	clear(all[len(hull):])
	return hull
}

// lightest returns the best known point at lambda.
func (f frontier) lightest(lambda float64) *point {
	i := 0
	for i+1 < len(f) && slope(&f[i], &f[i+1]) > lambda {
		i++
	}
	return &f[i]
}

// codings returns the points of one parse: raw, and then with one more stream
// Huffman-coded each, in order of bytes saved for the time it takes.
func (s *Solver) codings(g *graph, parse []format.Token, layout format.Layout) []point {
	s.chunk.Split(g.data(), parse, layout, g.last)
	raw := point{parse: parse, layout: layout, size: s.chunk.RawSize()}
	work := raw.work(len(g.data()))
	raw.time = s.model.Time(&work)

	var steps []point // each stream's change to the raw point
	for stream := range format.StreamCount {
		count := len(s.chunk.Streams[stream])
		if saving := s.chunk.Saving(stream, count); saving > 0 {
			step := point{size: -saving, time: s.model[cost.HuffmanTable] + float64(count)*s.model[cost.HuffmanSymbol]}
			step.coding[stream] = count
			steps = append(steps, step)
		}
	}
	slices.SortStableFunc(steps, func(a, b point) int {
		return cmp.Compare(float64(a.size)*b.time, float64(b.size)*a.time)
	})
	points := []point{raw}
	for _, step := range steps {
		next := points[len(points)-1]
		next.size += step.size
		next.time += step.time
		for stream, count := range step.coding {
			next.coding[stream] += count
		}
		points = append(points, next)
	}
	return points
}
