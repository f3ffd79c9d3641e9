package quick

import (
	"math"
	"math/bits"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
)

// A rate is λ as the bits that the time of one ordinary token is worth, which
// means the same on fast and slow machines.
func bitsPerNano(model *cost.Model, rate float64) float64 {
	const length, distance = 8, 16 << 10
	return rate / (model[cost.Token] + length*model[cost.MatchByte] + model[cost.DistanceTerm(distance)])
}

// repeatRows is where the rows for repeats start.
const repeatRows = 32

// weights holds size + λ·time for each edge, in the form of labels.
type weights struct {
	literal [256]uint64
	// match is indexed by the leading zeros of a distance, and by the length.
	match [2 * repeatRows][64]uint64

	// longRun is the fewest literals that are lighter as one run than as several.
	longRun uint32
	// long is what a long match weighs over a short one, longByte what each of
	// its bytes adds, and piece a further short token, by leading zeros.
	long, longByte float32
	piece          [repeatRows]float32
}

// statistics is what a parse says of the prices of the next.
type statistics struct {
	layout     format.Layout
	histograms [format.StreamCount]huffman.Histogram
}

// log2 is within 0.01 of the logarithm, and several times as quick.
func log2(x float32) float32 {
	b := math.Float32bits(x)
	m := float32(b&(1<<23-1)) / (1 << 23)
	return float32(int32(b>>23)-127) + m + m*(1-m)*(0.4228-0.1563*m)
}

// surprise returns the bits of an outcome seen count times in total. One never
// seen gets a finite price, so that the next parse can try it.
func surprise(count, total uint32) float32 {
	return min(log2((float32(total)+1)/(float32(count)+0.5)), huffman.MaxBits)
}

func sum(counts []uint32) (total uint32) {
	for _, count := range counts {
		total += count
	}
	return total
}

// set weighs the edges of a chunk that ends at the position end, with the
// streams Huffman-coded that coding says.
func (w *weights) set(model *cost.Model, rate float64, stats *statistics, coding format.Coding, end int) {
	perNano := bitsPerNano(model, rate)
	timeOf := func(term cost.Term) float32 { return float32(perNano * model[term]) }
	var symbol [format.StreamCount]float32
	for stream, count := range coding {
		if count > 0 {
			symbol[stream] = timeOf(cost.HuffmanSymbol)
		}
	}
	tokens := rawTokens
	if coding[format.Tokens] > 0 {
		tokens = codedTokens(&stats.histograms[format.Tokens])
	}
	token := timeOf(cost.Token) + symbol[format.Tokens]

	// Runs are charged by the byte, as the lighter of the two forms would be.
	shortRun := (token + tokens.run) / format.MaxShortRun
	perLiteral := timeOf(cost.Literal) + symbol[format.Literals] + shortRun
	w.longRun = math.MaxUint32
	if saving := shortRun + timeOf(cost.Literal) - timeOf(cost.StoredByte); saving > 0 {
		w.longRun = uint32(min(max((token+tokens.run+8+timeOf(cost.LongRun))/saving+format.MaxLiterals/2, format.MaxShortRun+1), format.MaxChunk))
	}
	scale := maxLiteral / (huffman.MaxBits + perLiteral)
	weigh := func(bits float32) label { return label(min(max(bits*scale+0.5, 0), barred)) << weightShift }
	literals := &stats.histograms[format.Literals]
	total := sum(literals[:])
	for s, count := range literals {
		bits := float32(8)
		if coding[format.Literals] > 0 {
			bits = max(surprise(count, total), 1)
		}
		w.literal[s] = weigh(bits+perLiteral) | 1<<runShift
	}
	token += tokens.literals

	// lengths is the weight of a match by class and length, but for its distance.
	var lengths [format.Classes][reach + 1]float32
	for class := range lengths {
		for length := range uint32(reach + 1) {
			code := format.LengthCode(length)
			if class == format.RepeatClass {
				code = format.LengthCode(min(length+1, reach))
			}
			lengths[class][length] = token + tokens.match[class][code] + float32(format.LengthBits[code]) + float32(length)*timeOf(cost.MatchByte)
			if code == format.RunCode {
				lengths[class][length] = math.MaxFloat32 / 1024
			}
		}
	}
	w.long = tokens.match[format.Classes-1][format.LongCode] - tokens.match[format.Classes-1][format.LongCode-1] - 3 + 8 + timeOf(cost.LongMatch)
	w.longByte = timeOf(cost.LongMatchByte)

	highs := &stats.histograms[format.Highs]
	total = sum(highs[:])
	for width := 1; 1<<(width-1) <= end; width++ {
		nearest, row := uint32(1)<<(width-1), 32-width
		class := stats.layout.Class(nearest)
		lowBits := stats.layout[class]
		access := timeOf(cost.DistanceTerm(nearest))
		distance := access + float32(lowBits) + 8
		if coding[format.Highs] > 0 {
			distance += meanBits(highs[min(nearest>>lowBits, 255):min((2*nearest-1)>>lowBits, 255)+1], total) - 8 + symbol[format.Highs]
		}
		for length := range uint32(reach + 1) {
			overlap := float32(0)
			if length > nearest*3/2 {
				overlap = timeOf(cost.Overlap)
			}
			w.match[row][length] = weigh(lengths[class][length]+distance+overlap) | label(length)<<lengthShift
			w.match[repeatRows+row][length] = weigh(lengths[format.RepeatClass][length]+access+overlap) | label(length)<<lengthShift
		}
		w.piece[row] = lengths[format.RepeatClass][reach] - reach*timeOf(cost.MatchByte) + access
		if nearest < reach {
			w.piece[row] += timeOf(cost.Overlap)
		}
	}
}

// meanBits returns the mean price of the symbols with some counts.
func meanBits(counts []uint32, total uint32) float32 {
	var bits, seen float32
	for _, count := range counts {
		bits += (float32(count) + 0.1) * surprise(count, total)
		seen += float32(count) + 0.1
	}
	return max(bits/seen, 1)
}

// splits reports whether a long match is lighter as several short ones.
func (w *weights) splits(s step) bool {
	pieces := (s.length - 2) / (format.MaxShortMatch - 1)
	return float32(pieces)*w.piece[bits.LeadingZeros32(s.distance)] < w.long+float32(s.length)*w.longByte
}

// tokenBits splits the bits of a token byte among its fields.
type tokenBits struct {
	match    [format.Classes][format.LengthCodes]float32
	literals float32 // their count, on average
	run      float32
}

var rawTokens = func() tokenBits {
	bits := tokenBits{run: 8}
	for class := range bits.match {
		for code := range bits.match[class] {
			bits.match[class][code] = 8
		}
	}
	return bits
}()

func codedTokens(h *huffman.Histogram) (bits tokenBits) {
	var matches [format.Classes][format.LengthCodes]uint32
	var literals [format.LiteralCodes]uint32
	runs := uint32(0)
	for token, count := range h {
		if code := token % format.LengthCodes; code == format.RunCode {
			runs += count
		} else {
			matches[token>>format.ClassShift][code] += count
			literals[token>>format.LiteralShift%format.LiteralCodes] += count
		}
	}
	total := sum(h[:])
	for class := range matches {
		for code, count := range matches[class] {
			bits.match[class][code] = surprise(count, total)
		}
	}
	bits.literals = meanBits(literals[:], total-runs)
	bits.run = min(surprise(runs, total)+1, huffman.MaxBits)
	return bits
}
