package quick

import (
	"math"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

// chunkEncoder parses the whole of a chunk, and lands it on a limit.
type chunkEncoder struct {
	sampler
	whole trial
}

// parseWhole parses the chunk, and returns the outcome and what the sample had
// led to expect.
func (c *chunkEncoder) parseWhole(rate float64) (got, expected outcome) {
	basis, _ := c.nearest(rate)
	c.beginLike(basis, rate)
	c.parser.add(&c.finder, c.finder.start, c.finder.end)
	c.measure(&c.whole, rate, c.data(), c.parser.finish())
	e := c.curve.between(rate)
	coding := e.lightest(bitsPerNano(&c.model, rate))
	return c.whole.with(coding), e.with(coding)
}

// fastestRate is the rate of the optimal encoder's level 0.
const fastestRate = 32

// levelTime estimates the time that the optimal encoder would allow the chunk,
// with some more or less for the filter.
//
// That one has longer matches and more short ones, so its parses are lighter and
// its ends lie further apart than these. The factors are from trials.
func (c *chunkEncoder) levelTime(level, extra float64) float64 {
	const lighter, faster, slower = 0.96, 0.84, 1.02
	// The time to open a chunk would alone make a small one stored at low levels.
	c.curve.stored.time += c.model[cost.Chunk]
	slowest, perNano := slower*c.curve.at(0).time, bitsPerNano(&c.model, fastestRate)
	parsedAt := func(rate float64) outcome {
		c.try(rate)
		e := c.curve.between(rate)
		return e.with(e.lightest(perNano))
	}
	fast := parsedAt(fastestRate)
	if c.curve.stored.weight(perNano) < lighter*fast.weight(perNano) {
		return max((1-level)*c.curve.stored.time+level*slowest+extra, c.curve.stored.time)
	}
	nanos := (1-level)*faster*fast.time + level*slowest + extra
	if nanos < fast.time {
		// Beyond this, a little time would cost a great deal of size.
		return max(nanos, parsedAt(2*fastestRate).time)
	}
	return nanos
}

// appendLevel appends the chunk at a level, with some more time or less. It
// returns the time that it takes the level to allow.
func (c *chunkEncoder) appendLevel(dst []byte, work *cost.Work, level, extra float64) ([]byte, float64) {
	if level == 1 {
		c.parseWhole(0)
		return c.write(dst, work, limit{value: math.Inf(1)}), 0
	}
	l := limit{value: c.levelTime(level, extra)}
	got, expected := c.parseWhole(c.rateFor(l))
	// The sample is a better guide to proportions than to amounts.
	stored := c.curve.stored.time
	l.value = stored + (l.value-stored)*ratio(got.time-stored, expected.time-stored)
	// The estimate is not so close that a parse should be cut for less than this.
	const slack = 1.1
	if c.whole.raw.time < slack*l.value {
		l.value = max(l.value, c.whole.raw.time)
	}
	return c.write(dst, work, l), l.value
}

func ratio(a, b float64) float64 {
	if a <= 0 || b <= 0 {
		return 1
	}
	return a / b
}

// appendWithin appends the chunk within a limit, if it can.
func (c *chunkEncoder) appendWithin(dst []byte, work *cost.Work, l limit) []byte {
	const tries, tolerance = 3, 0.01
	c.try(fastestRate)
	if l.allows(c.curve.at(fastestRate)) == l.bySize {
		c.try(16 * fastestRate)
	}
	// A Huffman table would be a dear way to save the last few bytes.
	margin, before := tolerance/2, -1.0
	for try := 1; try <= 2*tries; try++ {
		rate := c.rateFor(limit{l.value * (1 - margin), l.bySize})
		if rate == before && try > 2 {
			break
		}
		got, expected := c.parseWhole(rate)
		c.curve.correct(&c.whole.estimate)
		before = rate
		if !l.allows(c.whole.raw) && !l.allows(c.whole.with(c.whole.symbols)) {
			margin *= 2
		} else if try >= tries || math.Abs(l.of(got)-l.of(expected)) < tolerance*l.of(got) {
			break
		}
	}
	return c.write(dst, work, l)
}

// write appends the whole parse or the data as it is, whichever is the better
// answer to a limit.
func (c *chunkEncoder) write(dst []byte, work *cost.Work, l limit) []byte {
	if !l.bySize && !l.allows(c.whole.raw) {
		c.cutShort(l.value)
	}
	coding := c.whole.land(l)
	out := c.chunk.Append(dst, coding)
	for aim := l; l.bySize && float64(len(out)-len(dst)) > l.value && coding != c.whole.lightest(0); {
		// The codes came out longer than their estimate.
		aim.value -= 2 * max(float64(len(out)-len(dst))-l.value, l.value-aim.value)
		coding = c.whole.land(aim)
		out = c.chunk.Append(dst, coding)
	}
	done := c.whole.work
	done.AddCoding(coding)
	// Landing on a time may pass it by the error of floating point.
	written := outcome{float64(len(out) - len(dst)), c.model.Time(&done) - 1e-6}
	if written.size >= c.curve.stored.size || l.prefers(c.curve.stored, written) {
		work[cost.StoredByte] += len(c.data())
		return format.AppendStored(dst, c.data(), c.last())
	}
	work.Add(done)
	return out
}

// cutShort keeps as much of the parse as there is time for, and leaves the rest
// of the chunk as one run. It is the paper's path swap, with the fastest path.
func (c *chunkEncoder) cutShort(nanos float64) {
	parse, left := c.parser.tokens, len(c.data())
	nanos -= c.model[cost.Chunk] + c.model[cost.Token] + c.model[cost.LongRun] + format.MaxShortRun*c.model[cost.Literal]
	kept := 0
	for step := len(parse); step > 0; step /= 2 {
		for kept+step < len(parse) {
			var work cost.Work
			work.AddParse(parse[kept : kept+step])
			span := work[cost.Literal] + work[cost.StoredByte] + work[cost.MatchByte]
			took := c.model.Time(&work) - c.model[cost.Chunk]
			if took+float64(left-span)*c.model[cost.StoredByte] > nanos {
				break
			}
			kept, left, nanos = kept+step, left-span, nanos-took
		}
	}
	c.measure(&c.whole, c.whole.rate, c.data(), append(parse[:kept], format.Token{Literals: uint32(left)}))
}
