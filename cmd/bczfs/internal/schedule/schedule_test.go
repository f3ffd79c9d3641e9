package schedule

import (
	"strings"
	"testing"

	"bczfs/store"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]store.Schedule{
		"off": {}, " OFF\n": {}, "daily=0": {}, "hourly=24,daily=7": {Hourly: 24, Daily: 7}, "Monthly = 012, weekly=4": {Weekly: 4, Monthly: 12},
	} {
		if got, err := Parse(text); err != nil || got != want {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
	for text, cause := range map[string]string{
		"": "no period", "yearly=1": "no period", "daily=7,": "no period", "off,daily=1": "no period", "daily=1,daily=1": "twice",
		"daily": "whole number", "daily=-1": "whole number", "daily=1.5": "whole number", "hourly=1 daily=2": "whole number",
		"hourly=3000,daily=3000": "too many", "daily=99999999999999999999": "too many",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gives %v, want %q", text, err, cause)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("hourly=24, daily=7")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := Parse(text)
		if second, again := Parse(String(first)); err == nil && (again != nil || second != first) {
			t.Fatalf("%+v is read back as %+v, %v", first, second, again)
		}
	})
}
