package optimiser

import "math/bits"

const (
	// A worker takes this many times its extent's size: the encoder's graph, and the data before and after.
	workerFactor = 68
	workerBase   = 1 << 20
	// The planner holds a piece, its twin, a pack, the next job, and the old extents that it reads.
	plannerFactor = 8
	// spanBytes allows for a slice being in a piece, and in jobs with the workers.
	spanBytes = 4 << 10
)

// Budget is the bytes of memory that a pass may take.
type Budget int64

// readCache lets neighbours in an old pack, and duplicates of them, share one decode.
func (b Budget) readCache() int64 { return min(int64(b)/8, 24<<20) }

// maxSpans bounds a piece and a job. A window with more slices makes several pieces.
func (b Budget) maxSpans() int { return int(min(b/spanBytes, 1<<16)) }

// maxExtent is the largest power of two that one worker can encode.
func (b Budget) maxExtent() int64 {
	return 1 << (bits.Len64(uint64((int64(b)-b.readCache()-workerBase)/(workerFactor+plannerFactor))) - 1)
}

// workers returns how many can encode extents of a size side by side.
func (b Budget) workers(extentBytes int64) int {
	return int(max((int64(b)-b.readCache()-plannerFactor*extentBytes)/workerBytes(extentBytes), 1))
}

func workerBytes(extentBytes int64) int64 { return workerFactor*extentBytes + workerBase }
