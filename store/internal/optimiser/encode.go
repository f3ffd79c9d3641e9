package optimiser

import (
	"context"
	"fmt"
	"math"

	"bczfs/bicrit"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/heat"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
)

// encoders are a worker's. Each keeps its buffers, and primed the index of a dictionary too.
type encoders struct {
	model      bicrit.Model
	plain      *bicrit.Encoder
	primed     *bicrit.Encoder
	primedWith *dictionary
}

// with returns the encoder for a dictionary, which may be nil, and its bytes.
func (e *encoders) with(d *dictionary) (*bicrit.Encoder, []byte) {
	if d == nil {
		return e.plain, nil
	}
	if e.primed == nil {
		e.primed = bicrit.NewEncoder(bicrit.Options{Model: &e.model})
	}
	if d != e.primedWith {
		e.primed.SetDictionary(d.data)
		e.primedWith = d
	}
	return e.primed, d.data
}

// trial returns what the quick encoder makes of some blocks.
func (e *encoders) trial(ctx context.Context, d *dictionary, blocks [][]byte, bound bicrit.Bound) (sum record.Cost, err error) {
	encoder, _ := e.with(d)
	var out []byte
	for _, block := range blocks {
		var report bicrit.Report
		if out, report, err = encoder.Quick(ctx, out[:0], block, bound); err != nil {
			return sum, err
		}
		sum.Add(record.Cost{Stored: int64(len(out)) + seal.UnitSumBytes, PredictedNs: report.Predicted.Nanoseconds()}, 1)
	}
	return sum, nil
}

// growth returns how many times as large a job is in blocks as whole, by the quick encoder.
func (e *encoders) growth(ctx context.Context, j *job, d *dictionary, borrowed record.Cost) (float64, error) {
	whole, err := e.trial(ctx, nil, [][]byte{j.data}, j.bound)
	if err != nil || whole.Stored >= int64(len(j.data)) {
		return math.Inf(1), err
	}
	cut, err := e.trial(ctx, d, j.blocks(), j.bound)
	return float64(cut.Stored+borrowed.Stored) / float64(whole.Stored), err
}

// greedyGrowth is growth by the greedy encoder, which is ten times as fast, and has no dictionary.
func (e *encoders) greedyGrowth(j *job) float64 {
	out := pool.Get(len(j.data) + 64)
	defer pool.Put(out)
	size := func(data []byte) float64 {
		_, report, _ := e.plain.Greedy(out[:0], data) // Any failure is met again.
		return float64(report.Size)
	}
	var cut float64
	for _, block := range j.blocks() {
		cut += size(block)
	}
	return cut / size(j.data)
}

// chooseBlocks is the paper's trade of size for time, with the time of a small read. It leaves
// in the job the smallest blocks that cost less than they save, and reports whether there are any.
func (e *encoders) chooseBlocks(ctx context.Context, j *job) (bool, error) {
	d, isCut := j.dictionary, len(j.data) > j.blockBytes
	if math.IsInf(j.worthOfTime, 1) || !isCut && d == nil {
		return isCut || d != nil, nil
	}
	allowed := func() float64 { return 1 + j.worthOfTime*max(1-float64(j.blockBytes)/float64(len(j.data)), 0) }
	if j.growthOverGreedy > 0 && j.growthOverGreedy*e.greedyGrowth(j) < allowed() {
		return true, nil
	}
	whole, err := e.trial(ctx, nil, [][]byte{j.data}, j.bound)
	for err == nil && whole.Stored < int64(len(j.data)) {
		var cut record.Cost
		cut, err = e.trial(ctx, d, j.blocks(), j.bound)
		growth := float64(cut.Stored+j.borrowed.Stored) / float64(whole.Stored)
		if err == nil && growth < allowed() {
			return true, nil
		}
		// Twice the size gives back up to about half of the loss.
		if j.blockBytes *= 2; j.blockBytes >= len(j.data) || 1+(growth-1)/2 > allowed() {
			break
		}
	}
	return false, err
}

func (t terms) method(encoder *bicrit.Encoder) extents.Method {
	if t.quick {
		return encoder.Quick
	}
	return encoder.Optimal
}

// encodeAlone is a worker's part for a job that is no patch.
func (e *encoders) encodeAlone(ctx context.Context, j *job) (encoded extents.Encoded, err error) {
	if j.blockBytes == 0 {
		return extents.Within(ctx, j.method(e.plain), j.data, j.bound, j.policy)
	}
	pays, err := e.chooseBlocks(ctx, j)
	if pays && err == nil {
		encoder, dictionary := e.with(j.dictionary)
		encoded, err = extents.InBlocks(ctx, extents.BlockMethod{Method: j.method(encoder), Dictionary: dictionary, Size: j.blockBytes}, j.data, j.bound, j.policy)
	}
	switch {
	case err != nil:
		return encoded, err
	case encoded.Blocks == nil:
		j.dictionary, j.borrowed = nil, record.Cost{}
		if encoded, err = extents.Within(ctx, j.method(e.plain), j.data, j.bound, j.policy); err == nil && !j.quick && (len(j.data) > minBlockBytes || j.warmth != record.Untiered) {
			encoded.AsOneBlock()
		}
	case j.dictionary != nil:
		encoded.Borrow(j.borrowed)
	}
	if err == nil && encoded.Blocks != nil && j.warmth != record.Untiered {
		encoded.Blocks.Tier = tierOf(j, &encoded.Extent)
	}
	return encoded, err
}

// tierOf takes the other form's figures from the extent that a job replaces. For new data that is warm it estimates them.
func tierOf(j *job, made *record.Extent) record.Tier {
	if old := j.replaces; old != nil && old.In.Tier().Warmth != record.Untiered {
		return record.Tier{Warmth: j.warmth, OtherBytes: old.In.Weight(), OtherNs: heat.ReadNs(&old.In)}
	} else if j.warmth == record.Warm {
		return heat.GuessedTier(made, int64(j.coldBlockBytes))
	}
	return record.Tier{Warmth: j.warmth}
}

// encode turns a panic into an error: the same data would bring down every later mount too.
func (e *encoders) encode(ctx context.Context, j *job) (encoded extents.Encoded, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: the encoder panicked: %v", extents.ErrFaulty, cause)
		}
	}()
	switch {
	case j.training != nil:
		return encoded, e.study(ctx, j)
	case j.patching != nil:
		return e.encodePatch(ctx, j)
	}
	return e.encodeAlone(ctx, j)
}
