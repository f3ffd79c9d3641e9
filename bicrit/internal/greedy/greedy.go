// Package greedy is the quick encoder: one hash lookup a position, the first
// match taken, and no entropy stage. It also holds the probe that tells
// whether data is worth an optimal parse.
package greedy

import (
	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/format"
)

const chunkSize = 128 << 10

// Encoder keeps its buffers from one block to the next.
type Encoder struct {
	Parser
	chunk   format.Chunk
	sampled []uint32 // by the probe
}

// Append appends a block for src to dst, and returns the work of decoding it.
func (e *Encoder) Append(dst, src []byte) ([]byte, cost.Work) {
	e.Reset(len(src))
	work := cost.Work{cost.Block: 1}
	origin := len(dst)
	for start := 0; start < len(src); start += chunkSize {
		end := min(start+chunkSize, len(src))
		data, last := src[start:end], end == len(src)
		parse := e.Parse(src[:end], start)
		e.chunk.Split(data, parse, format.DefaultLayout(end), last)
		if e.chunk.RawSize() < format.StoredSize(len(data), last) {
			dst = e.chunk.Append(dst, format.Coding{})
			work.AddParse(parse)
		} else {
			dst = format.AppendStored(dst, data, last)
			work[cost.StoredByte] += len(data)
		}
	}
	if len(dst)-origin >= len(src) {
		return append(dst[:origin], src...), cost.Stored(len(src))
	}
	return dst, work
}
