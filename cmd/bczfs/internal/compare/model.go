package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"

	"bczfs/bicrit"
	"bczfs/cmd/bczfs/internal/bench"
	"bczfs/policies"
)

// checkModel prints measured over predicted decode time for each file and
// policy, after a fresh calibration.
func checkModel(ctx context.Context, paths []string) error {
	model, err := bicrit.Calibrate(ctx)
	if err != nil {
		return err
	}
	runner := bench.Runner{Model: model, Progress: func(int64) {}}
	header, rule := "| File |", "| --- |"
	for _, spec := range []string{"level=0", "level=0.2", "level=0.4", "level=0.6", "level=0.8", "level=1", "hot", "archive"} {
		policy, err := policies.Parse(spec)
		if err != nil {
			return err
		}
		runner.Policies, header, rule = append(runner.Policies, policy), header+" "+spec+" |", rule+" ---: |"
	}
	fmt.Printf("Measured over predicted decode time\n\n%s\n%s\n", header, rule)

	var all []bench.Result
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		if len(data) == 0 {
			continue
		}
		results, err := runner.File(ctx, filepath.Base(path), bytes.NewReader(data), int64(len(data)))
		if err != nil {
			return err
		}
		fmt.Printf("| %s |", results[0].File)
		for _, r := range results {
			fmt.Printf(" %.2f |", float64(r.MeasuredNanos)/float64(r.PredictedNanos))
		}
		fmt.Println()
		all = append(all, results...)
	}
	if len(all) == 0 {
		return errors.New("the files are empty")
	}

	timeError := func(r bench.Result) float64 {
		return 100 * math.Abs(float64(r.MeasuredNanos)/float64(r.PredictedNanos)-1)
	}
	slices.SortFunc(all, func(a, b bench.Result) int { return cmp.Compare(timeError(a), timeError(b)) })
	fmt.Printf("\nMedian error %.1f%%, worst %.1f%%.\n", timeError(all[len(all)/2]), timeError(all[len(all)-1]))
	return nil
}
