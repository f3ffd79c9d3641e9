package optimiser

import "testing"

func TestWorkersAndExtentsFitTheBudget(t *testing.T) {
	for budget := Budget(16 << 20); budget < 64<<30; budget += budget / 3 {
		for extent := int64(4 << 10); extent <= budget.maxExtent(); extent *= 2 {
			if taken := budget.readCache() + plannerFactor*extent + int64(budget.workers(extent))*workerBytes(extent); taken > int64(budget) {
				t.Errorf("extents of %d take %d of %d bytes", extent, taken, budget)
			}
		}
		if extent := budget.maxExtent(); extent < int64(budget)/200 {
			t.Errorf("%d bytes allow extents of only %d", budget, extent)
		}
	}
}
