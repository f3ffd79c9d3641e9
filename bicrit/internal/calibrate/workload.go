package calibrate

import (
	"math"
	"math/rand/v2"

	"bczfs/bicrit/internal/ans"
	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/sample"
)

const (
	maxWorkload = 4 << 20
	chunkSize   = 128 << 10
)

// workload is blocks of one size, to be decoded one after another.
type workload struct {
	blocks    [][]byte
	blockSize int
	work      cost.Work
}

// shape is the statistics of a parse. Parses are drawn at random, not found in
// data: that is quick, and it varies the model's terms independently, within
// the ranges that real parses have.
type shape struct {
	// Shares of the tokens.
	withLiterals, shortRuns, longRuns, longMatches, overlaps, nearest, near float64

	meanLength, meanLong, meanRun float64
	// spread is 1 if every width of distance is as likely, and less if wide ones are likelier.
	spread   float64
	coded    [format.StreamCount]bool
	relative bool
	// modelled gives coded streams a model, and then manyTables as many tables as they can have.
	modelled, manyTables bool

	// Structured data repeats a sequence of lengths, which the CPU learns to
	// predict. The share regular of the tokens follows record.
	regular float64
	record  [12]format.Token
}

func between(r *rand.Rand, low, high float64) float64 {
	return low * math.Pow(high/low, r.Float64())
}

func randomShape(r *rand.Rand) shape {
	s := shape{
		withLiterals: between(r, 0.2, 0.9), shortRuns: between(r, 0.005, 0.2), longRuns: between(r, 0.0003, 0.1),
		longMatches: between(r, 0.001, 0.3), overlaps: between(r, 0.0001, 0.03), nearest: between(r, 0.003, 0.2), near: between(r, 0.003, 0.2),
		meanLength: between(r, 3, 14), meanLong: between(r, 10, 150), meanRun: between(r, 40, 300),
		spread:   between(r, 0.25, 1.3),
		relative: r.IntN(5) == 0, modelled: r.IntN(3) == 0, manyTables: r.IntN(4) > 0,
	}
	s.regular = 0.8 * math.Sqrt(s.longMatches)
	for i := range s.record {
		for s.record[i].Length == 0 {
			s.record[i] = s.token(r)
		}
	}
	share := float64(r.IntN(3)) / 2
	for stream := range s.coded {
		s.coded[stream] = r.Float64() < share
	}
	return s
}

// token draws a token but for its distance.
func (s *shape) token(r *rand.Rand) format.Token {
	kind := r.Float64()
	switch {
	case kind < s.longRuns:
		return format.Token{Literals: format.MaxShortRun + 1 + uint32(r.ExpFloat64()*s.meanRun)}
	case kind < s.longRuns+s.shortRuns:
		return format.Token{Literals: format.MaxShortRun - r.Uint32N(format.MaxShortRun/2)}
	}
	t := format.Token{Length: min(format.MinMatch+uint32(r.ExpFloat64()*s.meanLength), format.MaxShortMatch)}
	if r.Float64() < s.withLiterals {
		t.Literals = min(1+uint32(r.ExpFloat64()*2), format.MaxShortRun/2)
	}
	if r.Float64() < s.longMatches {
		t.Length = format.MaxShortMatch + 1 + uint32(r.ExpFloat64()*s.meanLong)
	}
	return t
}

func (s *shape) distance(r *rand.Rand, position int, length uint32) uint32 {
	far := float64(cost.DistanceLimits[1])
	distance := max(length, uint32(far*math.Pow(float64(position)/far, math.Pow(r.Float64(), s.spread))))
	switch kind := r.Float64(); {
	case kind < s.overlaps:
		distance = 1 + r.Uint32N(format.MinMatch-1)
	case kind < s.overlaps+s.nearest:
		distance = max(length, 4+r.Uint32N(cost.DistanceLimits[0]-4))
	case kind < s.overlaps+s.nearest+s.near:
		distance = max(length, uint32(between(r, float64(cost.DistanceLimits[0]), far)))
	}
	return min(distance, uint32(position))
}

