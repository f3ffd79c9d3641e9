package solve

import (
	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

// A label is weight<<32 | distance<<6 | step: a path's weight, the distance
// that a repeat would use after it, and its last step. Comparing two labels
// compares their weights, so relaxing an edge is one addition and one minimum.
type label = int64

const (
	weightShift = 32
	weightMask  = ^label(1<<weightShift - 1)
	// pathMask keeps all of a label but its step.
	pathMask = ^label(lengthMask)

	// Steps 3 to 32 are new matches of that length.
	runStep        = 0
	longStep       = 1
	longRepeatStep = 2
	repeatStep     = format.MaxShortMatch // plus the length, from 2 to 31

	// No path weighs more than maxWeight, nor any edge, so sums cannot overflow.
	maxWeight = 1 << 28
	unreached = label(4*maxWeight) << weightShift
)

func distanceOf(l label) uint32 { return uint32(l) >> lengthBits }

// lengthWeights holds a weight and a step for each short length of one class.
type lengthWeights [labelsAhead]label

// widthWeights is what the distances of one bit width have in common.
type widthWeights struct {
	lengths *lengthWeights
	access  label
	class   uint8
	lowBits uint8
}

// weights holds the prices as the Lagrangian weights s + λ·t, in fixed point
// and in the form of labels.
type weights struct {
	prices          *prices
	perBit, perNano float64

	literal, high               [256]label
	lengths                     [format.Classes]lengthWeights
	byWidth                     [32]widthWeights
	newLiterals, repeatLiterals [format.LiteralCodes]label
	inLongRun                   label
	shortRun, longRun, overlap  label
	// long holds the lengths of long matches that need no varint.
	long [format.Classes][format.LongEscape]label
}

func (w *weights) of(p price) label {
	return label(min(p.bits*w.perBit+p.nanos*w.perNano, maxWeight)) << weightShift
}

// set weighs the prices at lambda bytes a nanosecond, as finely as a chunk of
// the given size allows.
func (w *weights) set(p *prices, lambda float64, size int) {
	w.prices, w.perBit, w.perNano = p, 1, 8*lambda
	weigh := func(q price) float64 { return q.bits*w.perBit + q.nanos*w.perNano }
	dearest := 0.0
	for _, literal := range &p.literal {
		dearest = max(dearest, weigh(literal), weigh(literal.plus(p.inLongRun)))
	}
	// One run of literals reaches every node, so no shortest path is heavier.
	scale := maxWeight / 2 / (float64(size)*dearest + weigh(p.longRun) + weigh(p.shortRun))
	w.perBit, w.perNano = w.perBit*scale, w.perNano*scale

	for s := range w.literal {
		w.literal[s], w.high[s] = w.of(p.literal[s]), w.of(p.high[s])
	}
	for class := range uint8(format.Classes) {
		shortest, longest, firstStep := uint32(format.MinMatch), uint32(format.MaxShortMatch), uint32(0)
		if class == format.RepeatClass {
			shortest, longest, firstStep = shortest-1, longest-1, repeatStep
		}
		for length := range shortest {
			w.lengths[class][length] = maxWeight << weightShift
		}
		for length := shortest; length <= longest; length++ {
			w.lengths[class][length] = w.of(p.ofLength(class, length)) | label(firstStep+length)
		}
		for value := range uint32(min(format.LongEscape, size)) {
			w.long[class][value] = w.of(p.ofLength(class, format.MaxShortMatch+1+value))
		}
	}
	for width := 1; width <= format.MaxLowBits+format.HighBits; width++ {
		distance := uint32(1) << (width - 1)
		class := p.layout.Class(distance)
		access := w.of(price{nanos: p.model[cost.DistanceTerm(distance)]})
		w.byWidth[width] = widthWeights{&w.lengths[class], access, class, p.layout[class]}
	}
	for code := range format.LiteralCodes {
		w.newLiterals[code], w.repeatLiterals[code] = w.of(p.newLiterals[code]), w.of(p.repeatLiterals[code])
	}
	w.shortRun, w.longRun = w.of(p.shortRun), w.of(p.longRun)
	w.inLongRun = w.of(p.inLongRun)
	w.overlap = w.of(price{nanos: p.model[cost.Overlap]})
}

func (w *weights) ofLong(class uint8, length uint32) label {
	if value := length - (format.MaxShortMatch + 1); value < format.LongEscape {
		return w.long[class][value]
	}
	return w.of(w.prices.ofLength(class, length))
}
