// Package bench measures what policies do to given data.
package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"bczfs/bicrit"
	"bczfs/policies"
)

const (
	// minWindow is how much of a file is in memory at once, unless an extent is larger.
	minWindow = 32 << 20
	// Each policy keeps its least time of some rounds, which stop at the
	// first of maxRounds and timingBudget.
	minRounds, maxRounds = 3, 200
	timingBudget         = 1500 * time.Millisecond
)

// Result is one file under one policy.
type Result struct {
	File            string `json:"file"`
	Policy          string `json:"policy"`
	LogicalBytes    int64  `json:"logical_bytes"`
	StoredBytes     int64  `json:"stored_bytes"`
	LowerBoundBytes int64  `json:"lower_bound_bytes"`
	BoundNanos      int64  `json:"bound_ns"`
	PredictedNanos  int64  `json:"predicted_ns"`
	MeasuredNanos   int64  `json:"measured_ns"`
	EncodeNanos     int64  `json:"encode_ns"` // summed over the cores
	Missed          bool   `json:"missed"`
}

// Runner measures files under the same policies.
type Runner struct {
	Policies []policies.Policy
	Model    bicrit.Model
	// Progress hears of input bytes encoded, once for each policy.
	Progress func(bytes int64)

	encoders chan *bicrit.Encoder
}

// extent is an encoded piece of a window.
type extent struct {
	data, block []byte
	report      bicrit.Report
	encodeTime  time.Duration
}

// File measures the size bytes of src, and returns a result for each policy.
func (r *Runner) File(ctx context.Context, name string, src io.Reader, size int64) ([]Result, error) {
	results := make([]Result, len(r.Policies))
	windowSize := minWindow
	for i, policy := range r.Policies {
		results[i] = Result{File: name, Policy: policy.String()}
		windowSize = max(windowSize, policy.ExtentSize())
	}
	window := make([]byte, min(int64(windowSize), size))
	for left := size; left > 0; left -= int64(len(window)) {
		window = window[:min(int64(len(window)), left)]
		if _, err := io.ReadFull(src, window); err != nil {
			return nil, fmt.Errorf("read %s: %w", name, err)
		}
		encoded := make([][]extent, len(r.Policies))
		for i, policy := range r.Policies {
			var err error
			if encoded[i], err = r.encode(ctx, policy, window, size); err != nil {
				return nil, err
			}
			results[i].add(encoded[i])
			r.Progress(int64(len(window)))
		}
		times, err := timeDecoding(ctx, encoded, make([]byte, len(window)))
		if err != nil {
			return nil, err
		}
		for i, measured := range times {
			results[i].MeasuredNanos += measured.Nanoseconds()
		}
	}
	return results, nil
}

func (r *Result) add(extents []extent) {
	for _, e := range extents {
		r.LogicalBytes += int64(len(e.data))
		r.StoredBytes += int64(len(e.block))
		r.LowerBoundBytes += int64(e.report.LowerBound)
		r.BoundNanos += e.report.Bound.Nanoseconds()
		r.PredictedNanos += e.report.Predicted.Nanoseconds()
		r.EncodeNanos += e.encodeTime.Nanoseconds()
		r.Missed = r.Missed || e.report.Missed
	}
}

func (r *Runner) encode(ctx context.Context, policy policies.Policy, window []byte, fileSize int64) ([]extent, error) {
	if r.encoders == nil {
		r.encoders = make(chan *bicrit.Encoder, runtime.GOMAXPROCS(0))
		for range cap(r.encoders) {
			r.encoders <- bicrit.NewEncoder(bicrit.Options{Model: &r.Model})
		}
	}
	var extents []extent
	for data := range slices.Chunk(window, policy.ExtentSize()) {
		// A block of the same size as its data is the data.
		predicted := time.Duration(math.Ceil(r.Model.Block + r.Model.StoredByte*float64(len(data))))
		extents = append(extents, extent{data: data, block: data, report: bicrit.Report{LowerBound: len(data), Bound: predicted, Predicted: predicted}})
	}
	if !policy.Compresses() {
		return extents, nil
	}
	var group errgroup.Group
	for i := range extents {
		e, encoder := &extents[i], <-r.encoders
		group.Go(func() (err error) {
			defer func() { r.encoders <- encoder }()
			encode := encoder.Optimal
			if policy.Quick() {
				encode = encoder.Quick
			}
			start := time.Now()
			e.block, e.report, err = encode(ctx, nil, e.data, policy.Bound(int64(len(e.data)), fileSize))
			e.encodeTime = time.Since(start)
			return err
		})
	}
	return extents, group.Wait()
}

// timeDecoding checks each policy's extents and times them on one core. Other
// work on the machine comes in bursts, so the policies take turns.
func timeDecoding(ctx context.Context, encoded [][]extent, buf []byte) ([]time.Duration, error) {
	times := make([]time.Duration, len(encoded))
	for i, extents := range encoded {
		times[i] = math.MaxInt64
		for _, e := range extents {
			if dst := buf[:len(e.data)]; bicrit.Decode(dst, e.block) != nil || !bytes.Equal(dst, e.data) {
				return nil, errors.New("an extent did not decode to its input; this is a bug or faulty memory")
			}
		}
	}
	runtime.GC()
	started := time.Now()
	for round := 0; round < minRounds || round < maxRounds && time.Since(started) < timingBudget; round++ {
		for i, extents := range encoded {
			// The first run brings the blocks into the caches.
			for range 2 {
				start := time.Now()
				for _, e := range extents {
					if err := bicrit.Decode(buf[:len(e.data)], e.block); err != nil {
						return nil, err
					}
				}
				times[i] = min(times[i], time.Since(start))
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return times, nil
}
