package daemon

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

func TestDiscreetLogHasInodesAndNoNames(t *testing.T) {
	for hides, want := range map[bool]int{true: 0, false: 5} {
		var log strings.Builder
		handler := slog.NewTextHandler(&log, &slog.HandlerOptions{ReplaceAttr: discreet(func() bool { return hides })})
		slog.New(handler).Warn("trouble", "inode", 7, "path", "/secret", "snapshot", "secret", "error", fmt.Errorf("%q and %q are lost", "a \"secret\\", "secret\nsecret"))
		if got := log.String(); strings.Count(got, "secret") != want || !strings.Contains(got, "inode=7") || !strings.Contains(got, "are lost") {
			t.Errorf("it logs %s", got)
		}
	}
}
