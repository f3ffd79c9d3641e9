package source

import (
	"hash/maphash"
	"sync"

	"bczfs/internal/parcel"
	"bczfs/store"
)

// An archive can have a name several times, and only the last counts. So an earlier member that differs from what is there is no fault.

// conflicts holds such news back until the archive has ended. It is safe for concurrent use.
type conflicts struct {
	mu   sync.Mutex
	held []store.ImportNews
	// last has, by its hash, each path that may have been there already.
	last map[uint64]lastEntry
}

type lastEntry struct {
	number int64
	digest uint64
}

var pathSeed = maphash.MakeSeed()

func (c *conflicts) noteSent(e *parcel.Entry, digest uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last == nil {
		c.last = map[uint64]lastEntry{}
	}
	c.last[maphash.String(pathSeed, e.Path)] = lastEntry{e.Number, digest}
}

// digestOf lets the store know a link that an earlier import has made to a file whose own name has since got a later member.
func (c *conflicts) digestOf(path string) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last[maphash.String(pathSeed, path)].digest
}

// HearStore passes the store's news on to Hear, or leaves that to Conclude.
func (s *Source) HearStore(news store.ImportNews) {
	if news.Conflict == 0 || s.IsDir() {
		s.Hear(news)
		return
	}
	c := &s.conflicts
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = append(c.held, news)
}

// Conclude follows the import, however that has ended.
func (s *Source) Conclude() {
	c := &s.conflicts
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, news := range c.held {
		if c.last[maphash.String(pathSeed, news.Path)].number <= news.Conflict {
			s.Hear(news)
		}
	}
}
