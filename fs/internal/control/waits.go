package control

import (
	"context"

	"bczfs/store"
)

// tellWaits has a job say what holds it up. It must tell nothing else meanwhile.
func tellWaits(ctx context.Context, tell func(Reply) error) context.Context {
	var last string
	return store.OnWait(ctx, func(what string) {
		if what != last {
			last = what
			_ = tell(Reply{Waiting: what}) // It fails only once ctx has ended, which the job sees too.
		}
	})
}

// HearWaits passes those replies to the listener that store.OnWait has given ctx, and all others to hear.
func HearWaits(ctx context.Context, hear func(Reply) error) func(Reply) error {
	return func(answer Reply) error {
		if answer.Waiting == "" {
			return hear(answer)
		}
		store.NoteWait(ctx, answer.Waiting)
		return nil
	}
}
