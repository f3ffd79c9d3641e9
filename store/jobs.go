package store

import (
	"context"
	"errors"
	"maps"
	"sync"
)

var errScrubStopped = errors.New("a remount has stopped the scrub; the next one on the writable store goes on from there")

// scrubs are those that users have asked for.
type scrubs struct {
	mu sync.Mutex
	// running has how to stop each, by a channel that is closed once it has ended.
	running map[chan struct{}]context.CancelCauseFunc
}

func (all *scrubs) join(ctx context.Context) (_ context.Context, leave func()) {
	ctx, stop := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.running == nil {
		all.running = map[chan struct{}]context.CancelCauseFunc{}
	}
	all.running[ended] = stop
	return ctx, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		stop(nil)
		delete(all.running, ended)
		close(ended)
	}
}

func (all *scrubs) count() int {
	all.mu.Lock()
	defer all.mu.Unlock()
	return len(all.running)
}

// stop returns once those that run have ended.
func (all *scrubs) stop() {
	all.mu.Lock()
	running := maps.Clone(all.running)
	all.mu.Unlock()
	for _, stop := range running {
		stop(errScrubStopped)
	}
	for ended := range running {
		<-ended
	}
}
