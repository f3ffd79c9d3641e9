package bicrit_test

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"testing"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/sample"
)

// codedBlock returns a block with several chunks, codes, models and filters.
func codedBlock(tb testing.TB) (block, data []byte) {
	tb.Helper()
	r := sample.Source(1)
	data = slices.Concat(sample.Code(r, 100<<10), sample.Records(r, 100<<10), sample.Prices(r, 100<<10, 8, false))
	block, _, err := bicrit.NewEncoder(bicrit.Options{}).Optimal(tb.Context(), nil, data, bicrit.Level(1))
	if err != nil {
		tb.Fatal(err)
	}
	return block, data
}

func TestDecodeAllocatesNothing(t *testing.T) {
	block, data := codedBlock(t)
	// The race detector makes a pool drop items at random, so take the least.
	least := 1.0
	for range 20 {
		least = min(least, testing.AllocsPerRun(1, func() { _ = bicrit.Decode(data, block) }))
	}
	if least > 0 {
		t.Error("every call allocates")
	}
}

func TestDecodeConcurrently(t *testing.T) {
	block, data := codedBlock(t)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			got := make([]byte, len(data))
			for range 20 {
				if err := bicrit.Decode(got, block[:len(block)/2]); !errors.Is(err, bicrit.ErrCorrupt) {
					t.Errorf("half a block: %v", err)
				}
				if err := bicrit.Decode(got, block); err != nil || !bytes.Equal(got, data) {
					t.Errorf("wrong bytes, or %v", err)
				}
			}
		})
	}
	group.Wait()
}
