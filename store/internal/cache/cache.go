// Package cache holds decoded extents, bounded in bytes.
//
// It is a segmented LRU. An extent starts on probation and is protected once it
// is wanted again, so one pass over much data evicts only what was read once.
package cache

import (
	"container/list"
	"errors"
	"sync"
	"time"

	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

const (
	// entryOverhead is charged on top of each buffer, so that tiny extents are bounded too.
	entryOverhead    = 320
	protectedPercent = 75
	// Hits this soon after loading are the same read, working through the extent.
	sameReadWindow = time.Second
)

var errLoadPanicked = errors.New("decoding the extent panicked")

// Use describes one access.
type Use struct {
	// Bytes is how much of the extent is wanted: 0 when loading ahead of a reader.
	Bytes int64
	// Scan says that the reader goes through much data once.
	Scan bool
}

// Stats counts accesses by readers. The first use of an extent that was loaded ahead is a miss.
type Stats struct {
	Hits, Misses    int64
	Bytes, Capacity int64
}

// Cache is safe for concurrent use.
type Cache struct {
	// mu is never held across a load.
	mu                   sync.Mutex
	entries              map[record.ExtentID]*Entry
	probation, protected list.List // most recent first
	protectedBytes       int64
	stats                Stats
}

// Entry is a decoded extent, valid until it is released.
type Entry struct {
	Data []byte

	id       record.ExtentID
	loaded   chan struct{}
	err      error
	users    int
	served   int64
	firstUse time.Time
	// place is nil once the entry is evicted.
	place       *list.Element
	isProtected bool
}

func (e *Entry) cost() int64 { return int64(cap(e.Data)) + entryOverhead }

func New(capacity int64) *Cache {
	return &Cache{entries: map[record.ExtentID]*Entry{}, stats: Stats{Capacity: capacity}}
}

func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

// Has reports whether an extent is loaded or being loaded.
func (c *Cache) Has(id record.ExtentID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[id] != nil
}

// Get returns an extent of length bytes. If it is absent, one of its concurrent readers calls load.
func (c *Cache) Get(id record.ExtentID, length int64, use Use, load func(into []byte) error) (*Entry, error) {
	entry, isNew := c.enter(id, nil, use)
	if entry == nil {
		// Allocating may be slow, so it is done unlocked.
		buffer := pool.Get(int(length))
		if entry, isNew = c.enter(id, buffer, use); !isNew {
			pool.Put(buffer)
		}
	}
	if isNew {
		c.fill(entry, load)
	}
	<-entry.loaded
	if entry.err != nil {
		c.Release(entry, use)
		return nil, entry.err
	}
	return entry, nil
}

// enter finds an entry, or makes one if it is given a buffer.
func (c *Cache) enter(id record.ExtentID, buffer []byte, use Use) (entry *Entry, isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry = c.entries[id]; entry == nil {
		if buffer == nil {
			return nil, false
		}
		entry, isNew = &Entry{Data: buffer, id: id, loaded: make(chan struct{})}, true
		c.makeRoom(entry.cost())
		c.entries[id], entry.place = entry, c.probation.PushFront(entry)
		c.stats.Bytes += entry.cost()
	}
	entry.users++
	if use.Bytes > 0 {
		c.count(entry, use)
	}
	return entry, isNew
}

func (c *Cache) count(entry *Entry, use Use) {
	if entry.served == 0 {
		c.stats.Misses++
		entry.firstUse = time.Now()
	} else {
		c.stats.Hits++
	}
	entry.served += use.Bytes
	switch {
	case entry.isProtected:
		c.protected.MoveToFront(entry.place)
	case !use.Scan && (entry.served > int64(len(entry.Data)) || time.Since(entry.firstUse) > sameReadWindow):
		c.protect(entry)
	default:
		c.probation.MoveToFront(entry.place)
	}
}

func (c *Cache) protect(entry *Entry) {
	c.unlink(entry)
	entry.place, entry.isProtected = c.protected.PushFront(entry), true
	c.protectedBytes += entry.cost()
	for c.protectedBytes > c.stats.Capacity*protectedPercent/100 {
		oldest := c.protected.Back().Value.(*Entry)
		c.unlink(oldest)
		oldest.place = c.probation.PushFront(oldest)
	}
}

func (c *Cache) unlink(entry *Entry) {
	if entry.isProtected {
		c.protected.Remove(entry.place)
		c.protectedBytes -= entry.cost()
	} else {
		c.probation.Remove(entry.place)
	}
	entry.place, entry.isProtected = nil, false
}

// makeRoom lets in even an extent larger than the cache, which would otherwise be decoded for every page.
func (c *Cache) makeRoom(cost int64) {
	for c.stats.Bytes+cost > c.stats.Capacity && len(c.entries) > 0 {
		oldest := c.probation.Back()
		if oldest == nil {
			oldest = c.protected.Back()
		}
		c.evict(oldest.Value.(*Entry))
	}
}

func (c *Cache) evict(entry *Entry) {
	if entry.place == nil {
		return
	}
	c.unlink(entry)
	delete(c.entries, entry.id)
	c.stats.Bytes -= entry.cost()
	if entry.users == 0 {
		pool.Put(entry.Data)
	}
}

func (c *Cache) fill(entry *Entry, load func([]byte) error) {
	entry.err = errLoadPanicked
	defer func() {
		if entry.err != nil {
			c.mu.Lock()
			c.evict(entry)
			c.mu.Unlock()
		}
		close(entry.loaded)
	}()
	entry.err = load(entry.Data)
}

// Release ends the use that Get began.
func (c *Cache) Release(entry *Entry, use Use) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if use.Scan && !entry.isProtected && entry.served >= int64(len(entry.Data)) {
		// The scan is through with it, and its buffer is still warm for the next one.
		c.evict(entry)
	}
	if entry.users--; entry.users == 0 && entry.place == nil {
		pool.Put(entry.Data)
	}
}

// CountMiss counts a read that went past the cache.
func (c *Cache) CountMiss() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Misses++
}
