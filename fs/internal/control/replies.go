package control

import (
	"bytes"
	"context"
	"sync"
	"time"
)

// maxUnsentBytes is how far a job may get ahead of its caller.
const maxUnsentBytes = 1 << 20

// replies holds what a job has said and its caller has yet to fetch.
type replies struct {
	// ctx is the job's.
	ctx context.Context
	// news and room each hold a token when there may be more of that.
	news, room chan struct{}

	mu     sync.Mutex
	unsent bytes.Buffer
	closed bool
}

func newReplies(ctx context.Context) *replies {
	return &replies{ctx: ctx, news: make(chan struct{}, 1), room: make(chan struct{}, 1)}
}

func signal(token chan struct{}) {
	select {
	case token <- struct{}{}:
	default:
	}
}

// Write takes data whole, once the caller has caught up.
func (r *replies) Write(data []byte) (int, error) {
	for {
		r.mu.Lock()
		if r.unsent.Len() < maxUnsentBytes {
			defer r.mu.Unlock()
			defer signal(r.news)
			return r.unsent.Write(data)
		}
		r.mu.Unlock()
		select {
		case <-r.room:
		case <-r.ctx.Done():
			return 0, r.ctx.Err()
		}
	}
}

func (r *replies) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	signal(r.news)
}

// next returns up to limit bytes, after waiting a while for some, and whether they are the last.
func (r *replies) next(limit int) (data []byte, last bool) {
	timeout := time.After(PollTime)
	for {
		r.mu.Lock()
		data = bytes.Clone(r.unsent.Next(limit))
		last = r.closed && r.unsent.Len() == 0
		r.mu.Unlock()
		if signal(r.room); last || len(data) > 0 {
			return data, last
		}
		select {
		case <-r.news:
		case <-timeout:
			return nil, false
		}
	}
}
