package fs

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestResolveFollowsLinksIntoWhatDoesNotExist(t *testing.T) {
	dir := resolve(t.TempDir())
	t.Chdir(dir)
	if err := errors.Join(os.MkdirAll("real/sub", 0o755), os.Symlink("real/sub", "link"), os.Symlink("absent", "dangling"), os.Symlink("loop/x", "loop")); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"link/new/": "real/sub/new", "link/../new": "real/new", "dangling/new": "absent/new", "loop": "loop"} {
		if got := resolve(path); got != filepath.Join(dir, want) {
			t.Errorf("%s resolves to %s, want %s", path, got, want)
		}
	}
}
