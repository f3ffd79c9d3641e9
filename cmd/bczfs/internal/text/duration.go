package text

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

var (
	durationForm = regexp.MustCompile(`^(?:([0-9.]+)d)?([0-9.][0-9.hms]*[hms])?$`)
	// Longer words come first, since the first that fits is taken.
	timeUnits = strings.NewReplacer(" ", "", "seconds", "s", "second", "s", "secs", "s", "sec", "s",
		"minutes", "m", "minute", "m", "mins", "m", "min", "m", "hours", "h", "hour", "h", "days", "d", "day", "d")
)

const longestDuration = 100 * 365 * 24 * time.Hour

// ParseDuration reads a time as people type it, such as 90s, 5 min or 1d12h. what names it in the error.
func ParseDuration(what, typed string) (time.Duration, error) {
	if parts := durationForm.FindStringSubmatch(timeUnits.Replace(strings.ToLower(typed))); parts != nil {
		days, daysErr := time.ParseDuration("0" + parts[1] + "h")
		rest, restErr := time.ParseDuration("0" + parts[2])
		if daysErr == nil && restErr == nil && days <= longestDuration/24 && rest <= longestDuration && 24*days+rest > 0 {
			return 24*days + rest, nil
		}
	}
	return 0, fmt.Errorf("%s %q is not a time; give a number above 0 with its unit, as in 90s, 5m, 1.5h or 7d", what, typed)
}

// Span gives a time to the second, as an option would take it.
func Span(d time.Duration) string {
	span := max(d, 0).Round(time.Second).String()
	if strings.HasSuffix(span, "m0s") {
		span = strings.TrimSuffix(span, "0s")
	}
	if strings.HasSuffix(span, "h0m") {
		span = strings.TrimSuffix(span, "0m")
	}
	return span
}
