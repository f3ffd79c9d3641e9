package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

var (
	errStopped        = errors.New("a remount has stopped")
	errScrubStopped   = fmt.Errorf("%w the scrub; the next one on the writable store goes on from there", errStopped)
	errCommandStopped = fmt.Errorf("%w the command; run it again once the mount is writable", errStopped)
)

// jobs are those of one kind that users have asked for.
type jobs struct {
	mu sync.Mutex
	// running has how to stop each, by a channel that is closed once it has ended.
	running map[chan struct{}]context.CancelCauseFunc
}

// run returns the cause of any stop that makes work fail.
func (all *jobs) run(ctx context.Context, work func(context.Context) error) error {
	ctx, stop := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	all.mu.Lock()
	if all.running == nil {
		all.running = map[chan struct{}]context.CancelCauseFunc{}
	}
	all.running[ended] = stop
	all.mu.Unlock()
	defer func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		stop(nil)
		delete(all.running, ended)
		close(ended)
	}()
	err := work(ctx)
	if cause := context.Cause(ctx); err != nil && errors.Is(cause, errStopped) {
		return cause
	}
	return err
}

func (all *jobs) count() int {
	all.mu.Lock()
	defer all.mu.Unlock()
	return len(all.running)
}

// stop does not wait. It returns channels that are closed as those that run end.
func (all *jobs) stop(cause error) (ends []chan struct{}) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for ended, stop := range all.running {
		stop(cause)
		ends = append(ends, ended)
	}
	return ends
}
