package policies

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"bczfs/bicrit"
)

const (
	minExtentSize = 4 << 10
	minSpeed      = 1e6
	maxSpeed      = 1e15
	maxFileTime   = 24 * time.Hour
)

var quantity = regexp.MustCompile(`^(\d{1,18}(?:\.\d{0,18})?|\.\d{1,18})[\s\p{Zs}]*([^\d\s.]*)$`)

var boundParsers = map[boundKind]func(string) (float64, error){
	levelBound: parseLevel,
	speedBound: parseSpeed,
	timeBound:  parseTime,
	sizeBound:  parsePercentage,
}

// splitQuantity separates a plain decimal number from its unit. It returns NaN, which fails every range check, for other text.
func splitQuantity(text string) (number float64, unit string) {
	match := quantity.FindStringSubmatch(text)
	if match == nil {
		return math.NaN(), ""
	}
	number, _ = strconv.ParseFloat(match[1], 64)
	return number, match[2]
}

func parseLevel(text string) (float64, error) {
	if level, unit := splitQuantity(text); unit == "" && level <= 1 {
		return level, nil
	}
	return 0, fmt.Errorf("level is %q; give a number from 0 (fastest) to 1 (smallest), as in level=0.4", text)
}

func parseSpeed(text string) (float64, error) {
	number, unit := splitQuantity(text)
	unit, perSecond := strings.CutSuffix(unit, "/s")
	scale, err := humanize.ParseBytes("1" + unit)
	if speed := math.Round(number * float64(scale)); err == nil && perSecond && speed >= minSpeed && speed <= maxSpeed {
		return speed, nil
	}
	return 0, fmt.Errorf("speed is %q; give bytes per second from 1MB/s to 1000TB/s, as in speed=2GB/s or speed=800MiB/s", text)
}

func parseTime(text string) (float64, error) {
	if _, unit := splitQuantity(text); unit != "" {
		text = strings.Join(strings.Fields(text), "")
	}
	if limit, err := time.ParseDuration(text); err == nil && limit >= time.Microsecond && limit <= maxFileTime {
		return float64(limit), nil
	}
	return 0, fmt.Errorf("time is %q; give a time from 1us to 24h with its unit, as in time=5ms", text)
}

func parsePercentage(text string) (float64, error) {
	if percent, unit := splitQuantity(text); unit == "%" && percent > 0 && percent <= 100 {
		return percent, nil
	}
	return 0, fmt.Errorf("size is %q; give a percentage above 0 and up to 100 with its sign, as in size=40%%", text)
}

// parseExtentSize reads K, KB and KiB alike, since only a power of two can be meant.
func parseExtentSize(text string) (int, error) {
	number, unit := splitQuantity(text)
	scales := map[string]float64{"": 1, "b": 1, "k": 1 << 10, "kb": 1 << 10, "kib": 1 << 10, "m": 1 << 20, "mb": 1 << 20, "mib": 1 << 20}
	size := number * scales[unit]
	if mantissa, _ := math.Frexp(size); mantissa == 0.5 && size >= minExtentSize && size <= bicrit.MaxBlockSize {
		return int(size), nil
	}
	return 0, fmt.Errorf("extent is %q; give a power of two from %s to %s, as in extent=1MiB",
		text, formatBytes(minExtentSize), formatBytes(bicrit.MaxBlockSize))
}

func (b bound) format() string {
	switch b.kind {
	case speedBound:
		return formatBytes(int64(b.value)) + "/s"
	case timeBound:
		return strings.Replace(time.Duration(b.value).String(), "µ", "u", 1)
	case sizeBound:
		return strconv.FormatFloat(b.value, 'f', -1, 64) + "%"
	default:
		return strconv.FormatFloat(b.value, 'f', -1, 64)
	}
}

// formatBytes uses the largest unit that keeps n exact.
func formatBytes(n int64) string {
	units := []struct {
		name string
		size int64
	}{{"GiB", 1 << 30}, {"GB", 1e9}, {"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"kB", 1e3}}
	for _, unit := range units {
		if n%unit.size == 0 {
			return strconv.FormatInt(n/unit.size, 10) + unit.name
		}
	}
	return strconv.FormatInt(n, 10) + "B"
}
