package pace

import (
	"context"
	"time"
)

// quietWait is how long a wait is not worth a word, nor worth giving up.
const quietWait = 500 * time.Millisecond

type listenerKey struct{}

// OnWait returns a context under which work that is held up says what it waits for, such as "a clone to end".
func OnWait(ctx context.Context, listen func(what string)) context.Context {
	return context.WithValue(ctx, listenerKey{}, listen)
}

// NoteWait tells the listener that OnWait has given ctx, if there is one.
func NoteWait(ctx context.Context, what string) {
	if listen, ok := ctx.Value(listenerKey{}).(func(string)); ok {
		listen(what)
	}
}

// Await returns once lock has. If that takes a while, it says what it waits for, and gives up when ctx ends.
// The wait for a lock cannot be ended, only left behind, so unlock then follows in the background.
func Await(ctx context.Context, what string, lock, unlock func()) error {
	locked, left := make(chan struct{}), make(chan struct{})
	defer close(left)
	go func() {
		lock()
		select {
		case locked <- struct{}{}:
		case <-left:
			unlock()
		}
	}()
	select {
	case <-locked:
		return nil
	case <-time.After(quietWait):
	}
	if ctx.Err() == nil {
		NoteWait(ctx, what)
	}
	select {
	case <-locked:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
