// Package solve finds the smallest parse of a block that decodes within a
// given time, or the fastest within a given size. It follows Farruggia,
// Ferragina, Frangioni and Venturini, "Bicriteria data compression": the
// parses are the paths of a graph (graph.go, finder.go), whose edges have a
// size and a time (prices.go); shortest paths under size + λ·time (shortest.go,
// sweep.go) solve the Lagrangian dual (dual.go, frontier.go); a path swap closes
// the gap (swap.go); tiny inputs are searched exactly (exact.go); and the dual's
// value, less some room, is the lower bound (bound.go).
//
// docs/algorithm.md lists where this departs from the paper.
package solve

import (
	"context"
	"unsafe"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/greedy"
	"bczfs/bicrit/internal/match"
)

// Kind says what a Goal's value means.
type Kind int

// The kinds of goal.
const (
	Level Kind = iota // from 0, the fastest sensible parse, to 1, the smallest
	Time              // nanoseconds
	Size              // bytes
)

// Goal is the bound of one solve. A time or a size is a whole number.
type Goal struct {
	Kind  Kind
	Value float64
	// Epsilon is the relative gap to the dual's estimate that is good enough.
	Epsilon float64
}

// smallBlock is the most bytes for which trees are so shallow as to cost little.
const smallBlock = 4 << 10

// Result describes a block that Append wrote.
type Result struct {
	LowerBound int       // bytes
	Bound      float64   // nanoseconds
	Work       cost.Work // of decoding it
	Missed     bool
	// Incompressible is set if even the smallest parse saves nothing.
	Incompressible bool
}

// chunkSize weighs the cost of a chunk's header and tables against their fit to
// data that changes.
const chunkSize = 128 << 10

const cacheLine = 64

// Solver keeps its buffers from one block to the next.
type Solver struct {
	// A solver is large enough to start on a page, and these two on a cache line.
	paths  pathFinder
	_      [cacheLine - unsafe.Sizeof(pathFinder{})%cacheLine]byte
	finder finder

	model cost.Model
	// thorough asks for every maximal match, and every start of the search. The
	// last of them take much of the time, and as a rule save under 1%.
	thorough  bool
	filter    filter
	overhead  outcome // of the block apart from its chunks
	graphs    []graph
	frontiers []frontier
	searched  []float64 // the λ of each cut so far

	prices prices
	chunk  format.Chunk
	greedy greedy.Encoder
	joined []format.Token
}

// attempt is the answer for a block with or without the filter.
type attempt struct {
	Result
	outcome
	limit limit
}

// answer makes a block the attempt's answer.
func (a *attempt) answer(o outcome, work cost.Work) {
	a.outcome, a.Work = o, work
	a.Bound, a.Missed = a.limit.time, !a.limit.allows(o)
	if a.limit.bySize {
		a.Bound = o.time
	}
}

// Append appends a block for src to dst. src must not be empty.
func (s *Solver) Append(ctx context.Context, dst, src []byte, model *cost.Model, goal Goal) ([]byte, Result, error) {
	defer func() { clear(s.frontiers) }()
	s.model, s.thorough = *model, len(src) <= smallBlock || goal.Kind == Level && goal.Value == 1
	out, best, err := s.bestAttempt(ctx, dst, src, goal)
	if err != nil {
		return dst, Result{}, err
	}
	out = s.tryGreedy(out, src, goal, &best)
	if goal.Kind == Level && best.Missed {
		// The scale started at a parse too large to be written, and this is
		// the fastest that can be.
		best.Bound, best.Missed = best.time, false
	}
	return out, best.Result, nil
}

// tryGreedy replaces the block that ends out by the greedy encoder's, if that is
// the better answer. It can be where the graph lacks its edges, or the swap
// loses more than the two differ by.
func (s *Solver) tryGreedy(out, src []byte, goal Goal, best *attempt) []byte {
	useless := len(src)
	if !best.limit.bySize && !best.Missed {
		useless = min(useless, best.size+1)
	}
	block, work, _ := s.greedy.AppendUnder(context.Background(), s.filter.scratch[:0], src, useless) // only the context can fail it
	if s.filter.scratch = block; len(block) == 0 {
		return out // the data as it is has been tried already
	}
	rival := outcome{len(block), s.model.Predict(&work)}
	best.Incompressible = false
	if goal.Kind == Level && goal.Value == 1 && rival.size < best.size {
		best.limit.time = max(best.limit.time, rival.time)
	}
	if !best.limit.prefers(rival, best.outcome) {
		return out
	}
	if rival.size < best.size {
		// The search was off by that much, and so its bound is too.
		best.LowerBound = best.LowerBound * rival.size / best.size
	}
	out = append(out[:len(out)-best.size], block...)
	best.answer(rival, work)
	return out
}

