package fetch

import (
	"iter"

	"bczfs/store/internal/record"
)

// stretch is count blocks in a row.
type stretch struct {
	first blockID
	count int64
}

// Prefetch starts on the ranges that a reader is known to need next, after so many bytes in a row. It finds what the addresses
// of its reads cannot foretell: a file that the collector, sharing or other writers have scattered. Failures are left for the reader to meet.
func (c *Cache) Prefetch(streak int64, next iter.Seq2[record.Location, int64]) {
	window, run := c.window(streak)
	for _, s := range stretchesOf(next, window) {
		at, length := record.Location{Segment: s.first.segment, Offset: s.first.number * BlockBytes}, s.count*BlockBytes
		if !c.IsAway(at.Segment) || c.Has(at, length) {
			continue
		}
		if object, err := c.Source.Locate(at.Segment); err == nil && object.Segment == at.Segment {
			end := min(at.Offset+length, object.Size)
			c.mu.Lock()
			c.launchRuns(object, at.Offset, end, end, run)
			c.mu.Unlock()
		}
	}
}

// stretchesOf returns the blocks of the first ranges, up to so many bytes of them. It takes no lock.
// Neighbours are joined whenever they are needed, since the writes of one file reach a segment in turns.
func stretchesOf(ranges iter.Seq2[record.Location, int64], left int64) (stretches []stretch) {
	var order []blockID
	wanted := map[blockID]bool{}
	for at, length := range ranges {
		for id := (blockID{at.Segment, at.Offset / BlockBytes}); id.number*BlockBytes < at.Offset+length && left > 0; id.number++ {
			if !wanted[id] {
				order, wanted[id], left = append(order, id), true, left-BlockBytes
			}
		}
		if left <= 0 {
			break
		}
	}
	for _, first := range order {
		s := stretch{first: first}
		for id := first; wanted[id]; id.number++ {
			wanted[id] = false
			s.count++
		}
		if s.count > 0 {
			stretches = append(stretches, s)
		}
	}
	return stretches
}
