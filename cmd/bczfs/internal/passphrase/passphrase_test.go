package passphrase

import (
	"bytes"
	"strings"
	"testing"
)

func TestFileGivesWhatTypingWould(t *testing.T) {
	for _, saved := range []string{"a b", "a b\n", "a b\r\n", "a b\r", "a b\n\n", "\xef\xbb\xbfa b\r\n", "\xff\xfea\x00 \x00b\x00\r\x00\n\x00"} {
		if got, err := parse(strings.NewReader(saved)); err != nil || string(got) != "a b" {
			t.Errorf("%q gives %q and %v", saved, got, err)
		}
	}
	for _, saved := range []string{" a ", "a\nb", "\x80\x00\xff"} {
		if got, err := parse(strings.NewReader(saved)); err != nil || string(got) != saved {
			t.Errorf("%q gives %q and %v", saved, got, err)
		}
	}
	for _, saved := range []string{"", "\r\n", "\xef\xbb\xbf", strings.Repeat("a", maxFileBytes+1)} {
		if _, err := parse(strings.NewReader(saved)); err == nil {
			t.Errorf("%.10q is taken", saved)
		}
	}
}

func FuzzPassfile(f *testing.F) {
	f.Add([]byte("\xef\xbb\xbfword\r\n"))
	f.Fuzz(func(t *testing.T, saved []byte) {
		if got, err := parse(bytes.NewReader(saved)); err == nil && (len(got) == 0 || got[len(got)-1] == '\n') {
			t.Errorf("%q gives %q", saved, got)
		}
	})
}
