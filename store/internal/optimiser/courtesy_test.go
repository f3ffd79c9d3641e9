package optimiser

import (
	"context"
	"errors"
	"runtime"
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
	polite := &courteous{Context: ctx, optimiser: o, runnable: runnableThreads}
	if err := polite.Err(); err != nil || polite.seenUses == 0 {
		t.Errorf("got %v after seeing %d uses", err, polite.seenUses)
	}
	if cancel(); !errors.Is(polite.Err(), context.Canceled) {
		t.Error("it hides a cancellation")
	}
}

func TestOnlyAPressedLaneTakesABusyCore(t *testing.T) {
	o := &Optimiser{}
	polite := &courteous{Context: t.Context(), optimiser: o, runnable: func() int { return runtime.NumCPU() + 1 }}
	for _, pressed := range []bool{false, true} {
		if o.lanes[polite.stage].pressed.Store(pressed); polite.isInTheWay() == pressed {
			t.Errorf("pressed is %v, and so is standing aside", pressed)
		}
	}
}
