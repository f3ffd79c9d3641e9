package bicrit_test

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/sample"
)

func mustDecode(t testing.TB, block, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if err := bicrit.Decode(got, block); err != nil {
		t.Fatalf("decode %d bytes: %v", len(want), err)
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("%d bytes decode to other bytes", len(want))
	}
}

// optimal encodes data and checks what every report promises.
func optimal(t testing.TB, e *bicrit.Encoder, data []byte, bound bicrit.Bound) bicrit.Report {
	t.Helper()
	const kept = "kept"
	out, report, err := e.Optimal(t.Context(), []byte(kept), data, bound)
	if err != nil {
		t.Fatal(err)
	}
	block, ok := bytes.CutPrefix(out, []byte(kept))
	if !ok || report.Size != len(block) || report.Size > len(data) || report.LowerBound > report.Size {
		t.Fatalf("%v: %d bytes became %d: %+v", bound, len(data), len(block), report)
	}
	if !report.Missed && report.Predicted > report.Bound {
		t.Fatalf("%v: over the bound: %+v", bound, report)
	}
	mustDecode(t, block, data)
	return report
}

func greedy(t testing.TB, e *bicrit.Encoder, data []byte) bicrit.Report {
	t.Helper()
	out, report, err := e.Greedy([]byte{7}, data)
	if err != nil || out[0] != 7 || report.Size != len(out)-1 || report.Size > len(data) {
		t.Fatalf("%d bytes became %d: %+v, %v", len(data), len(out)-1, report, err)
	}
	mustDecode(t, out[1:], data)
	return report
}

func anySize(r *rand.Rand, limit int) int {
	return int(math.Pow(float64(limit), r.Float64())) - 1
}

func TestEveryBoundHoldsOnAnyData(t *testing.T) {
	e := bicrit.NewEncoder(bicrit.Options{})
	for seed := range uint64(400) {
		r := sample.Source(seed)
		data := sample.Any(r, anySize(r, 300<<10))
		greedy(t, e, data)

		level := optimal(t, e, data, bicrit.Level(float64(r.IntN(11))/10))
		if level.Missed {
			t.Errorf("seed %d: a level was missed: %+v", seed, level)
		}
		limit := time.Duration(2 * r.Float64() * float64(level.Predicted))
		if got := optimal(t, e, data, bicrit.Time(limit)); got.Bound != limit || got.Missed != (got.Predicted > limit) {
			t.Errorf("seed %d: within %v: %+v", seed, limit, got)
		}
		fraction := r.Float64()
		if got := optimal(t, e, data, bicrit.Size(fraction)); got.Missed != (float64(got.Size) > fraction*float64(len(data))) {
			t.Errorf("seed %d: within %v of %d bytes: %+v", seed, fraction, len(data), got)
		}
	}
}
