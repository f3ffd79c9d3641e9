package solve

import (
	"context"
	"slices"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/cpu"
	"bczfs/bicrit/internal/x86"
)

// The x86 filter is one more trade of time for size, but it changes the data
// and so the graph. The likelier choice is solved first. Only if its frontier
// says that the other choice is better is that solved too.

// filter is what the x86 filter would do to the block. It is zero, but for its
// buffers, if the filter gains nothing.
type filter struct {
	data    []byte
	work    cost.Work
	time    float64
	gain    int // bytes, as the greedy encoder sees it
	scratch []byte
}

const (
	// filterLevel is about the level from which the filter pays on machine code.
	filterLevel = 0.45
	// Data with a rewritten site in every maxSiteSpacing bytes may be code.
	maxSiteSpacing = 2000
	// trialSize is how much of a block is encoded at a time to size the gain.
	trialSize = 1 << 20
)

func (s *Solver) tryFilter(ctx context.Context, src []byte) error {
	f := &s.filter
	*f = filter{data: append(f.data[:0], src...), scratch: f.scratch}
	if err := ctx.Err(); err != nil {
		return err
	}
	counts := x86.Apply(f.data, !cpu.Assembly)
	if counts.Rewritten <= len(src)/maxSiteSpacing {
		return ctx.Err()
	}
	var sizes [2]int
	for i, data := range [][]byte{src, f.data} {
		for part := range slices.Chunk(data, trialSize) {
			if err := ctx.Err(); err != nil {
				return err
			}
			f.scratch, _ = s.greedy.Append(f.scratch[:0], part)
			sizes[i] += len(f.scratch)
		}
	}
	if gain := sizes[0] - sizes[1]; gain > 1+sizes[0]/500 {
		f.gain, f.work = gain, cost.Work{cost.FilterByte: len(src), cost.FilterSite: counts.Sites}
		f.time = s.model.Time(&f.work)
	}
	return nil
}

// likely reports whether the first attempt should be the filtered one.
func (f *filter) likely(goal Goal) bool {
	return f.gain > 0 && (goal.Kind != Level || goal.Value >= filterLevel)
}

// shift guesses what the other choice would add to a block of the given size.
func (f *filter) shift(filtered bool, size int) outcome {
	if filtered {
		// The greedy encoder may see a small gain where there is none.
		return outcome{f.gain - size/25, -f.time}
	}
	return outcome{-f.gain, f.time}
}

// worthSwitching reports whether the other choice may beat the attempt just
// made, going by that attempt's frontier shifted by the filter's gain and time.
func (s *Solver) worthSwitching(filtered bool, a *attempt, epsilon float64) bool {
	if s.filter.gain == 0 {
		return false
	}
	shift := s.filter.shift(filtered, a.size)
	other := s.peak(limit{a.limit.minus(shift), a.limit.bySize})
	guess := other.mixed().plus(shift)
	// A second solve has to promise more than epsilon.
	if a.limit.bySize {
		guess.time *= 1 + epsilon
	} else {
		guess.size += int(epsilon * float64(guess.size))
	}
	return a.limit.prefers(guess, a.outcome)
}
