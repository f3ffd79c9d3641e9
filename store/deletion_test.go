package store

import (
	"fmt"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/record"
)

// On a full disk a commit holds few records, so no one transaction may delete many that lie apart.
func TestFingerprintsOfADyingPackGoInSteps(t *testing.T) {
	t.Parallel()
	const files = 2000
	f := newFixture(t)
	for i := range files {
		f.put(fmt.Sprint(i), fmt.Appendf(nil, "file number %d", i))
	}
	f.optimize()
	for i := 1; i < files; i++ {
		f.remove(fmt.Sprint(i))
	}
	f.must(f.orphans.Reap(t.Context()))
	left := func(tx *catalog.Tx) int { return len(tx.Listed(record.FingerprintTable, 0, files)) }
	f.must(f.writes.Erase(f.ino("0"), 0, datapath.MaxFileBytes, datapath.DropReserved, func(tx *catalog.Tx, _ *catalog.Node, _ int64) {
		if left(tx) > 0 {
			t.Errorf("%d fingerprints go with the last slice", left(tx))
		}
	}))
	f.verify()
}
