package memory

import (
	"runtime"
	"runtime/metrics"
)

// smallBytes can be left to Go's own pacing under any ceiling.
const smallBytes = 2 << 20

// Prepare goes before a large allocation. Go's memory limit, if the program has set one, starts
// a collection only afterwards, when the new bytes and the garbage are resident side by side.
func Prepare(bytes int64) {
	if bytes < smallBytes {
		return
	}
	// A buffer in a pool lasts through one collection.
	for range 2 {
		if bytes <= heapRoom() {
			return
		}
		runtime.GC()
	}
}

func heapRoom() int64 {
	samples := [...]metrics.Sample{
		{Name: "/gc/gomemlimit:bytes"}, {Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"}, {Name: "/memory/classes/heap/free:bytes"},
	}
	metrics.Read(samples[:])
	limit, total, released, free := samples[0].Value.Uint64(), samples[1].Value.Uint64(), samples[2].Value.Uint64(), samples[3].Value.Uint64()
	return int64(limit) - int64(total-released-free)
}
