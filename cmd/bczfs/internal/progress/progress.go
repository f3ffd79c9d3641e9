// Package progress draws a progress bar, on a terminal only.
package progress

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"bczfs/cmd/bczfs/internal/text"
)

const (
	barCells = 24
	// Interval is how often a bar is worth redrawing.
	Interval = 250 * time.Millisecond
)

// Bar shows bytes done on stderr. It is for one goroutine at a time.
type Bar struct {
	label          string
	visible        bool
	started, drawn time.Time
}

func New(label string) *Bar {
	return &Bar{label: label, visible: term.IsTerminal(int(os.Stderr.Fd())), started: time.Now()}
}

// Visible reports whether Set draws anything.
func (b *Bar) Visible() bool { return b.visible }

// Count is Set for work whose total is not known.
func (b *Bar) Count(done int64) {
	if b.visible && time.Since(b.drawn) >= Interval/2 {
		b.drawn = time.Now()
		fmt.Fprintf(os.Stderr, "\r%s %s\x1b[K", b.label, text.Bytes(done))
	}
}

// Set redraws the bar, unless it has just been drawn.
func (b *Bar) Set(done, total int64) {
	if !b.visible || total <= 0 || time.Since(b.drawn) < Interval/2 {
		return
	}
	b.drawn = time.Now()
	fraction := float64(min(max(done, 0), total)) / float64(total)
	cells := int(fraction * barCells)
	line := fmt.Sprintf("%s [%s%s] %3.0f%% of %s", b.label, strings.Repeat("#", cells), strings.Repeat("-", barCells-cells), 100*fraction, text.Bytes(total))
	if elapsed := time.Since(b.started); fraction > 0 && fraction < 1 && elapsed > time.Second {
		line += fmt.Sprintf(", %v left", time.Duration(float64(elapsed)*(1/fraction-1)).Round(time.Second))
	}
	// A line that wraps cannot be drawn over.
	if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && width > 0 {
		line = line[:min(len(line), width-1)]
	}
	fmt.Fprintf(os.Stderr, "\r%s\x1b[K", line)
}

// Clear removes the bar.
func (b *Bar) Clear() {
	if !b.drawn.IsZero() {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}
