package optimiser

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"time"
)

// Idle priority holds only within the daemon's own session or cgroup: against a program
// in another, the kernel gives an idle thread half a core. So background workers also
// stand aside while the store is in use and the cores are busy, though not for good.
const (
	courtesyStep = 10 * time.Millisecond
	maxCourtesy  = 500 * time.Millisecond
	minTurn      = 40 * time.Millisecond
)

// NoteUse tells the optimiser that a user is reading or writing.
func (o *Optimiser) NoteUse() { o.uses.Add(1) }

// courteous waits in Err, which the encoder calls between its steps. It is for one goroutine.
type courteous struct {
	context.Context
	optimiser *Optimiser
	seenUses  uint64
	turnEnds  time.Time
}

func (c *courteous) Err() error {
	if c.optimiser.uses.Load() == c.seenUses || time.Now().Before(c.turnEnds) {
		return c.Context.Err()
	}
	if !coresAreBusy() {
		c.seenUses = c.optimiser.uses.Load()
		return c.Context.Err()
	}
	for waited := time.Duration(0); c.Context.Err() == nil; waited += courtesyStep {
		uses := c.optimiser.uses.Load()
		if uses == c.seenUses {
			break
		}
		if c.seenUses = uses; waited >= maxCourtesy {
			c.turnEnds = time.Now().Add(minTurn)
			break
		}
		time.Sleep(courtesyStep)
	}
	return c.Context.Err()
}

// coresAreBusy reports whether a user and the thread that serves them would find no two cores free.
func coresAreBusy() bool {
	var load string
	var runnable int
	text, _ := os.ReadFile("/proc/loadavg")
	_, err := fmt.Sscanf(string(text), "%s %s %s %d/", &load, &load, &load, &runnable)
	return err != nil || runnable+2 > runtime.NumCPU()
}
