package optimiser

import (
	"context"
	"errors"
	"testing"
)

func TestCourtesyEndsUnderConstantUse(t *testing.T) {
	o := &Optimiser{}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		for ctx.Err() == nil {
			o.NoteUse()
		}
	}()
	o.NoteUse()
	polite := &courteous{Context: ctx, optimiser: o}
	if err := polite.Err(); err != nil || polite.seenUses == 0 {
		t.Errorf("got %v after seeing %d uses", err, polite.seenUses)
	}
	if cancel(); !errors.Is(polite.Err(), context.Canceled) {
		t.Error("it hides a cancellation")
	}
}
