package text

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
)

// ParseBytes reads a size as people type it. what names it in the error.
func ParseBytes(what, size string) (uint64, error) {
	if strings.Contains(size, ",") {
		return 0, fmt.Errorf("the comma in %s %q is ambiguous; write decimals with a point (1.5GiB) and thousands with nothing", what, size)
	}
	bytes, err := humanize.ParseBytes(strings.TrimSpace(size))
	if err != nil || bytes == 0 {
		return 0, fmt.Errorf("%s %q is not a size; give a number above 0 with its unit, as in 512MiB", what, size)
	}
	return bytes, nil
}
