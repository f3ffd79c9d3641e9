package solve

import (
	"context"
	"math/bits"
	"slices"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/match"
)

// pathFinder computes shortest paths in one pass over the nodes, which are in
// topological order already, in O(edges) time.
//
// A node is a boundary between tokens. Literals are not relaxed one by one:
// with the weight of all literals so far taken off each label, the best place
// for some literals to start is a minimum over a sliding window of labels.
//
// A repeat's distance depends on the path, so repeats are tried only after
// the best path to each node. The result is never heavier than the shortest
// path without repeats.
type pathFinder struct {
	weights
	labels    []label
	longStart []uint32 // where the long match that ends at a node starts
	parse     []format.Token
}

// labelsAhead covers the nodes that a short match can reach, with room to spare
// so that the compiler drops the bounds checks.
const labelsAhead = format.MaxShortMatch + maxCut

// history holds the last nodes' labels, less the literals before them. Row k
// is the minimum over 1<<k nodes.
type history [format.LiteralBits + 1][historySize]label

const (
	historySize = 16
	historyMask = historySize - 1
)

// shortest returns the lightest parse of a chunk at lambda. It is valid until
// the next call.
func (f *pathFinder) shortest(ctx context.Context, g *graph, p *prices, lambda float64) ([]format.Token, error) {
	size := len(g.data())
	f.set(p, lambda, size)
	f.labels = match.Sized(f.labels, size+labelsAhead)
	f.longStart = match.Sized(f.longStart, size+1)
	for i := range f.labels {
		f.labels[i] = unreached
	}
	f.labels[0] = format.FirstDistance << lengthBits
	if err := f.sweep(ctx, g); err != nil {
		return nil, err
	}
	return f.traceBack(g.data()), nil
}

// nodesPerCheck is about half a millisecond of a sweep.
const nodesPerCheck = 8 << 10

func (f *pathFinder) sweep(ctx context.Context, g *graph) error {
	var past history
	for k := range past {
		for i := range past[k] {
			past[k][i] = unreached
		}
	}
	data, words := g.data(), wordReader{pages: g.pages}
	literals, lightest := label(0), unreached
	for i := 0; ; i++ {
		shortRun := min(past[3][(i-2)&historyMask], past[3][(i-9)&historyMask]) + f.shortRun
		here := min(shortRun, lightest+f.longRun, f.labels[i]-literals)
		f.labels[i] = here + literals
		if i >= len(data) {
			return nil
		}
		if i&(nodesPerCheck-1) == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		step := here & lengthMask
		here &= pathMask
		one, two, more := past[0][(i-1)&historyMask], past[0][(i-2)&historyMask], past[3][(i-3)&historyMask]
		lightest = min(lightest, here) + f.inLongRun
		pair := min(here, one)
		quad := min(pair, past[1][(i-2)&historyMask])
		past[0][i&historyMask], past[1][i&historyMask], past[2][i&historyMask] = here, pair, quad
		past[3][i&historyMask] = min(quad, past[2][(i-4)&historyMask])

		fresh := literals + min(one+f.newLiterals[1], two+f.newLiterals[2], more+f.newLiterals[3], here+f.newLiterals[0])
		repeat := literals + min(one+f.repeatLiterals[1], two+f.repeatLiterals[2], more+f.repeatLiterals[3])
		direct := literals + here + f.repeatLiterals[0]
		if step == runStep {
			repeat = min(repeat, direct)
		}
		literals += f.literal[data[i]]

		if i > 0 {
			if g.resumes(i, distanceOf(repeat)) {
				f.relaxRepeat(g, i, repeat, len(data))
			}
			if fullSteps>>step&1 != 0 {
				f.relaxRepeat(g, i, direct, format.MaxShortMatch-1)
			}
		}
		if count := g.wordCounts[i]; count > 0 {
			f.relaxMatches(i, fresh&weightMask, words.next(count))
		}
	}
}

// fullSteps has a bit for each step that a short token cannot make longer.
// Only after those is a repeat without literals any use.
const fullSteps uint64 = 1<<format.MaxShortMatch | 1<<(repeatStep+format.MaxShortMatch-1)

// resumes reports whether a match at distance starts at node i right after a
// mismatch. Anywhere else, a repeat after literals could have started sooner.
func (g *graph) resumes(i int, distance uint32) bool {
	at := g.start + i
	from := max(at-int(distance), 1)
	return (match.Load(g.block, at-1)^match.Load(g.block, from-1))&0xFFFFFF-1 < 0xFF
}

