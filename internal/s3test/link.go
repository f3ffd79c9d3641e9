package s3test

import (
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	packetBytes = 64 << 10
	// slack is the idle time that a link may make up for, since a sleeper wakes late.
	slack = 3 * time.Millisecond
)

// link is one direction of a line that all of a proxy's connections share.
type link struct {
	mu   sync.Mutex
	rate int64
	free time.Time
}

func (l *link) setRate(bytesPerSecond int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rate = bytesPerSecond
}

// carry returns when n more bytes will have passed.
func (l *link) carry(n int) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rate == 0 {
		return time.Time{}
	}
	if earliest := time.Now().Add(-slack); l.free.Before(earliest) {
		l.free = earliest
	}
	l.free = l.free.Add(time.Duration(n) * time.Second / time.Duration(l.rate))
	return l.free
}

// body is read at its link's rate.
type body struct {
	io.Reader
	link    *link
	passed  *atomic.Int64
	corrupt bool
}

func (b *body) Read(into []byte) (int, error) {
	n, err := b.Reader.Read(into[:min(len(into), packetBytes)])
	if n > 0 && b.corrupt {
		into[n/2] ^= 1
		b.corrupt = false
	}
	time.Sleep(time.Until(b.link.carry(n)))
	b.passed.Add(int64(n))
	return n, err
}
