package daemon

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// garbageBytes is how far the heap may grow past its live size. Go's default is
	// to let it double, which would double the cache.
	garbageBytes = 48 << 20
	// Huge pages are resident beyond what Go counts, which only a ceiling this high can afford.
	hugePageCeiling = 1 << 30
	// upkeepTasks is how many of the store's other tasks tend to be busy at once.
	upkeepTasks = 3
)

func tuneRuntime(ceiling int64) {
	if ceiling >= hugePageCeiling {
		// The optimiser may come first, and must leave some for the cache.
		preferHugePages(ceiling / 2)
	} else {
		_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) // Not every kernel has them.
	}
	// The mapped index takes a thirty-second. A lower GOMEMLIMIT stands.
	debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), ceiling-ceiling/32-codeBytes()))
	if os.Getenv("GOMAXPROCS") == "" {
		// Go makes a request wait its turn for a processor, 10 ms for each busy task, where the kernel would run
		// it at once. Even a worker of either pass that the kernel has set aside holds one.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2*max(runtime.NumCPU()/2, 1) + upkeepTasks)
	}
	if os.Getenv("GOGC") == "" {
		paceCollection(struct{}{})
	}
}

// codeBytes returns the size of the files that are mapped so far: the program. Go's limit does not count it, and all of it can be resident.
func codeBytes() (total int64) {
	maps, _ := os.ReadFile("/proc/self/maps") // The mount fails without /proc, and says so.
	for line := range strings.Lines(string(maps)) {
		var from, to int64
		if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err == nil && strings.Contains(line, " /") {
			total += to - from
		}
	}
	return total
}

// preferHugePages marks the addresses that the heap will grow into. In a virtual machine,
// faulting a buffer in by small pages can take ten times as long as decoding into it.
func preferHugePages(heapBytes int64) {
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) != nil {
		return
	}
	// Never touched, so it takes no memory. The mark outlives it.
	span := make([]byte, min(heapBytes, int64(system.Totalram)*int64(system.Unit)/4, 1<<30))
	_ = unix.Madvise(span, unix.MADV_HUGEPAGE) // Not every kernel has them.
	debug.FreeOSMemory()
}

// paceCollection sets the next collection's goal, and runs again after that collection.
func paceCollection(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(min(max(100*garbageBytes/(live[0].Value.Uint64()+1), 1), 800)))
	runtime.AddCleanup(new([64]byte), paceCollection, struct{}{})
}
