package catalog

import (
	"iter"
	"sync"

	"bczfs/store/internal/record"
)

type segmentSet struct {
	mu  sync.Mutex
	ids map[record.SegmentID]bool
}

// TakeChangedSegments returns the segments whose live bytes may have changed since the last call.
func (c *Catalog) TakeChangedSegments() map[record.SegmentID]bool {
	changed := &c.changedSegments
	changed.mu.Lock()
	defer changed.mu.Unlock()
	ids := changed.ids
	changed.ids = nil
	return ids
}

func (s *segmentSet) add(id record.SegmentID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ids == nil {
		s.ids = map[record.SegmentID]bool{}
	}
	s.ids[id] = true
}

// NoteSegment keeps a segment's number from ever being given to another.
func (tx *Tx) NoteSegment(id record.SegmentID) {
	if id > tx.Counters().LastSegment {
		tx.editCounters().LastSegment = id
	}
}

func (tx *Tx) addLiveBytes(segment record.SegmentID, change int64) {
	tx.catalog.changedSegments.add(segment)
	tx.NoteSegment(segment)
	if key, live := record.SegmentKey(segment).String(), tx.LiveBytes(segment)+change; live == 0 {
		tx.Delete(key)
	} else {
		tx.Put(key, record.Numbers(uint64(live)))
	}
}

// LiveBytes returns the stored size of the extents in a segment.
func (tx *Tx) LiveBytes(segment record.SegmentID) int64 {
	value := tx.Get(record.SegmentKey(segment).String())
	if value == nil {
		return 0
	}
	return int64(tx.numbers(value, 1)[0])
}

// Members yields the extents in a segment, from first on.
func (tx *Tx) Members(segment record.SegmentID, first record.ExtentID) iter.Seq[record.ExtentID] {
	return func(yield func(record.ExtentID) bool) {
		for id := range tx.numbered(record.SegmentKey(segment).Part(record.MemberPart), uint64(first)) {
			if !yield(record.ExtentID(id)) {
				return
			}
		}
	}
}

// LastSegment returns the highest number known to have been a segment's. It looks for extents from first on only.
func (tx *Tx) LastSegment(first record.SegmentID) record.SegmentID {
	last := tx.Counters().LastSegment
	for id := range tx.numbered(record.In(record.SegmentTable), uint64(max(first, last))) {
		last = record.SegmentID(id)
	}
	return last
}
