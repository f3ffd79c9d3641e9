package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// garbageBytes is how far the heap may grow past its live size. Go's default is
// to let it double, which would double the cache.
const garbageBytes = 48 << 20

func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// An optimiser thread that the kernel has set aside still holds one of Go's processors.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + max(runtime.NumCPU()/2, 1))
	}
	if os.Getenv("GOGC") == "" {
		paceCollection(struct{}{})
	}
}

// paceCollection sets the next collection's goal, and runs again after that collection.
func paceCollection(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(min(max(100*garbageBytes/(live[0].Value.Uint64()+1), 1), 800)))
	runtime.AddCleanup(new([64]byte), paceCollection, struct{}{})
}
