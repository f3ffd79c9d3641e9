// Package greedy is the fastest encoder: one hash lookup a position, the first
// match taken, and no entropy stage. It also holds the probe that tells
// whether data is worth an optimal parse.
package greedy

import (
	"context"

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
	out, work, _ := e.AppendUnder(context.Background(), dst, src, len(src))
	if len(out) == len(dst) {
		return append(out, src...), cost.Stored(len(src))
	}
	return out, work
}

// AppendUnder is Append for a block of under limit bytes, at most len(src). It
// gives up, and appends nothing, once it has that many or ctx has ended.
func (e *Encoder) AppendUnder(ctx context.Context, dst, src []byte, limit int) ([]byte, cost.Work, error) {
	e.Reset(len(src))
	work := cost.Work{cost.Block: 1}
	origin := len(dst)
	for start := 0; start < len(src); start += chunkSize {
		if err := ctx.Err(); err != nil {
			return dst[:origin], cost.Work{}, err
		}
		end := min(start+chunkSize, len(src))
		data, last := src[start:end], end == len(src)
		parse := e.Parse(src[:end], start)
		e.chunk.Split(data, parse, format.DefaultLayout(end), last)
		raw, stored := e.chunk.RawSize(), format.StoredSize(len(data), last)
		switch {
		case len(dst)-origin+min(raw, stored) >= limit:
			return dst[:origin], cost.Work{}, nil
		case raw < stored:
			dst = e.chunk.Append(dst, format.Coding{})
			work.AddParse(parse)
		default:
			dst = format.AppendStored(dst, data, last)
			work[cost.StoredByte] += len(data)
		}
	}
	return dst, work, nil
}
