package outfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"testing"
)

func writeText(text string) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return err
	}
}

func expect(t *testing.T, name, want string, entries int) {
	t.Helper()
	got, _ := os.ReadFile(name)
	if all, _ := os.ReadDir("."); string(got) != want || len(all) != entries {
		t.Errorf("%s has %q, in %v", name, got, all)
	}
}

func TestAFileThatAppearsMeanwhileIsKept(t *testing.T) {
	t.Chdir(t.TempDir())
	err := Write("out", Options{Mode: 0o600}, func(io.Writer) error { return os.WriteFile("out", []byte("theirs"), 0o600) })
	if !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	expect(t, "out", "theirs", 1)
}

func TestReplacingFollowsALink(t *testing.T) {
	t.Chdir(t.TempDir())
	err := errors.Join(Write("target", Options{Mode: 0o600}, writeText("old")), os.Symlink("target", "link"))
	if err := errors.Join(err, Write("link", Options{Replace: true, Mode: 0o600}, writeText("new"))); err != nil {
		t.Fatal(err)
	}
	expect(t, "target", "new", 2)
}

func TestAPipeIsWrittenInPlace(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	err = errors.Join(Write(procPath(int(w.Fd())), Options{}, writeText("through")), w.Close())
	if got, _ := io.ReadAll(r); err != nil || string(got) != "through" {
		t.Errorf("got %q, %v", got, err)
	}
}