func (s *Solver) bestAttempt(ctx context.Context, dst, src []byte, goal Goal) ([]byte, attempt, error) {
	if err := s.tryFilter(ctx, src); err != nil {
		return dst, attempt{}, err
	}
	filtered := s.filter.likely(goal)
	out, first, err := s.attempt(ctx, dst, src, goal, filtered)
	if err != nil || !s.worthSwitching(filtered, &first, goal.Epsilon) {
		return out, first, err
	}
	if goal.Kind == Level {
		goal.Kind, goal.Value = Time, first.limit.time
	}
	both, second, err := s.attempt(ctx, out, src, goal, !filtered)
	if err != nil {
		return out, first, err
	}
	lowerBound := min(first.LowerBound, second.LowerBound)
	first.LowerBound, second.LowerBound = lowerBound, lowerBound
	if !first.limit.prefers(second.outcome, first.outcome) {
		return out, first, nil
	}
	return append(both[:len(dst)], both[len(out):]...), second, nil
}

// attempt runs the paper's steps in order.
func (s *Solver) attempt(ctx context.Context, dst, src []byte, goal Goal, filtered bool) ([]byte, attempt, error) {
	work := cost.Work{cost.Block: 1}
	data, header := src, []byte(nil)
	if filtered {
		data, header = s.filter.data, []byte{format.FilterMark}
		work.Add(s.filter.work)
	}
	s.overhead = outcome{len(header), s.model.Time(&work)}
	if err := s.buildGraphs(ctx, data); err != nil {
		return dst, attempt{}, err
	}
	l, err := s.findLimit(ctx, goal, filtered)
	if err != nil {
		return dst, attempt{}, err
	}
	smallest := s.lightest(0).size // before the dual narrows any chunk's choices
	b, err := s.dual(ctx, l, goal.Epsilon)
	if err != nil {
		return dst, attempt{}, err
	}
	if b.split >= 0 {
		s.closeGap(ctx, &b, l, goal.Epsilon)
	}
	s.searchExactly(ctx, &b, l, goal.Epsilon)
	out, err := s.write(ctx, append(dst, header...), b.points, &work)
	if err != nil {
		return dst, attempt{}, err
	}
	a := attempt{limit: l}
	a.answer(outcome{len(out) - len(dst), s.model.Predict(&work)}, work)
	stored := cost.Stored(len(src))
	if plain := (outcome{len(src), s.model.Predict(&stored)}); a.size >= len(src) || l.prefers(plain, a.outcome) {
		out = append(out[:len(dst)], src...)
		a.answer(plain, stored)
	}
	// The dual knows only chunks, and the data itself is a block without any.
	a.LowerBound = min(s.lowerBound(b.points, max(a.Bound, a.time, b.total.time), filtered), len(src))
	a.Incompressible = smallest >= len(src) && a.size == len(src)
	return out, a, nil
}

// buildGraphs cuts src into even chunks, each known only as stored so far.
func (s *Solver) buildGraphs(ctx context.Context, src []byte) error {
	count := (len(src) + chunkSize - 1) / chunkSize
	s.graphs, s.frontiers, s.searched = match.Sized(s.graphs, count), match.Sized(s.frontiers, count), s.searched[:0]
	src = s.finder.reset(src, s.thorough)
	for i := range s.graphs {
		g := &s.graphs[i]
		g.start, g.block, g.last = chunkStart(len(src), count, i), src[:chunkStart(len(src), count, i+1)], i == count-1
		if err := s.finder.fill(ctx, g); err != nil {
			return err
		}
		size := len(g.data())
		s.frontiers[i] = frontier{stored: outcome{format.StoredSize(size, g.last), float64(size) * s.model[cost.StoredByte]}, tables: anyTables}
		s.frontiers[i].rebuild()
	}
	return nil
}

func chunkStart(size, count, i int) int { return min((size+count-1)/count*i, size) }

// lambdaFor returns the λ at which the time of an ordinary token is worth the
// given bits: a unit that keeps levels alike on fast and slow machines.
func (s *Solver) lambdaFor(bits float64) float64 {
	const length, distance = 8, 16 << 10
	return bits / 8 / (s.model[cost.Token] + length*s.model[cost.MatchByte] + s.model[cost.DistanceTerm(distance)])
}

// write appends the chosen points, and adds the work of decoding them.
func (s *Solver) write(ctx context.Context, dst []byte, points []point, work *cost.Work) ([]byte, error) {
	for i, p := range points {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		g := &s.graphs[i]
		if p.path == nil {
			dst = format.AppendStored(dst, g.data(), g.last)
			work[cost.StoredByte] += len(g.data())
			continue
		}
		s.chunk.Split(g.data(), p.path.parse, p.path.layout, g.last)
		dst = s.chunk.Append(dst, p.coding)
		work.AddParse(p.path.parse)
		work.AddCoding(p.coding)
	}
	return dst, nil
}

// Stored returns the result for a block known to be incompressible.
func Stored(size int, model *cost.Model, goal Goal) Result {
	result := Result{LowerBound: size, Work: cost.Stored(size), Incompressible: true}
	time := model.Predict(&result.Work)
	result.Bound, result.Missed = time, goal.Kind == Size && float64(size) > goal.Value
	if goal.Kind == Time {
		result.Bound, result.Missed = goal.Value, time > goal.Value
	}
	return result
}
