package text

import (
	"testing"
	"time"
)

func TestParseDuration(t *testing.T) {
	for typed, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "5 Min": 5 * time.Minute, "1.5h": 90 * time.Minute, "1d12h": 36 * time.Hour, "2 days": 48 * time.Hour, "500ms": time.Second / 2,
		"": 0, "60": 0, "0s": 0, "-1s": 0, "1,5h": 0, "1.2.3s": 0, "d": 0, "1w": 0, "999999d": 0,
	} {
		if got, err := ParseDuration("lag", typed); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: got %v, %v", typed, got, err)
		}
	}
}

func FuzzParseDuration(f *testing.F) {
	f.Add("1d2h3m4s")
	f.Add("60 minutes")
	f.Fuzz(func(t *testing.T, typed string) {
		got, err := ParseDuration("lag", typed)
		if err != nil || got < time.Second || got > longestDuration {
			return
		}
		if again, err := ParseDuration("lag", Span(got)); err != nil || again != got.Round(time.Second) {
			t.Errorf("%v is shown as %s, which reads as %v, %v", got, Span(got), again, err)
		}
	})
}
