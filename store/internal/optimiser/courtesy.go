package optimiser

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"bczfs/store/internal/catalog"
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
	stage     catalog.Stage
	runnable  func() int
	seenUses  uint64
	turnEnds  time.Time
}

func (c *courteous) Err() error {
	for c.stage == catalog.FinalStage && c.optimiser.lanes[catalog.QuickStage].running.Load() && c.Context.Err() == nil {
		time.Sleep(courtesyStep)
	}
	if c.optimiser.uses.Load() == c.seenUses || time.Now().Before(c.turnEnds) {
		return c.Context.Err()
	}
	if !c.isInTheWay() {
		c.seenUses = c.optimiser.uses.Load()
		return c.Context.Err()
	}
	for waited := time.Duration(0); c.Context.Err() == nil; waited += courtesyStep {
		uses := c.optimiser.uses.Load()
		if uses == c.seenUses || waited > 0 && !c.isInTheWay() {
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

// isInTheWay reports whether the worker would take a core from users. The last pass leaves them two, for a program
// and the thread that serves it. The quick pass has to keep up with them, and gives way only if there is none to spare.
func (c *courteous) isInTheWay() bool {
	if c.optimiser.lanes[c.stage].pressed.Load() {
		return false
	}
	runnable := c.runnable()
	if c.stage == catalog.FinalStage {
		runnable += 2
	}
	return runnable > runtime.NumCPU()
}

// runnableThreads counts those of the whole machine. If it cannot, it takes the machine for busy.
func runnableThreads() (runnable int) {
	var load string
	text, _ := os.ReadFile("/proc/loadavg")
	if _, err := fmt.Sscanf(string(text), "%s %s %s %d/", &load, &load, &load, &runnable); err != nil {
		return runtime.NumCPU() + 1
	}
	return runnable
}
