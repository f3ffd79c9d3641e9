package optimiser

import (
	"testing"

	"bczfs/store/internal/catalog"
)

func TestWorkersAndExtentsFitTheBudget(t *testing.T) {
	taken := func(s share, extent int64) int64 {
		return s.readCache() + plannerFactor*extent + int64(s.workers(extent))*s.workerBytes(extent)
	}
	for budget := Budget(16 << 20); budget < 64<<30; budget += budget / 3 {
		quick, final, urgent := budget.shareOf(catalog.QuickStage, false), budget.shareOf(catalog.FinalStage, false), budget.shareOf(catalog.FinalStage, true)
		for extent := int64(4 << 10); extent <= final.maxExtent; extent *= 2 {
			if most := max(taken(quick, extent)+taken(final, extent), taken(urgent, extent)); most > int64(budget) {
				t.Errorf("extents of %d take %d of %d bytes", extent, most, budget)
			}
		}
		if extent := final.maxExtent; extent < int64(budget)/320 || quick.maxExtent != extent || urgent.maxExtent != extent {
			t.Errorf("%d bytes allow extents of %d, %d and %d", budget, quick.maxExtent, extent, urgent.maxExtent)
		}
	}
}
