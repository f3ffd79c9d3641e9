package quick

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"unsafe"

	"bczfs/bicrit/internal/cost"
	"bczfs/bicrit/internal/guard"
	"bczfs/bicrit/internal/sample"
	"bczfs/bicrit/internal/solve"
)

const maxTestBytes = 150 << 10

// regions has one for each buffer that the assembly indexes.
type regions struct {
	padded, distances guard.Region
	entries           [len(keys)]guard.Region
}

func newRegions(tb testing.TB) *regions {
	const size = 8 * maxTestBytes
	r := &regions{padded: guard.New(tb, size), distances: guard.New(tb, size)}
	for i := range r.entries {
		r.entries[i] = guard.New(tb, size)
	}
	return r
}

// checkTwins encodes data with and without assembly, against each guard page.
func checkTwins(t *testing.T, r *regions, data []byte, level float64) {
	t.Helper()
	encode := func(e *Encoder) []byte {
		block, _, err := e.Append(t.Context(), nil, data, &cost.Default, solve.Goal{Kind: solve.Level, Value: level})
		if err != nil {
			t.Fatal(err)
		}
		return block
	}
	twin := new(Encoder)
	twin.finder.portable = true
	want := encode(twin)
	for _, place := range []func(guard.Region, []byte) []byte{guard.Region.AtStart, guard.Region.AtEnd} {
		words := func(region guard.Region, count int) []uint32 {
			return unsafe.Slice((*uint32)(unsafe.Pointer(&place(region, make([]byte, 4*count))[0])), count)
		}
		e := new(Encoder)
		e.finder.padded = place(r.padded, make([]byte, len(twin.finder.padded)))
		e.finder.distances = words(r.distances, cap(twin.finder.distances))
		for i := range e.finder.tables {
			e.finder.tables[i].entries = words(r.entries[i], len(twin.finder.tables[i].entries))
		}
		// The block may be the greedy encoder's, which would hide a difference.
		if !bytes.Equal(encode(e), want) || !slices.Equal(e.finder.distances, twin.finder.distances) || !slices.Equal(e.parser.tokens, twin.parser.tokens) {
			t.Fatalf("the assembly encodes %d bytes differently at level %v", len(data), level)
		}
	}
}

func TestAssemblyGivesTheSameBlock(t *testing.T) {
	regions := newRegions(t)
	for seed := range uint64(200) {
		r := sample.Source(seed)
		checkTwins(t, regions, sample.Any(r, int(math.Pow(maxTestBytes, r.Float64()))), r.Float64())
	}
	for extra := range 2 * groupSize {
		for _, size := range []int{1, batchSize, windowSize - groupSize} {
			checkTwins(t, regions, sample.Periodic(sample.Source(1), size+extra, 1+extra), 0.5)
		}
	}
	checkTwins(t, regions, sample.Text(sample.Source(1), maxTestBytes-1), 0.6)
}

func FuzzTwins(f *testing.F) {
	regions := newRegions(f)
	f.Add(sample.Text(sample.Source(1), 3*batchSize), uint8(150))
	f.Add(sample.Records(sample.Source(1), windowSize+9), uint8(50))
	f.Fuzz(func(t *testing.T, data []byte, level uint8) {
		if len(data) > 0 {
			checkTwins(t, regions, data[:min(len(data), maxTestBytes)], float64(level)/255)
		}
	})
}