// generator keeps its buffers from one workload to the next.
type generator struct {
	random   *rand.Rand
	literals []byte
	parse    []format.Token
	chunk    format.Chunk
	zeros    []byte
	fitter   ans.Fitter
	encoder  ans.Encoder
}

func newGenerator() *generator {
	return &generator{random: sample.Source(1), literals: make([]byte, 2*chunkSize), zeros: make([]byte, maxWorkload)}
}

// workload returns the index-th of an endless and repeatable series.
func (g *generator) workload(index int) workload {
	const filteredEvery = 4
	if index%filteredEvery == 2 {
		return g.filtered(index / filteredEvery)
	}
	sizes := [...]struct{ block, total int }{
		{64 << 10, 1 << 20}, {4 << 20, 4 << 20}, {256 << 10, 2 << 20}, {4 << 10, 512 << 10},
		{512 << 10, 4 << 20}, {64 << 10, 4 << 20}, {1 << 20, 2 << 20}, {4 << 20, 4 << 20}, {512, 128 << 10},
	}
	size := sizes[index%len(sizes)]
	const storedEvery = 10
	stored := index%storedEvery == storedEvery-1
	if stored {
		// As with the others, the input should not fit the second-level cache.
		size.total = maxWorkload
	}
	w := workload{blockSize: size.block}
	s := randomShape(g.random)
	mean := between(g.random, 16, 48)
	for i := range g.literals {
		g.literals[i] = byte(int(g.random.ExpFloat64() * mean))
	}
	for range size.total / size.block {
		block, work := []byte(nil), cost.Work{}
		if !stored {
			block, work = g.block(&s, size.block)
		}
		if len(block) == 0 || len(block) >= size.block {
			block, work = sample.Noise(g.random, size.block), cost.Stored(size.block)
		}
		w.blocks = append(w.blocks, block)
		w.work.Add(work)
	}
	return w
}

func (g *generator) block(s *shape, size int) (block []byte, work cost.Work) {
	work[cost.Block] = 1
	for start := 0; start < size; start += chunkSize {
		end := min(start+chunkSize, size)
		g.parse = g.parse[:0]
		for at := start; at < end; {
			t := s.record[len(g.parse)%len(s.record)]
			if at == 0 {
				t = format.Token{Literals: format.MaxShortRun}
			} else if g.random.Float64() >= s.regular {
				t = s.token(g.random)
			}
			t.Distance = s.distance(g.random, at, t.Length)
			if at+t.Span() > end {
				t = format.Token{Literals: uint32(end - at)}
			}
			g.parse = append(g.parse, t)
			at += t.Span()
		}
		data := g.literals[g.random.IntN(chunkSize):][:end-start]
		g.chunk.Split(data, g.parse, format.DefaultLayout(end), end == size)
		work.AddParse(g.parse)
		if s.relative {
			g.chunk.Relate(g.zeros[:end], g.parse)
			work.AddRelative(g.parse)
		}
		block = g.appendChunk(block, s, size, &work)
	}
	return block, work
}

func (g *generator) appendChunk(block []byte, s *shape, blockSize int, work *cost.Work) []byte {
	var coding format.Coding
	var parts format.Parts
	for stream, symbols := range g.chunk.Streams {
		switch {
		case !s.coded[stream] || len(symbols) < minCoded:
		case s.modelled && work[cost.ModelTable] < ans.Allowance(blockSize):
			tableBits := 0.0
			if s.manyTables {
				tableBits = math.Inf(-1)
			}
			g.fitter.Count(symbols)
			model := g.fitter.Fit(tableBits, ans.Allowance(blockSize)-work[cost.ModelTable])
			g.encoder.Use(model)
			parts[stream] = g.encoder.Append(nil, symbols, true)
			work.Add(cost.Work{cost.ModelTable: model.Tables(), cost.ModelSymbol: len(symbols)})
		default:
			coding[stream] = len(symbols)
		}
	}
	work.AddCoding(coding)
	return g.chunk.AppendModelled(block, coding, parts)
}

// minCoded is about the shortest stream that a Huffman code pays for.
const minCoded = 256
