package memory

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestSharesFitTheCeiling(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		ceiling, cache := random.Int64N(1<<40>>random.IntN(15)), random.Int64N(1<<40>>random.IntN(20))*random.Int64N(2)
		plan, err := Divide(ceiling, cache, 256<<20)
		if err != nil {
			if _, again := Divide(leastFor(cache), cache, 256<<20); again != nil || !strings.Contains(err.Error(), "give at least") {
				t.Fatalf("%v; and with that much: %v", err, again)
			}
			continue
		}
		sum := programBytes + plan.Readers + plan.Optimiser + plan.Buffers + plan.Backlog + plan.Mapped
		if sum > ceiling || ceiling < MinCeiling || plan.Cache <= 0 || cache != 0 && plan.Cache != cache || plan.Readers <= plan.Cache || plan.Optimiser < minOptimiser {
			t.Fatalf("a ceiling of %d with a cache of %d gives %+v", ceiling, cache, plan)
		}
	}
}

func TestDefaultCeilingMakesRoomForAnyCache(t *testing.T) {
	if plan, err := Divide(0, 1<<40, 256<<20); err != nil || plan.Cache != 1<<40 {
		t.Errorf("got %+v, %v", plan, err)
	}
}
