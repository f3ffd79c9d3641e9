package control

import (
	"bytes"
	"context"
	"slices"
	"time"
)

// maxUnsentParts is how far a job may get ahead of its caller.
const maxUnsentParts = 128

// replies holds what a job has said and its caller has yet to fetch, in parts that each fit a packet.
type replies struct {
	// ctx is the job's.
	ctx   context.Context
	parts chan []byte
	// fetched has an element if a part has been fetched since awaitRoom last looked.
	fetched chan struct{}
}

func newReplies(ctx context.Context) *replies {
	return &replies{ctx, make(chan []byte, maxUnsentParts), make(chan struct{}, 1)}
}

// Write waits only for a caller that is behind. A job that has been ended can still say so.
func (r *replies) Write(data []byte) (int, error) {
	for part := range slices.Chunk(bytes.Clone(data), payloadBytes) {
		if len(r.parts) < cap(r.parts) {
			r.parts <- part
			continue
		}
		select {
		case r.parts <- part:
		case <-r.ctx.Done():
			return 0, r.ctx.Err()
		}
	}
	return len(data), nil
}

// awaitRoom returns once a short reply would not wait. Unlike a Write, it can be given up without ending the replies.
func (r *replies) awaitRoom(ctx context.Context) error {
	for len(r.parts) > maxUnsentParts/2 {
		select {
		case <-r.fetched:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// next waits a while for a part, and reports whether there will be no more.
func (r *replies) next() (part []byte, last bool) {
	select {
	case part, open := <-r.parts:
		select {
		case r.fetched <- struct{}{}:
		default:
		}
		return part, !open
	case <-time.After(PollTime):
		return nil, false
	}
}
