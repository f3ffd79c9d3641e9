package quick

import (
	"context"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/cpu"
	"bczfs/bicrit/internal/x86"
)

// filter is what the x86 filter would do to a block, or zero if it gains nothing.
type filter struct {
	work cost.Work
	// change is a negative size, as the greedy encoder sees it on a sample.
	change outcome
}

const (
	// Data with a rewritten site in every maxSiteSpacing bytes may be code.
	maxSiteSpacing = 2000
	// The greedy encoder tries the first trialSize bytes of each trialSpacing.
	trialSize, trialSpacing = 16 << 10, 128 << 10
)

// tryFilter leaves a filtered copy of src in the finder.
func (e *Encoder) tryFilter(ctx context.Context, src []byte) (filter, error) {
	e.finder.load(src)
	filtered := e.finder.block()
	counts := x86.Apply(filtered, !cpu.Assembly)
	if counts.Rewritten <= len(src)/maxSiteSpacing {
		return filter{}, nil
	}
	tried, before, after := 0, 0, 0
	for start := 0; start < len(src); start += trialSpacing {
		if err := ctx.Err(); err != nil {
			return filter{}, err
		}
		end := min(start+trialSize, len(src))
		e.scratch, _ = e.greedy.Append(e.scratch[:0], src[start:end])
		before += len(e.scratch)
		e.scratch, _ = e.greedy.Append(e.scratch[:0], filtered[start:end])
		after += len(e.scratch)
		tried += end - start
	}
	if before-after <= 1+before/500 {
		return filter{}, nil
	}
	f := filter{work: cost.Work{cost.FilterByte: len(src), cost.FilterSite: counts.Sites}}
	f.change = outcome{float64(after-before) * float64(len(src)) / float64(tried), e.model.Time(&f.work)}
	return f, nil
}

// underrated is about how many times more the filter gains on a block than on a sample.
const underrated = 2

// paysAt reports whether the gain is worth the time that a level takes from the
// parse for it. It is not where little of a block is code.
func (f *filter) paysAt(model *cost.Model, level float64) bool {
	const leastLevel, usualRate = 0.45, 3
	return level >= leastLevel && f.change.weight((1-level)*bitsPerNano(model, usualRate/float64(underrated))) < 0
}
