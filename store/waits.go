package store

import (
	"context"

	"bczfs/store/internal/pace"
)

// OnWait returns a context under which a clone or a change to the snapshots says what it waits for, such as "a clone to end".
func OnWait(ctx context.Context, listen func(what string)) context.Context {
	return pace.OnWait(ctx, listen)
}

// NoteWait passes that on to the listener of another context.
func NoteWait(ctx context.Context, what string) { pace.NoteWait(ctx, what) }
