// Package text formats values for a terminal, and reads those typed at one.
package text

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Name returns a name as it is, or quoted if any of it would not show as itself.
func Name(name string) string {
	if quoted := strconv.Quote(name); quoted[1:len(quoted)-1] != name || strings.Trim(name, " ") != name {
		return quoted
	}
	return name
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// Word returns a name as a shell must be given it.
func Word(name string) string {
	switch {
	case plainWord.MatchString(name):
		return name
	case utf8.ValidString(name) && !strings.ContainsFunc(name, func(r rune) bool { return !strconv.IsPrint(r) }):
		return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
	}
	var out strings.Builder
	for _, b := range []byte(name) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			fmt.Fprintf(&out, `\%03o`, b)
		} else {
			out.WriteByte(b)
		}
	}
	return "$'" + out.String() + "'"
}

// Message escapes what a terminal would act on, and indents later lines so that none can pass for a new message.
func Message(message string) string {
	var out strings.Builder
	for message = strings.TrimSpace(message); message != ""; {
		r, size := utf8.DecodeRuneInString(message)
		switch {
		case r == '\n':
			out.WriteString("\n  ")
		case r == '\t' || strconv.IsPrint(r) && r != utf8.RuneError:
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.Quote(message[:size]), `"`))
		}
		message = message[size:]
	}
	return out.String()
}

// Bytes is at most eight characters wide.
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Count returns a number with its noun, as in "1,024 files".
func Count(n int64, singular, plural string) string {
	if n == 1 {
		return "1 " + singular
	}
	return humanize.Comma(n) + " " + plural
}

// Duration keeps two or three digits, and returns "-" for none.
func Duration(ns int64) string {
	if ns <= 0 {
		return "-"
	}
	unit, name := time.Nanosecond, "ns"
	for _, larger := range []struct {
		from, unit time.Duration
		name       string
	}{
		{time.Microsecond, time.Microsecond, "us"}, {time.Millisecond, time.Millisecond, "ms"},
		{time.Second, time.Second, "s"}, {2 * time.Minute, time.Minute, "min"}, {2 * time.Hour, time.Hour, "h"},
	} {
		if time.Duration(ns) >= larger.from {
			unit, name = larger.unit, larger.name
		}
	}
	return digits(float64(ns)/float64(unit)) + " " + name
}

func digits(v float64) string {
	switch {
	case v >= 99.95:
		return fmt.Sprintf("%.0f", v)
	case v >= 9.995:
		return fmt.Sprintf("%.1f", v)
	}
	return fmt.Sprintf("%.2f", v)
}

// Ratio returns how many times smaller stored is than logical.
func Ratio(logical, stored int64) string {
	if stored <= 0 {
		return "-"
	}
	if ratio := float64(logical) / float64(stored); ratio < 9999 {
		return digits(ratio) + "x"
	}
	return ">9999x"
}

// Speed returns bytes per second, or "-" if no time was taken.
func Speed(bytes, ns int64) string {
	if ns <= 0 {
		return "-"
	}
	return humanize.Bytes(uint64(float64(bytes)/float64(ns)*1e9)) + "/s"
}