// relaxMatches relaxes the edges that phrases yields for node i.
func (f *pathFinder) relaxMatches(i int, start label, words []uint32) {
	ahead := (*[labelsAhead]label)(f.labels[i:])
	for k := 0; k < len(words); k++ {
		distance, length := words[k]>>lengthBits, words[k]&lengthMask
		width := &f.byWidth[bits.Len32(distance)%32]
		base := start + width.access + f.high[uint8(distance>>(width.lowBits&31))] + label(words[k]&^lengthMask)
		if length > format.MaxShortMatch {
			if length == longLength {
				k++
				length = words[k]
			}
			f.relaxLong(i, base+f.ofLong(width.class, length)+longStep, length)
			length = format.MaxShortMatch
		}
		shortest := (length - maxCut) % format.MaxShortMatch
		if length > distance {
			f.relaxShort(ahead, base, width.lengths, shortest, length)
			continue
		}
		ahead[shortest] = min(ahead[shortest], base+width.lengths[shortest])
		ahead[shortest+1] = min(ahead[shortest+1], base+width.lengths[shortest+1])
		ahead[shortest+2] = min(ahead[shortest+2], base+width.lengths[shortest+2])
	}
}

func (f *pathFinder) relaxShort(ahead *[labelsAhead]label, base label, lengths *lengthWeights, from, to uint32) {
	for length := from; length <= to; length++ {
		arrival := base + lengths[length]
		if length > distanceOf(base) {
			arrival += f.overlap
		}
		ahead[length] = min(ahead[length], arrival)
	}
}

func (f *pathFinder) relaxLong(i int, arrival label, length uint32) {
	if length > distanceOf(arrival) {
		arrival += f.overlap
	}
	if end := i + int(length); arrival < f.labels[end] {
		f.labels[end], f.longStart[end] = arrival, uint32(i)
	}
}

func (f *pathFinder) relaxRepeat(g *graph, i int, start label, limit int) {
	at, distance := g.start+i, distanceOf(start)
	length := uint32(match.Length(g.block[:min(at+limit, len(g.block))], at-int(distance), at))
	base := start + f.byWidth[bits.Len32(distance)].access
	if length > format.MaxShortMatch {
		f.relaxLong(i, base+f.ofLong(format.RepeatClass, length)+longRepeatStep, length)
	}
	ahead := (*[labelsAhead]label)(f.labels[i:])
	f.relaxShort(ahead, base, &f.lengths[format.RepeatClass], format.MinRepeat, min(length, format.MaxShortMatch-1))
}

// traceBack turns the labels into the parse that they stand for.
func (f *pathFinder) traceBack(data []byte) []format.Token {
	f.parse = slices.Grow(f.parse[:0], len(data)/4)
	for i := len(data); i > 0; {
		t := format.Token{Distance: distanceOf(f.labels[i])}
		step := uint32(f.labels[i] & lengthMask)
		switch {
		case step == runStep:
			t = format.Token{Literals: f.runBefore(data, i)}
		case step == longStep || step == longRepeatStep:
			t.Length = uint32(i) - f.longStart[i]
		case step > repeatStep:
			t.Length = step - repeatStep
		default:
			t.Length = step
		}
		if t.Length > 0 {
			t.Literals = f.literalsBefore(data, i-int(t.Length), t.Distance, step == longRepeatStep || step > repeatStep)
		}
		f.parse = append(f.parse, t)
		i -= t.Span()
	}
	slices.Reverse(f.parse)
	return f.parse
}

// runBefore returns the length of the run that gave node i its label.
func (f *pathFinder) runBefore(data []byte, i int) uint32 {
	rest := f.labels[i]
	for length := 1; ; length++ {
		rest -= f.literal[data[i-length]]
		run := rest - f.labels[i-length]&pathMask
		if run == f.longRun+label(length)*f.inLongRun || run == f.shortRun && length >= format.MinShortRun && length <= format.MaxShortRun {
			return uint32(length)
		}
	}
}

// literalsBefore returns how many literals best lead up to a match at node i.
func (f *pathFinder) literalsBefore(data []byte, i int, distance uint32, repeat bool) uint32 {
	codes := &f.newLiterals
	if repeat {
		codes = &f.repeatLiterals
	}
	best, lightest, literals := 0, unreached, label(0)
	for count := range min(format.MaxLiterals, i) + 1 {
		if count > 0 {
			literals += f.literal[data[i-count]]
		}
		from := f.labels[i-count]
		weight := from&pathMask + literals + codes[min(count, format.WideLiteralCode)]
		if weight < lightest && (!repeat || distanceOf(from) == distance) {
			best, lightest = count, weight
		}
	}
	return uint32(best)
}
