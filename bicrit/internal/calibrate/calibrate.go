// Package calibrate fits the decode time model to this machine, by timing the
// real decoder on generated blocks.
package calibrate

import (
	"context"
	"errors"
	"time"

	"bczfs/bicrit/internal/cost"
)

// A slow machine gets fewer workloads and rounds, but no fewer than these.
const (
	minWorkloads, maxWorkloads = 5 * int(cost.Terms) / 2, 150
	minRounds, maxRounds       = 3, 100
)

// Run returns a fitted model after about the given time.
func Run(ctx context.Context, prior cost.Model, budget time.Duration) (cost.Model, error) {
	started := time.Now()
	g := newGenerator()
	var workloads []workload
	for len(workloads) < minWorkloads || len(workloads) < maxWorkloads && time.Since(started) < budget/3 {
		if err := ctx.Err(); err != nil {
			return prior, err
		}
		workloads = append(workloads, g.workload(len(workloads)))
	}

	clock := newStopwatch(workloads)
	for round := 0; round < minRounds || round < maxRounds && time.Since(started) < budget; round++ {
		for i := range workloads {
			if err := errors.Join(clock.run(i), ctx.Err()); err != nil {
				return prior, err
			}
		}
	}
	return fit(clock.observations(), prior), nil
}
