package fetch

import (
	"time"

	"bczfs/store/internal/record"
)

// Extents lie in their segments in about the order in which they are read, and segments follow
// each other by number. So a sequential reader can be told from the bytes that it asks for alone.

const (
	aheadRequests = 6
	// A reader is sequential after so many reads, each near the last.
	sequentialReads = 3
	// It is then fetched ahead of by so many times what it has read, within maxAheadBytes.
	aheadFactor   = 8
	maxAheadBytes = 48 << 20
	maxRunBytes   = 4 << 20
	// maxAheadObjects bounds the lookups in a run of tiny segments.
	maxAheadObjects = 32
)

type stream struct {
	// next is where the reader is expected, after so many reads of so many bytes.
	next         record.Location
	reads, bytes int64
	// plannedAt is bytes as of the last fetching ahead, which reached the segment planned.
	plannedAt int64
	planned   record.SegmentID
	lastUse   time.Time
}

type streams [16]stream

func (st *stream) expects(at record.Location, length int64) bool {
	// Several cores decode at once, and overtake each other.
	slack := BlockBytes + 4*length + min(st.bytes, maxRunBytes)
	if at.Segment == st.next.Segment {
		return at.Offset >= st.next.Offset-slack && at.Offset <= st.next.Offset+slack
	}
	return at.Segment > st.next.Segment && at.Segment <= st.planned
}

// follow returns the stream that a read continues, or starts.
func (all *streams) follow(at record.Location, end int64) *stream {
	found := &all[0]
	for i := range all {
		if st := &all[i]; st.expects(at, end-at.Offset) {
			found = st
			break
		} else if st.lastUse.Before(found.lastUse) {
			found = st
		}
	}
	if !found.expects(at, end-at.Offset) {
		*found = stream{}
	}
	// Reading the same bytes again is no progress.
	if at.Segment != found.next.Segment || end > found.next.Offset {
		found.next, found.reads, found.bytes = record.Location{Segment: at.Segment, Offset: end}, found.reads+1, found.bytes+end-at.Offset
	}
	found.lastUse = time.Now()
	return found
}

// fetchAhead notes a read. Failures are left for the reader to meet.
func (c *Cache) fetchAhead(at record.Location, end int64) {
	c.mu.Lock()
	st := c.streams.follow(at, end)
	due := st.reads >= sequentialReads && st.bytes-st.plannedAt >= BlockBytes/2
	if due {
		st.plannedAt = st.bytes
	}
	read := st.bytes
	c.mu.Unlock()
	if !due {
		return
	}
	window, run := c.window(read)
	window += end - at.Offset
	for range maxAheadObjects {
		object, err := c.Source.Locate(at.Segment)
		if err != nil || object.Segment == 0 || window <= 0 {
			return
		}
		if object.Segment != at.Segment {
			at = record.Location{Segment: object.Segment}
		}
		isAway := c.IsAway(object.Segment)
		c.mu.Lock()
		if st.planned = max(st.planned, object.Segment); isAway {
			c.launchRuns(object, at.Offset, min(at.Offset+window, object.Size), object.Size, run)
		}
		c.mu.Unlock()
		window -= object.Size - at.Offset
		at = record.Location{Segment: object.Segment + 1}
	}
}

// window returns the bytes to fetch ahead of a reader that has read so many, and the blocks of one request.
func (c *Cache) window(read int64) (bytes, run int64) {
	// What is fetched must not push out what was fetched just before.
	holds := c.MemoryBytes / 2
	if c.MayWrite() && c.HasSpace() {
		holds = max(holds, c.Room()/4)
	}
	bytes = min(aheadFactor*min(read, maxAheadBytes), maxAheadBytes, holds)
	return bytes, max(min(bytes/4, maxRunBytes, c.MemoryBytes/aheadRequests)/BlockBytes, 1)
}

// launchRuns fetches the missing runs of blocks that start in a range, and end by a limit.
func (c *Cache) launchRuns(object record.Object, from, to, limit, run int64) {
	for id := (blockID{object.Segment, from / BlockBytes}); id.number*BlockBytes < to; {
		count := c.missingFrom(id, min((id.number+run)*BlockBytes, limit))
		if count > 0 {
			c.launch(object, id.number, count, true)
		}
		id.number += max(count, 1)
	}
}
