package greedy

import (
	"math"
	"slices"
	"testing"

	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/guard"
	"bczfs/bicrit/internal/sample"
)

// checkTwins parses data in two chunks, with and without assembly, against each guard page.
func checkTwins(t *testing.T, region guard.Region, data []byte) {
	t.Helper()
	parse := func(p *Parser, src []byte) []format.Token {
		p.Reset(len(src))
		first := slices.Clone(p.Parse(src[:len(src)/3], 0))
		return append(first, p.Parse(src, len(src)/3)...)
	}
	want := parse(&Parser{portable: true}, data)
	at := 0
	for _, token := range want {
		at += token.Span()
		from := at - int(token.Length)
		if token.Length > 0 && (token.Distance == 0 || token.Literals > format.MaxLiterals ||
			!slices.Equal(data[from:at], data[from-int(token.Distance):][:token.Length])) {
			t.Fatalf("%+v, which ends at %d, is no match", token, at)
		}
	}
	if at != len(data) {
		t.Fatalf("the tokens cover %d of %d bytes", at, len(data))
	}
	for _, place := range []func([]byte) []byte{region.AtStart, region.AtEnd} {
		if got := parse(new(Parser), place(data)); !slices.Equal(got, want) {
			t.Fatalf("the assembly parses %d bytes differently", len(data))
		}
	}
}

const maxTestBytes = 200 << 10

func TestAssemblyGivesTheSameParse(t *testing.T) {
	region := guard.New(t, maxTestBytes)
	for seed := range uint64(600) {
		r := sample.Source(seed)
		checkTwins(t, region, sample.Any(r, int(math.Pow(maxTestBytes, r.Float64()))-1))
	}
	for size := range 3 * windowSize {
		checkTwins(t, region, make([]byte, size))
	}
}

func FuzzParse(f *testing.F) {
	region := guard.New(f, maxTestBytes)
	f.Add(sample.Text(sample.Source(1), 3*windowSize))
	f.Fuzz(func(t *testing.T, data []byte) { checkTwins(t, region, data[:min(len(data), maxTestBytes)]) })
}
