package quick

import (
	"cmp"
	"math"
	"slices"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
)

// outcome is a size in bytes and a predicted time in nanoseconds.
type outcome struct{ size, time float64 }

func (o outcome) plus(p outcome) outcome  { return outcome{o.size + p.size, o.time + p.time} }
func (o outcome) times(f float64) outcome { return outcome{f * o.size, f * o.time} }

// weight returns size + λ·time in bits.
func (o outcome) weight(perNano float64) float64 { return 8*o.size + perNano*o.time }

// estimate is what a parse at some rate makes of a chunk. If the parse is of the
// whole chunk, only what the Huffman codes do to the size is not exact.
type estimate struct {
	rate    float64
	raw     outcome
	symbols [format.StreamCount]int
	// What a stream's Huffman table adds, and then what coding all of its
	// symbols adds, which is a negative size.
	table, coded [format.StreamCount]outcome
}

// estimateCodes fills in the streams, of which the histograms hold 1/scale.
func (e *estimate) estimateCodes(model *cost.Model, histograms *[format.StreamCount]huffman.Histogram, scale float64) {
	for stream := range histograms {
		total, kinds, unseen, bits := sum(histograms[stream][:]), 0.0, 0.0, float32(0)
		all := log2(float32(total))
		for _, count := range &histograms[stream] {
			if count > 0 {
				kinds++
				if count == 1 {
					unseen += 2 - 2/scale
				}
				bits += float32(count) * max(all-log2(float32(count)), 1)
			}
		}
		kinds += unseen // each symbol seen once hints at others that the sample missed
		symbols := scale * float64(total)
		// A sample seems to take 0.72 bits too few for each kind of symbol, and a
		// Huffman code is a little longer than the entropy.
		size := (scale*float64(bits) + (scale-1)*0.72*kinds + 0.03*symbols) / 8
		e.symbols[stream] = int(symbols)
		e.table[stream] = outcome{min(30+0.7*kinds, 120), model[cost.HuffmanTable]}
		e.coded[stream] = outcome{size - symbols, symbols * model[cost.HuffmanSymbol]}
	}
}

// change returns what coding a whole stream adds.
func (e *estimate) change(stream int) outcome { return e.table[stream].plus(e.coded[stream]) }

// lightest returns the streams that are worth coding at some λ.
func (e *estimate) lightest(perNano float64) (coding format.Coding) {
	for stream, symbols := range e.symbols {
		if e.change(stream).weight(perNano) < 0 {
			coding[stream] = symbols
		}
	}
	return coding
}

// with returns the outcome with those streams coded whole that coding codes at all.
func (e *estimate) with(coding format.Coding) outcome {
	total := e.raw
	for stream, count := range coding {
		if count > 0 {
			total = total.plus(e.change(stream))
		}
	}
	return total
}

// land returns the coding that comes nearest a limit from within. Streams are
// taken by the bytes they save for their time, and the last only in part.
func (e *estimate) land(l limit) (coding format.Coding) {
	order := [format.StreamCount]int{0, 1, 2, 3}
	slices.SortStableFunc(order[:], func(a, b int) int {
		return cmp.Compare(e.change(a).size/(e.change(a).time+1e-9), e.change(b).size/(e.change(b).time+1e-9))
	})
	total := e.raw
	for _, stream := range order {
		table, coded := e.table[stream], e.coded[stream]
		if e.change(stream).size >= 0 || l.bySize && l.allows(total) {
			break
		}
		share, room := 1.0, l.value-l.of(total.plus(table))
		if l.bySize || room < coded.time {
			share = min(room/l.of(coded), 1)
		}
		count := math.Floor(share * float64(e.symbols[stream]))
		if l.bySize {
			count = math.Ceil(share * float64(e.symbols[stream]))
		}
		if part := table.plus(coded.times(count / float64(e.symbols[stream]))); count > 0 && part.size < 0 {
			total, coding[stream] = total.plus(part), int(count)
		}
	}
	return coding
}

// limit bounds the time or the size of a block or a chunk.
type limit struct {
	value  float64
	bySize bool
}

// of returns the resource that is bounded.
func (l limit) of(o outcome) float64 {
	if l.bySize {
		return o.size
	}
	return o.time
}

func (l limit) allows(o outcome) bool { return l.of(o) <= l.value }

// prefers reports whether a is a better answer than b.
func (l limit) prefers(a, b outcome) bool {
	if !l.allows(a) || !l.allows(b) {
		return l.of(a) < l.of(b)
	}
	other := limit{bySize: !l.bySize}
	return other.of(a) < other.of(b)
}
