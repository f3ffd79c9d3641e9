package extents

import (
	"maps"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/record"
)

// Timing sums real decodes, beside what the model predicted for the same bytes.
type Timing struct {
	Bytes, PredictedNs, MeasuredNs int64
}

type timings struct {
	mu       sync.Mutex
	byPolicy map[record.PolicyID]Timing
}

// add counts the decoding of some of an extent's bytes.
func (t *timings) add(extent *record.Extent, bytes int64, elapsed time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byPolicy == nil {
		t.byPolicy = map[record.PolicyID]Timing{}
	}
	sum, predictedNs := t.byPolicy[extent.Policy], int64(float64(extent.PredictedNs)*float64(bytes)/float64(extent.Length))
	t.byPolicy[extent.Policy] = Timing{sum.Bytes + bytes, sum.PredictedNs + predictedNs, sum.MeasuredNs + elapsed.Nanoseconds()}
}

// Timings returns the decodes so far, by the policy that each extent was encoded under.
func (r *Reader) Timings() map[record.PolicyID]Timing {
	r.timings.mu.Lock()
	defer r.timings.mu.Unlock()
	return maps.Clone(r.timings.byPolicy)
}

// timeWork times the decoding of some bytes. It leaves out time spent waiting for a core, and returns 0 if it cannot tell.
func timeWork(bytes int, decode func()) time.Duration {
	// The thread's clock costs two system calls, and a short decode that lost its core stands out without it.
	if bytes <= 128<<10 {
		start := time.Now()
		decode()
		if elapsed := time.Since(start); elapsed < time.Millisecond {
			return elapsed
		}
		return 0
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	start := ThreadTime()
	decode()
	return ThreadTime() - start
}

// ThreadTime returns the processor time that the calling thread has used.
func ThreadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Every Linux has this clock.
	return time.Duration(now.Nano())
}
