package optimiser

import (
	"slices"
	"sort"
	"sync"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

const (
	timelineStep    = 200 * time.Millisecond
	timelineSamples = 4096
)

// timeline dates extents by their ids, which only count up. So nothing is kept for each write.
type timeline struct {
	mu      sync.Mutex
	samples []sample
}

// sample says that all extents below next were made by a time.
type sample struct {
	next record.ExtentID
	at   time.Time
}

func (t *timeline) note(tx *catalog.Tx) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if n := len(t.samples); n > 0 && now.Sub(t.samples[n-1].at) < timelineStep {
		return
	}
	if len(t.samples) == timelineSamples {
		t.samples = slices.Delete(t.samples, 0, timelineSamples/4)
	}
	t.samples = append(t.samples, sample{tx.Counters().NextExtent, now})
}

// madeBy returns a time by which an extent was made, and a file that last changed at ctime had it.
func (t *timeline) madeBy(id record.ExtentID, ctime time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := time.Now()
	if i := sort.Search(len(t.samples), func(i int) bool { return t.samples[i].next > id }); i < len(t.samples) {
		at = t.samples[i].at
	}
	// A wait must not depend on the wall clock, which may be set meanwhile.
	return at.Add(min(ctime.Sub(at), 0))
}

const (
	// maxDoublings of a two-second wait make about eight minutes.
	maxDoublings = 8
	// A window counts as being rewritten if it changes again within this many times Settle, on top of its wait.
	rewriteMemory = 60
	maxRewritten  = 1 << 14
)

// rewrites remembers the windows that were encoded lately, in two generations.
type rewrites struct {
	mu           sync.Mutex
	newer, older map[windowID]rewrite
}

type windowID struct {
	ino   uint64
	start int64
}

// rewrite is when a window's last quick pass began, and how many came just before.
type rewrite struct {
	at     time.Time
	rounds int
}

// last returns the window's streak of quick passes, if a change at a time continues it.
func (r *rewrites) last(id windowID, changed time.Time, settle time.Duration) (last rewrite, recent bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last, known := r.newer[id]
	if !known {
		last, known = r.older[id]
	}
	if !known || changed.Sub(last.at) > settle*time.Duration(rewriteMemory+2<<last.rounds) {
		return rewrite{}, false
	}
	return last, true
}

func (r *rewrites) note(id windowID, rounds int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer == nil || len(r.newer) == maxRewritten {
		r.newer, r.older = map[windowID]rewrite{}, r.newer
	}
	r.newer[id] = rewrite{time.Now(), rounds}
}
