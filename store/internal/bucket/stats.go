package bucket

import (
	"net/http"
	"sync"
	"time"
)

// Stats count what a Client has done. Each try is a request.
type Stats struct {
	Gets, Puts, Lists, Deletes int64
	// Failures are the tries that brought no answer about an object.
	Failures                 int64
	BytesSent, BytesReceived int64

	LastError   string
	LastErrorAt time.Time
	// FailingSince is zero if the latest try was answered.
	FailingSince time.Time
}

// Requests returns the number of all kinds.
func (s Stats) Requests() int64 { return s.Gets + s.Puts + s.Lists + s.Deletes }

type counters struct {
	mu sync.Mutex
	Stats
}

func (c *counters) read() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.Stats
}

func (c *counters) add(counter *int64, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*counter += int64(n)
}

func (c *counters) request(r *http.Request) {
	switch {
	case r.Method == http.MethodPut:
		c.add(&c.Puts, 1)
	case r.Method == http.MethodPost, r.Method == http.MethodDelete:
		c.add(&c.Deletes, 1)
	case r.URL.Query().Has("list-type"):
		c.add(&c.Lists, 1)
	default:
		c.add(&c.Gets, 1)
	}
}

func (c *counters) answered() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.FailingSince = time.Time{}
}

func (c *counters) failed(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Failures++
	c.LastError, c.LastErrorAt = err.Error(), time.Now()
	if c.FailingSince.IsZero() {
		c.FailingSince = c.LastErrorAt
	}
}
