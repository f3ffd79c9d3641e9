package daemon

import (
	"log/slog"
	"regexp"
	"slices"
)

// namingAttrs hold users' text. Those who log one for a file log its inode beside it.
var namingAttrs = []string{"path", "snapshot", "policy"}

// quoted finds users' text in an error, which always quotes it.
var quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

func hide(text string) string { return quoted.ReplaceAllString(text, "(hidden)") }

// hiddenError leaves that text out.
type hiddenError struct{ cause error }

func (e hiddenError) Error() string { return hide(e.cause.Error()) }

func (e hiddenError) Unwrap() error { return e.cause }

// discreet returns a ReplaceAttr that keeps names out of the log whenever hides says so.
func discreet(hides func() bool) func([]string, slog.Attr) slog.Attr {
	return func(_ []string, attr slog.Attr) slog.Attr {
		if !hides() {
			return attr
		}
		if slices.Contains(namingAttrs, attr.Key) {
			return slog.Attr{}
		}
		// Damage is told by the names of DATA's own files.
		if err, isError := attr.Value.Any().(error); isError && attr.Key != "damage" {
			attr.Value = slog.StringValue(hide(err.Error()))
		}
		return attr
	}
}
