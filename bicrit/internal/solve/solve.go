// Package solve finds the smallest parse of a block that decodes within a
// given time, or the fastest within a given size. It follows Farruggia,
// Ferragina, Frangioni and Venturini, "Bicriteria data compression" (SODA
// 2014): the parses are the paths of a graph (graph.go, finder.go), whose
// edges have a size and a time (prices.go); shortest paths under size + λ·time
// (shortest.go) solve the Lagrangian dual (dual.go, frontier.go); a path swap
// closes the gap (swap.go); and small inputs are searched exactly (exact.go).
//
// docs/algorithm.md lists where this departs from the paper.
package solve

import (
	"context"
	"math"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

// Kind says what a Goal's value means.
type Kind int

// The kinds of goal.
const (
	Level Kind = iota // from 0, the fastest sensible parse, to 1, the smallest
	Time              // nanoseconds
	Size              // bytes
)

// Goal is the bound of one solve.
type Goal struct {
	Kind  Kind
	Value float64
	// Epsilon is the relative gap to the lower bound that is good enough.
	Epsilon float64
}

// Result describes a block that Append wrote.
type Result struct {
	LowerBound int       // bytes
	Bound      float64   // nanoseconds
	Work       cost.Work // of decoding it
	Missed     bool
	// Incompressible is set if even the smallest parse saves nothing.
	Incompressible bool
}

var chunkSize = 128 << 10

// fastestRate sets level 0: the most bits that it spends to save the time of
// one token. Without such a limit the fastest parse is no compression at all.
var fastestRate = float64(32)

// Solver keeps its buffers from one block to the next.
type Solver struct {
	model     cost.Model
	graphs    []graph
	frontiers []frontier
	searched  []float64 // the λ of each cut so far

	finder finder
	paths  pathFinder
	prices prices
	chunk  format.Chunk
	joined []format.Token
}

// Append appends a block for src, which must not be empty, to dst.
func (s *Solver) Append(ctx context.Context, dst, src []byte, model *cost.Model, goal Goal) ([]byte, Result, error) {
	defer s.release()
	s.model = *model
	if err := s.buildGraphs(ctx, src); err != nil {
		return dst, Result{}, err
	}
	l, err := s.findLimit(ctx, goal)
	if err != nil {
		return dst, Result{}, err
	}
	b, err := s.dual(ctx, l, goal.Epsilon)
	if err != nil {
		return dst, Result{}, err
	}
	if b.small != nil {
		swapped := s.swap(&b, l)
		b.points[b.split] = &swapped
	}
	dst, result := s.write(dst, src, b.points, l)
	return dst, result, nil
}

// release drops what refers to the caller's block.
func (s *Solver) release() {
	s.finder.block = nil
	for i := range s.graphs {
		s.graphs[i].block = nil
	}
	clear(s.frontiers)
}

// buildGraphs cuts src into even chunks, each known only as stored so far.
func (s *Solver) buildGraphs(ctx context.Context, src []byte) error {
	count := (len(src) + chunkSize - 1) / chunkSize
	s.graphs, s.frontiers, s.searched = sized(s.graphs, count), sized(s.frontiers, count), s.searched[:0]
	s.finder.reset(src)
	size := (len(src) + count - 1) / count
	for i := range s.graphs {
		g := &s.graphs[i]
		g.start, g.block, g.last = i*size, src[:min((i+1)*size, len(src))], i == count-1
		if err := s.finder.fill(ctx, g); err != nil {
			return err
		}
		stored := len(g.data())
		s.frontiers[i] = frontier{{size: format.StoredSize(stored, g.last), time: float64(stored) * s.model[cost.StoredByte]}}
	}
	return nil
}

// findLimit searches the two ends of the frontier, as far as the goal needs
// them, and turns a level into the time that lies between theirs.
func (s *Solver) findLimit(ctx context.Context, goal Goal) (limit, error) {
	l := limit{bySize: goal.Kind == Size, size: int(goal.Value), time: goal.Value}
	// Prices settle after a second parse, and a third pays when it is the result.
	for round := range 3 {
		size, time := s.lightest(0)
		wanted := goal.Kind == Level && goal.Value == 1 || goal.Kind == Time && time <= l.time || l.bySize && size > l.size
		if round >= 2 && !wanted {
			break
		}
		if err := s.cut(ctx, 0); err != nil {
			return l, err
		}
	}
	if goal.Kind != Level {
		return l, nil
	}
	_, slowest := s.lightest(0)
	l.time = slowest
	if goal.Value < 1 {
		lambda := fastestRate / 8 / s.tokenTime()
		if err := s.cut(ctx, lambda); err != nil {
			return l, err
		}
		_, fastest := s.lightest(lambda)
		l.time = fastest + goal.Value*(slowest-fastest)
	}
	// A level always lands on a point or between two, so rounding must not
	// push it past one.
	l.time = math.Ceil(l.time + 0.01)
	return l, nil
}

// tokenTime returns the time of an ordinary token, the unit that keeps levels
// alike on fast and slow machines.
func (s *Solver) tokenTime() float64 {
	const length, distance = 8, 16 << 10
	return s.model[cost.Token] + length*s.model[cost.MatchByte] + s.model[cost.DistanceTerm(distance)]
}

// write appends the chosen points, or src itself if that is better.
func (s *Solver) write(dst, src []byte, points []*point, l limit) ([]byte, Result) {
	result := Result{Work: cost.Work{cost.Block: 1}}
	origin := len(dst)
	for i, p := range points {
		g := &s.graphs[i]
		if p.parse == nil {
			dst = format.AppendStored(dst, g.data(), g.last)
		} else {
			s.chunk.Split(g.data(), p.parse, p.layout, g.last)
			dst = s.chunk.Append(dst, p.coding)
		}
		for term, count := range p.work(len(g.data())) {
			result.Work[term] += count
		}
	}
	stored := cost.Stored(len(src))
	storedIsFaster := s.model.Time(&stored) <= s.model.Time(&result.Work)
	if len(dst)-origin >= len(src) || l.bySize && len(src) <= l.size && storedIsFaster {
		dst, result.Work = append(dst[:origin], src...), stored
	}

	size, time := len(dst)-origin, s.model.Time(&result.Work)
	result.Bound, result.Missed = l.time, time > l.time
	if l.bySize {
		result.Bound, result.Missed = time, size > l.size
	}
	result.LowerBound = min(int(s.lowerBound(max(result.Bound, time))), size)
	smallest, _ := s.lightest(0)
	result.Incompressible = smallest >= len(src)
	return dst, result
}

// Stored returns the result for a block known to be incompressible.
func Stored(size int, model *cost.Model, goal Goal) Result {
	result := Result{LowerBound: size, Work: cost.Stored(size), Incompressible: true}
	time := model.Time(&result.Work)
	result.Bound, result.Missed = time, goal.Kind == Size && float64(size) > goal.Value
	if goal.Kind == Time {
		result.Bound, result.Missed = goal.Value, time > goal.Value
	}
	return result
}
