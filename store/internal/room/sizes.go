package room

import (
	"context"

	"bczfs/store/internal/catalog"
)

// leapBytes is so little that the buffers cannot hold enough files, each longer by that, to overflow a sum.
const leapBytes = 1 << 38

// RefuseIfTooLarge is the Rule that keeps writes within catalog.MaxStoreBytes. Other changes are refused by their transactions.
func (k *Keeper) RefuseIfTooLarge(_ context.Context, r Request) error {
	if r.Kind != Write {
		return nil
	}
	end, leaps := r.Offset+r.Data, false
	if end > leapBytes {
		_ = k.Catalog.ViewNode(r.Ino, func(_ *catalog.Tx, file *catalog.Node) error { // The write itself meets any failure.
			leaps = end-file.Size > leapBytes
			return nil
		})
	}
	if leaps {
		// Earlier leaps count once they are stored. If one cannot be, its writer is told.
		_ = k.Buffers.FlushAll()
	}
	return k.Catalog.CheckSizes(r.Ino, end)
}
