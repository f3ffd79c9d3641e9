package store

import (
	"math"
	"sync"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/fetch"
)

// A plan is made anew once the reader has passed one part in replanShare of it, or has doubled its streak.
const replanShare = 4

// fetchAhead follows the sequential readers of a store that has a bucket. Files share its slots.
type fetchAhead struct {
	mu      sync.Mutex
	readers [251]fetchingReader
}

type fetchingReader struct {
	stream
	// planAt is the streak at which the next plan is due.
	planAt int64
}

// fetchAheadOf notes a read, and has what follows it in the file fetched if the reader is sequential.
func (s *Store) fetchAheadOf(cache *fetch.Cache, ino uint64, from, to int64) {
	f := &s.fetchAhead
	reader := &f.readers[ino%uint64(len(f.readers))]
	f.mu.Lock()
	if !reader.follow(ino, from, to) {
		reader.planAt = 0
	} else if streak := reader.streak; streak >= reader.planAt {
		reader.planAt = 2 * streak
		f.mu.Unlock()
		ahead := s.planFetching(cache.NewPlan(streak), ino, from)
		f.mu.Lock()
		reader.planAt = min(reader.planAt, streak+ahead/replanShare)
	}
	f.mu.Unlock()
}

// planFetching returns how many of the file's bytes the plan has covered.
func (s *Store) planFetching(plan *fetch.Plan, ino uint64, from int64) (covered int64) {
	covered = maxFileBytes
	// A failure is left for the read to meet.
	_ = s.catalog.View(func(tx *catalog.Tx) error {
		for slice := range tx.Slices(ino, from, math.MaxInt64) {
			if extent := tx.Extent(slice.Extent); extent == nil || !plan.Add(extent.Location, extent.Stored) || tx.Spent() {
				covered = slice.End() - from
				break
			}
		}
		return nil
	})
	plan.Fetch()
	return covered
}
