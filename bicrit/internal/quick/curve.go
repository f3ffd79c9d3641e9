package quick

import (
	"cmp"
	"math"
	"slices"

	"bczfs/bicrit/internal/cost"
)

// curve is a chunk's trade-off, as far as estimates at some rates show it.
type curve struct {
	model     *cost.Model
	stored    outcome
	estimates []estimate // of the sample, by rate
	// whole is a parse of the whole chunk, and part the sample at the same rate.
	// They show how far the sample is off, and are zero until then.
	whole, part estimate
}

// spread maps rates to a scale on which time and size change about evenly.
func spread(rate float64) float64 { return float64(log2(float32(rate + 2))) }

func (c *curve) add(e *estimate) {
	at, _ := slices.BinarySearchFunc(c.estimates, e.rate, func(e estimate, rate float64) int { return cmp.Compare(e.rate, rate) })
	c.estimates = slices.Insert(c.estimates, at, *e)
	if c.whole.raw.size > 0 {
		c.correct(&c.whole)
	}
}

// correct makes the curve pass through a parse of the whole chunk.
func (c *curve) correct(whole *estimate) { c.whole, c.part = *whole, c.interpolate(whole.rate) }

// between returns the estimate at any rate.
func (c *curve) between(rate float64) estimate {
	e := c.interpolate(rate)
	e.raw.size *= ratio(c.whole.raw.size, c.part.raw.size)
	e.raw.time *= ratio(c.whole.raw.time, c.part.raw.time)
	for stream := range e.coded {
		e.coded[stream].time *= ratio(c.whole.coded[stream].time, c.part.coded[stream].time)
		e.coded[stream].size += c.whole.change(stream).size - c.part.change(stream).size
	}
	return e
}

func (c *curve) interpolate(rate float64) estimate {
	i := 0
	for i+1 < len(c.estimates) && c.estimates[i+1].rate <= rate {
		i++
	}
	e := c.estimates[i]
	if i+1 < len(c.estimates) {
		next := &c.estimates[i+1]
		f := (spread(rate) - spread(e.rate)) / max(spread(next.rate)-spread(e.rate), 1e-9)
		mix := func(a, b outcome) outcome { return a.times(1 - f).plus(b.times(f)) }
		e.raw = mix(e.raw, next.raw)
		for stream := range e.symbols {
			e.symbols[stream] = max(e.symbols[stream], next.symbols[stream])
			e.table[stream], e.coded[stream] = mix(e.table[stream], next.table[stream]), mix(e.coded[stream], next.coded[stream])
		}
	}
	return e
}

// at returns the lightest outcome at a rate.
func (c *curve) at(rate float64) outcome {
	e, perNano := c.between(rate), bitsPerNano(c.model, rate)
	if o := e.with(e.lightest(perNano)); rate < maxRate && o.weight(perNano) < c.stored.weight(perNano) {
		return o
	}
	return c.stored
}

// maxRate stands for any rate at which no match is worth its time.
const maxRate = 4096

// bracket returns two close rates between which an outcome crosses a limit.
func bracket(at func(rate float64) outcome, l limit) (low, high float64) {
	low, high = 0, maxRate
	for range 12 {
		middle := math.Sqrt((low+1)*(high+1)) - 1
		if l.allows(at(middle)) == l.bySize {
			low = middle
		} else {
			high = middle
		}
	}
	return low, high
}
