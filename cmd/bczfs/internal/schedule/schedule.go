// Package schedule reads and writes a schedule of snapshots as text.
package schedule

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"bczfs/store"
)

const (
	off  = "off"
	cure = "give counts such as hourly=24,daily=7,weekly=4,monthly=12, or off"
)

var names = []string{"hourly", "daily", "weekly", "monthly"}

func counts(s *store.Schedule) []*int { return []*int{&s.Hourly, &s.Daily, &s.Weekly, &s.Monthly} }

// Parse takes what String returns, in any order and case, and with spaces around its parts.
func Parse(text string) (parsed store.Schedule, err error) {
	if text = strings.ToLower(strings.TrimSpace(text)); text == off {
		return parsed, nil
	}
	given, total := make([]bool, len(names)), 0
	for part := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(part, "=")
		i := slices.Index(names, strings.TrimSpace(name))
		count, err := strconv.ParseUint(strings.TrimSpace(number), 10, 31)
		switch total += int(count); {
		case i < 0:
			return store.Schedule{}, fmt.Errorf("%.40q is no period; %s", strings.TrimSpace(name), cure)
		case given[i]:
			return store.Schedule{}, fmt.Errorf("%s is given twice; give it once", names[i])
		case total > store.MaxScheduled:
			return store.Schedule{}, fmt.Errorf("the schedule keeps too many snapshots; keep %d in all at most", store.MaxScheduled)
		case err != nil:
			return store.Schedule{}, fmt.Errorf("%s has no whole number; %s", names[i], cure)
		}
		given[i], *counts(&parsed)[i] = true, int(count)
	}
	return parsed, nil
}

func String(s store.Schedule) string {
	var parts []string
	for i, count := range counts(&s) {
		if *count > 0 {
			parts = append(parts, fmt.Sprint(names[i], "=", *count))
		}
	}
	if parts == nil {
		return off
	}
	return strings.Join(parts, ",")
}
