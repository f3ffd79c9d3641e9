package bicrit_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/sample"
)

func TestProgressResumesFromAnywhere(t *testing.T) {
	r := sample.Source(1)
	for name, data := range map[string][]byte{
		"models that outlive a chunk": sample.Records(r, 800<<10),
		"x86":                         sample.Code(r, 300<<10),
		"arm64":                       sample.Arm64(r, 300<<10),
		"relative literals":           sample.Entries(r, 100<<10),
		"a ranked table":              slices.Concat(sample.Code(r, 60<<10), sample.Prices(r, 100<<10, 8, false), sample.Text(r, 60<<10)),
	} {
		block, _, err := bicrit.NewEncoder(bicrit.Options{}).Optimal(t.Context(), nil, data, bicrit.Level(1))
		if err != nil {
			t.Fatal(err)
		}
		for range 30 {
			var p bicrit.Progress
			dst := make([]byte, len(data))
			for ready := 0; ready < len(data); {
				want := ready + 1 + r.IntN(len(data)-ready)
				if ready, err = p.Decode(dst, block, want); err != nil || ready < want || !bytes.Equal(dst[:ready], data[:ready]) {
					t.Fatalf("%s: %d bytes are ready for %d, and wrong, or %v", name, ready, want, err)
				}
			}
		}
	}
}

func TestProgressStopsSoonAfterWhatIsWanted(t *testing.T) {
	const want, near = 20 << 10, 16 << 10
	r := sample.Source(1)
	for name, data := range map[string][]byte{"text": sample.Text(r, 200<<10), "x86": sample.Code(r, 200<<10), "noise": sample.Noise(r, 200<<10)} {
		block, _, err := bicrit.NewEncoder(bicrit.Options{}).Quick(t.Context(), nil, data, bicrit.Level(1))
		if err != nil {
			t.Fatal(err)
		}
		var p bicrit.Progress
		dst := make([]byte, len(data))
		if ready, err := p.Decode(dst, block, want); err != nil || ready < want || slices.Max(dst[want+near:]) != 0 {
			t.Errorf("%s: too much was written, or %d bytes are ready, or %v", name, ready, err)
		}
		if ready, err := p.Decode(dst, block[:len(block)-1], len(data)); ready != 0 || !errors.Is(err, bicrit.ErrCorrupt) {
			t.Errorf("%s, cut short: %d bytes are ready, %v", name, ready, err)
		}
	}
}
