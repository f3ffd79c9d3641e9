package text

import (
	"os/exec"
	"strings"
	"testing"
)

func TestFormats(t *testing.T) {
	for got, want := range map[string]string{
		Name("Büro 2"):                      "Büro 2",
		Name("a\x1b[2J\xff\u202e"):          `"a\x1b[2J\xff\u202e"`,
		Name("a "):                          `"a "`,
		Name(`"quoted"`):                    `"\"quoted\""`,
		Message("open a\rb\x9b\nbczfs: ok"): `open a\rb\x9b` + "\n  bczfs: ok",
		Duration(0):                         "-",
		Duration(1234):                      "1.23 us",
		Duration(99_960_000):                "100 ms",
		Duration(150e9):                     "2.50 min",
		Ratio(1000, 30):                     "33.3x",
		Ratio(1<<50, 1):                     ">9999x",
		Speed(3000, 1000):                   "3.0 GB/s",
		Count(1024, "file", "files"):        "1,024 files",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestLongLabelGetsItsOwnLine(t *testing.T) {
	long := strings.Repeat("x", 79)
	got := Table([][]string{{"NAME", "N"}, {"日本語", "12"}, {long, "3"}})
	if want := "NAME     N\n日本語  12\n" + long + "\n         3\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestParseBytes(t *testing.T) {
	for size, want := range map[string]uint64{"16MiB": 16 << 20, "1.5 gb": 1.5e9, "1,5MiB": 0, "1,000": 0, "0": 0, "lots": 0, "-1M": 0} {
		if got, err := ParseBytes("the size", size); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q gives %d, %v", size, got, err)
		}
	}
}

func TestLabelsAreAsWideAsTheyShow(t *testing.T) {
	for _, label := range []string{"ab", "e\u0301e\u0301", "Ａ", "⌚", "ｱｲ"} {
		if got, want := Table([][]string{{"NAME", "N"}, {label, "1"}}), "NAME  N\n"+label+"    1\n"; got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}

func TestAShellTakesAWordForTheName(t *testing.T) {
	for _, name := range []string{"/a/b", "", "a b", "it's", "$(x)`y`*", "日本", "\x1b[1m\n1'\\\xff"} {
		word := Word(name)
		got, err := exec.CommandContext(t.Context(), "bash", "-c", "printf '[%s]' "+word).Output()
		if err != nil || string(got) != "["+name+"]" || strings.ContainsAny(word, "\x1b\n") {
			t.Errorf("%q is written %s, and read as %q, %v", name, word, got, err)
		}
	}
}
