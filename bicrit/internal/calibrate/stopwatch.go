package calibrate

import (
	"bytes"
	"slices"
	"time"

	"bczfs/bicrit/internal/decode"
)

// ringSize is more than one core's share of the caches.
const ringSize = 64 << 20

// stopwatch times blocks as a reader meets them: each once among many others, just after
// it is read, and into memory that was last used long ago. In a loop over one block the CPU
// would learn its branches, and find its output in the cache.
type stopwatch struct {
	workloads []workload
	times     [][][]time.Duration // by workload and block, for each round
	read      []byte
	ring      []byte
	next      int
}

func newStopwatch(workloads []workload) *stopwatch {
	// Filling the ring keeps page faults off the clock.
	s := &stopwatch{workloads: workloads, ring: bytes.Repeat([]byte{1}, ringSize)}
	for _, w := range workloads {
		s.times = append(s.times, make([][]time.Duration, len(w.blocks)))
	}
	return s
}

// run times each block of the index-th workload once more.
func (s *stopwatch) run(index int) error {
	w, times := &s.workloads[index], s.times[index]
	for i, block := range w.blocks {
		if s.next+w.blockSize > len(s.ring) {
			s.next = 0
		}
		s.read = append(s.read[:0], block...)
		start := time.Now()
		if err := decode.Block(s.ring[s.next:][:w.blockSize], s.read); err != nil {
			return err
		}
		times[i] = append(times[i], time.Since(start))
		s.next += w.blockSize
	}
	return nil
}

// observations gives each block its median time. The least is one that a reader
// seldom sees, and the mean would count the time that other programs had the core.
func (s *stopwatch) observations() []observation {
	observations := make([]observation, len(s.workloads))
	for i, w := range s.workloads {
		var total time.Duration
		for _, times := range s.times[i] {
			slices.Sort(times)
			total += times[(len(times)-1)/2]
		}
		observations[i] = observation{w.work, float64(max(total, 1))}
	}
	return observations
}
