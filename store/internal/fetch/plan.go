package fetch

import "bczfs/store/internal/record"

// Plan is the blocks that a reader is known to need next, in order. It finds what the addresses
// of its reads cannot foretell: a file that the collector, sharing or other writers have scattered.
type Plan struct {
	cache *Cache
	// left is the bytes that may yet be added, and run the blocks of one request.
	left, run int64
	added     map[blockID]bool
	stretches []stretch
}

// stretch is count blocks in a row.
type stretch struct {
	first blockID
	count int64
}

// NewPlan is for a reader that has read so many bytes in a row.
func (c *Cache) NewPlan(read int64) *Plan {
	window, run := c.window(read)
	return &Plan{cache: c, left: window, run: run, added: map[blockID]bool{}}
}

// Add reports whether there is room for more. It takes no lock.
func (p *Plan) Add(at record.Location, length int64) (more bool) {
	for id := (blockID{at.Segment, at.Offset / BlockBytes}); id.number*BlockBytes < at.Offset+length && p.left > 0; id.number++ {
		if p.added[id] {
			continue
		}
		p.added[id], p.left = true, p.left-BlockBytes
		if n := len(p.stretches) - 1; n >= 0 && p.stretches[n].first == (blockID{id.segment, id.number - p.stretches[n].count}) {
			p.stretches[n].count++
		} else {
			p.stretches = append(p.stretches, stretch{id, 1})
		}
	}
	return p.left > 0
}

// Fetch starts on what is missing. Failures are left for the reader to meet.
func (p *Plan) Fetch() {
	c := p.cache
	for _, s := range p.stretches {
		at, length := record.Location{Segment: s.first.segment, Offset: s.first.number * BlockBytes}, s.count*BlockBytes
		if !c.IsAway(at.Segment) || c.Has(at, length) {
			continue
		}
		if object, err := c.Source.Locate(at.Segment); err == nil && object.Segment == at.Segment {
			end := min(at.Offset+length, object.Size)
			c.mu.Lock()
			c.launchRuns(object, at.Offset, end, end, p.run)
			c.mu.Unlock()
		}
	}
}
