package extents

import (
	"bytes"
	"context"
	"errors"
	"math/bits"
	"slices"

	"bczfs/bicrit"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
)

// BlockMethod is a Method that has been given a dictionary, or none, for blocks of one size.
type BlockMethod struct {
	Method
	Dictionary []byte
	Size       int
}

// InBlocks encodes data as blocks that each keep a bound, or else returns it raw. The caller names the dictionary.
func InBlocks(ctx context.Context, method BlockMethod, data []byte, bound bicrit.Bound, policy record.PolicyID) (Encoded, error) {
	encoded, blocks := Raw(data, policy), &record.Blocks{Size: int64(method.Size)}
	stored, decoded := pool.Get(len(data) + record.MaxBlocks*seal.UnitSumBytes + 64)[:0], pool.Get(min(method.Size, len(data)))
	defer pool.Put(decoded)
	for block := range slices.Chunk(data, method.Size) {
		out, report, err := method.Method(ctx, stored, block, bound)
		if err != nil {
			return Encoded{}, err
		}
		decoded := decoded[:len(block)]
		if err := bicrit.DecodeWith(decoded, out[len(stored):], method.Dictionary); err != nil || !bytes.Equal(decoded, block) {
			return Raw(data, policy), errors.Join(ErrFaulty, err)
		}
		stored = slices.Grow(out, seal.UnitSumBytes)[:len(out)+seal.UnitSumBytes]
		clear(stored[len(out):])
		blocks.Ends = append(blocks.Ends, uint32(len(stored)))
		encoded.PredictedNs += report.Predicted.Nanoseconds()
		encoded.BoundNs += report.Bound.Nanoseconds()
		encoded.Gap += int64(max(report.Size-report.LowerBound, 0))
		if report.Missed {
			encoded.Missed += int64(len(block))
		}
	}
	if len(stored) >= len(data) {
		pool.Put(stored)
		return Raw(data, policy), nil
	}
	encoded.Coding, encoded.Blocks, encoded.Stored = record.Blocked, blocks, int64(len(stored))
	encoded.stored, encoded.pooled = stored, true
	return encoded, nil
}

// AsOneBlock gives a compressed extent the coding of blocks, which says that smaller ones have been tried, and has room for a tier.
func (e *Encoded) AsOneBlock() {
	if e.Coding != record.Bicrit || e.Stored+seal.UnitSumBytes >= e.Length {
		return
	}
	e.stored, e.Stored = append(e.stored, make([]byte, seal.UnitSumBytes)...), e.Stored+seal.UnitSumBytes
	e.Coding, e.Blocks = record.Blocked, &record.Blocks{Size: 1 << bits.Len64(uint64(e.Length-1)), Ends: []uint32{uint32(e.Stored)}}
}

// AsDictionary returns the extent as one that blocks copy from. It is not to be released.
func (e *Encoded) AsDictionary() *Encoded {
	e.Coding = record.Dictionary
	return e
}

// Borrow adds a share of a dictionary's space and time to the cost of blocks that copy from it.
func (e *Encoded) Borrow(share record.Cost) {
	e.Blocks.Borrowed = share.Stored
	e.PredictedNs, e.BoundNs = e.PredictedNs+share.PredictedNs, e.BoundNs+share.PredictedNs
}
