package blobs

import (
	"errors"
	"testing"

	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

func TestCheckTakesTooFewBytesForDamage(t *testing.T) {
	extent := &record.Extent{Blocks: &record.Blocks{Size: 4096, Ends: []uint32{100, 200}, Lost: 1}}
	extent.Length, extent.Stored = 8192, 200
	for _, length := range []int{0, 99, 100, 199} {
		if err := new(Set).Check(extent, make([]byte, length)); !errors.Is(err, ErrUnreadable) || !errors.Is(err, segments.ErrCutShort) {
			t.Errorf("%d bytes: %v", length, err)
		}
	}
}
