package calibrate

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/sample"
)

func flatModel() (m cost.Model) {
	for term := range m {
		m[term] = 1
	}
	m[cost.Block], m[cost.Chunk], m[cost.HuffmanTable] = 50, 200, 1000
	m[cost.StoredByte], m[cost.MatchByte], m[cost.LongMatchByte], m[cost.FilterByte] = 0.02, 0.02, 0.02, 0.05
	m[cost.Arm64Byte], m[cost.PlaneByte], m[cost.DeltaByte], m[cost.Plane], m[cost.ModelTable] = 0.05, 0.05, 0.05, 30, 4000
	return m
}

// The workloads must vary enough for a fit to recover a machine unlike the prior.
func TestFitRecoversAnotherMachine(t *testing.T) {
	r, truth := sample.Source(1), flatModel()
	for term := range truth {
		truth[term] *= between(r, 1, 6)
	}
	g := newGenerator()
	observations := make([]observation, minWorkloads+12)
	for i := range observations {
		w := g.workload(i)
		observations[i] = observation{w.work, truth.Time(&w.work)}
	}
	fitted := fit(observations[:minWorkloads], flatModel())
	for _, unseen := range observations[minWorkloads:] {
		if ratio := fitted.Time(&unseen.Work) / unseen.Nanos; math.Abs(ratio-1) > 0.1 {
			t.Errorf("predicted %.2f of the time of %v", ratio, unseen.Work)
		}
	}
}

func TestEachBlockCountsAtItsMedian(t *testing.T) {
	s := stopwatch{workloads: make([]workload, 1), times: [][][]time.Duration{{{900, 10, 20}, {3, 1, 2}}}}
	if got := s.observations()[0].Nanos; got != 22 {
		t.Errorf("got %v ns", got)
	}
}

func TestRunGivesEveryTermATime(t *testing.T) {
	model, err := Run(t.Context(), flatModel(), 0)
	if err != nil {
		t.Fatal(err)
	}
	for term, nanos := range model {
		if !(nanos > 0) || math.IsInf(nanos, 0) {
			t.Errorf("term %d takes %v", term, nanos)
		}
	}
}

func TestRunStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, flatModel(), time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
