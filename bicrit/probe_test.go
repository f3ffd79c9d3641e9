package bicrit_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/sample"
)

// copyWithin repeats some bytes of data at a random later place, and returns
// what it overwrote and where.
func copyWithin(r *rand.Rand, data []byte, length int) (old []byte, to int) {
	from := r.IntN(len(data) - 2*length + 1)
	to = from + length + r.IntN(len(data)-from-2*length+1)
	old = slices.Clone(data[to : to+length])
	copy(data[to:], data[from:from+length])
	return old, to
}

func TestRepeatsInNoiseAreFoundAnywhere(t *testing.T) {
	r, e := sample.Source(1), bicrit.NewEncoder(bicrit.Options{})
	noise, block := sample.Noise(r, bicrit.MaxBlockSize), make([]byte, 0, 2*bicrit.MaxBlockSize)
	incompressible := func(data []byte) bool {
		_, report, err := e.Greedy(block, data)
		if err != nil {
			t.Fatal(err)
		}
		return report.Incompressible
	}
	for size := 4 << 10; size <= len(noise); size *= 4 {
		data := noise[:size]
		if !incompressible(data) {
			t.Errorf("%d bytes of noise are taken for data", size)
		}
		for range min(2*len(noise)/size, 40) {
			old, to := copyWithin(r, data, size/150)
			if incompressible(data) {
				t.Errorf("in %d bytes, a repeat of %d at %d is missed", size, len(old), to)
			}
			copy(data[to:], old)
		}
	}
}

func TestOptimalShrinksWhatOnlyLooksLikeNoise(t *testing.T) {
	const size = 256 << 10
	r, e := sample.Source(2), bicrit.NewEncoder(bicrit.Options{})
	scattered, skewed := sample.Noise(r, size), sample.Noise(r, size)
	for range size / 400 {
		copyWithin(r, scattered, 16)
	}
	for i := range skewed {
		skewed[i] %= 230
	}
	for name, c := range map[string]struct {
		data     []byte
		fraction float64
	}{
		"far repeats that lack one byte": {bytes.Repeat(bytes.ReplaceAll(sample.Noise(r, size/4), []byte{0x9D}, []byte{0x9E}), 4), 0.26},
		"short repeats far apart":        {scattered, 0.99},
		"uneven bytes":                   {skewed, 0.995},
		"uneven bytes at the end":        {append(sample.Noise(r, size), sample.Letters(r, size/4, 128)...), 0.995},
	} {
		quick, best := greedy(t, e, c.data), optimal(t, e, c.data, bicrit.Level(1))
		if quick.Incompressible || best.Incompressible || float64(best.Size) > c.fraction*float64(len(c.data)) {
			t.Errorf("%s: of %d bytes: greedy %+v, optimal %+v", name, len(c.data), quick, best)
		}
	}
}

func TestOptimalIsNoLargerThanGreedyUnlessTheBoundDemandsIt(t *testing.T) {
	e := bicrit.NewEncoder(bicrit.Options{})
	for seed := range uint64(200) {
		r := sample.Source(seed)
		data := sample.Any(r, anySize(r, 150<<10))
		if seed%4 == 0 {
			data = sample.Noise(r, 100+len(data))
			copyWithin(r, data, 40)
		}
		quick := greedy(t, e, data)
		for _, bound := range []bicrit.Bound{bicrit.Level(1), bicrit.Level(r.Float64()), bicrit.Time(quick.Predicted), bicrit.Size(0)} {
			best := optimal(t, e, data, bound)
			inTime := quick.Predicted <= best.Bound || bound == bicrit.Level(1) || bound == bicrit.Size(0)
			if inTime && best.Size > quick.Size || best.Incompressible && quick.Size < len(data) {
				t.Errorf("seed %d under %v: greedy %+v, optimal %+v", seed, bound, quick, best)
			}
		}
	}
}
