package optimiser

import (
	"sync"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// maxSpeeds bounds the policies whose speed is kept apart.
const maxSpeeds = 256

// speeds sums the encoders' work, for each stage as a whole and under each policy.
type speeds struct {
	mu       sync.Mutex
	all      [catalog.Stages]work
	byPolicy [catalog.Stages][maxSpeeds]work
}

type work struct {
	bytes int64
	busy  time.Duration
}

func (w work) bytesPerSecond() float64 { return float64(w.bytes) / max(w.busy, 1).Seconds() }

func (s *speeds) count(stage catalog.Stage, policy record.PolicyID, bytes int, elapsed time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sum := range []*work{&s.all[stage], &s.byPolicy[stage][policy%maxSpeeds]} {
		sum.bytes, sum.busy = sum.bytes+int64(bytes), sum.busy+elapsed
	}
}

// overall is 0 if the stage has had no work.
func (s *speeds) overall(stage catalog.Stage) float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.all[stage].bytesPerSecond()
}

// of takes a policy that has had no work for fast, so that it gets some.
func (s *speeds) of(stage catalog.Stage, policy record.PolicyID) float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done := s.byPolicy[stage][policy%maxSpeeds]; done.bytes > 0 {
		return done.bytesPerSecond()
	}
	return 1e9
}
