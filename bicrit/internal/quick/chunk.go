package quick

import (
	"math"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
)

// fastestRate is the rate of level 0.
const fastestRate = 32

const (
	// The sample is 1/sampleShare of a chunk, but at least minSample bytes, in
	// parts of partSize.
	sampleShare = 16
	minSample   = 4 << 10
	partSize    = 256
	// Rates whose spreads are this near need no trial each.
	near = 0.3
)

// trial is a parse that has been split into streams and counted.
type trial struct {
	estimate
	statistics
	work cost.Work // before any Huffman coding
}

// chunkEncoder encodes the finder's chunk.
type chunkEncoder struct {
	model  cost.Model
	finder finder
	parser parser
	chunk  format.Chunk

	parts   []int // where each part of the sample starts
	sampled []byte
	curve   curve
	// trials are of the sample. The first is at rate 0.
	trials []trial
	whole  trial
}

func (c *chunkEncoder) data() []byte { return c.finder.block()[c.finder.start:c.finder.end] }

func (c *chunkEncoder) last() bool { return c.finder.end == len(c.finder.block()) }

// advance moves on to the chunk that ends at a position, and finds the two ends
// of its curve.
func (c *chunkEncoder) advance(end int) {
	c.finder.advance(end)
	c.drawSample()
	size := len(c.data())
	c.curve = curve{&c.model, outcome{float64(format.StoredSize(size, c.last())), float64(size) * c.model[cost.StoredByte]}, c.curve.estimates[:0]}

	// Prices favour the kind of parse that they came from, so each chunk starts
	// from some that owe nothing to one.
	start := &c.whole
	*start = trial{}
	start.layout, start.histograms[format.Literals] = format.DefaultLayout(end), huffman.Count(c.sampled)
	start.symbols[format.Literals], start.coded[format.Literals].size = 1, -1
	c.parseSample(start, start, 0)
	c.trials = append(c.trials[:0], trial{})
	c.parseSample(&c.trials[0], start, 0)
	c.curve.add(&c.trials[0].estimate)
}

// drawSample takes a part of each stretch of the chunk, at a place that does not
// keep step with records or pages.
func (c *chunkEncoder) drawSample() {
	data := c.data()
	c.parts, c.sampled = c.parts[:0], c.sampled[:0]
	if len(data) < 2*minSample {
		c.sampled = append(c.sampled, data...)
		return
	}
	count := max(len(data)/sampleShare, minSample) / partSize
	stretch := len(data) / count
	for i := range count {
		const golden = 0x9E37
		at := i*stretch + int(uint16((i+1)*golden))*(stretch-partSize)>>16
		c.parts, c.sampled = append(c.parts, c.finder.start+at), append(c.sampled, data[at:at+partSize]...)
	}
}

func (c *chunkEncoder) setWeights(basis *trial, rate float64) {
	c.parser.weights.set(&c.model, rate, &basis.statistics, basis.lightest(bitsPerNano(&c.model, rate)), c.finder.end)
	c.parser.begin()
}

func (c *chunkEncoder) parseSample(t, basis *trial, rate float64) {
	c.setWeights(basis, rate)
	for _, start := range c.parts {
		c.parser.add(&c.finder, start, start+partSize)
	}
	if len(c.parts) == 0 {
		c.parser.add(&c.finder, c.finder.start, c.finder.end)
	}
	c.measure(t, rate, c.sampled, c.parser.finish())
}

// measure splits a parse of the chunk or of its sample.
func (c *chunkEncoder) measure(t *trial, rate float64, data []byte, parse []format.Token) {
	t.rate, t.layout, t.work = rate, format.FitLayout(parse, uint32(c.finder.end-1)), cost.Work{}
	c.chunk.Split(data, parse, t.layout, c.last())
	t.work.AddParse(parse)
	for stream, symbols := range c.chunk.Streams {
		t.histograms[stream] = huffman.Count(symbols)
	}
	scale := float64(len(c.data())) / float64(len(data))
	t.raw = outcome{float64(c.chunk.RawSize()), c.model.Time(&t.work)}.times(scale)
	t.raw.time -= (scale - 1) * c.model[cost.Chunk]
	t.estimateCodes(&c.model, &t.histograms, scale)
}

// nearest returns the trial whose rate is most like the given one, and how unlike it is.
func (c *chunkEncoder) nearest(rate float64) (best *trial, apart float64) {
	apart = math.Inf(1)
	for i := range c.trials {
		if d := math.Abs(spread(c.trials[i].rate) - spread(rate)); d < apart {
			best, apart = &c.trials[i], d
		}
	}
	return best, apart
}

// try adds a rate to the curve, unless it has one as good.
func (c *chunkEncoder) try(rate float64) {
	if basis, apart := c.nearest(rate); apart > near {
		c.trials = append(c.trials, trial{})
		t := &c.trials[len(c.trials)-1]
		c.parseSample(t, basis, rate)
		c.curve.add(&t.estimate)
	}
}

// rateFor returns the rate at which the sample meets a limit.
func (c *chunkEncoder) rateFor(l limit) float64 {
	rate, _ := bracket(c.curve.at, l)
	c.try(rate)
	rate, _ = bracket(c.curve.at, l)
	return rate
}

// parseWhole parses the chunk, and returns the outcome and what the sample had
// led to expect.
func (c *chunkEncoder) parseWhole(rate float64) (got, expected outcome) {
	basis, _ := c.nearest(rate)
	c.setWeights(basis, rate)
	c.parser.add(&c.finder, c.finder.start, c.finder.end)
	c.measure(&c.whole, rate, c.data(), c.parser.finish())
	e := c.curve.between(rate)
	coding := e.lightest(bitsPerNano(&c.model, rate))
	return c.whole.with(coding), e.with(coding)
}

// appendLevel appends the chunk at a level, with some more time or less. It
// returns the time that it takes the level to allow.
func (c *chunkEncoder) appendLevel(dst []byte, work *cost.Work, level, extra float64) ([]byte, float64) {
	if level == 1 {
		c.parseWhole(0)
		return c.write(dst, work, limit{value: math.Inf(1)}), 0
	}
	// The time to open a chunk would alone make a small one stored at low levels.
	c.curve.stored.time += c.model[cost.Chunk]
	c.try(fastestRate)
	fastest, slowest := c.curve.at(fastestRate).time, c.curve.at(0).time
	l := limit{value: fastest + level*(slowest-fastest) + extra}
	got, expected := c.parseWhole(c.rateFor(l))
	// The sample is a better guide to proportions than to amounts.
	l.value = c.curve.stored.time + (l.value-c.curve.stored.time)*ratio(got.time-c.curve.stored.time, expected.time-c.curve.stored.time)
	if c.whole.raw.time < 1.05*l.value {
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
	const tries, tolerance = 3, 0.02
	c.try(fastestRate)
	if l.allows(c.curve.at(fastestRate)) == l.bySize {
		c.try(16 * fastestRate)
	}
	aim, rate := l, -1.0
	for range tries {
		next := c.rateFor(aim)
		if next == rate {
			break
		}
		rate = next
		got, expected := c.parseWhole(rate)
		aimed := aim.value
		aim.value = l.value * ratio(l.of(expected), l.of(got))
		if !l.allows(c.whole.raw) && !l.allows(c.whole.with(c.whole.symbols)) {
			aim.value = min(aim.value, aimed) * (1 - tolerance/2)
		} else if math.Abs(aim.value-aimed) < tolerance*aimed {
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
