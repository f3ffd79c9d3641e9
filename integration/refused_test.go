package integration

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"testing"
)

// The kernel copies a write into its cache before the daemon can refuse it. A snapshot refuses every one.
func TestRefusedWriteLeavesNothingInThePageCache(t *testing.T) {
	s := mounted(t)
	want := noise(5*4096 + 100)
	if err := os.WriteFile(s.path("mnt/file"), want, 0o644); err != nil {
		t.Fatal(err)
	}
	s.sh(`bczfs snapshot create mnt a`)
	name := s.path("mnt/.bczfs/snapshots/a/file")
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	// The first finds no page in the cache, and the others find all.
	for _, write := range []struct{ offset, length int }{{100, 9000}, {0, 1}, {4000, 200}, {4096, 8192}, {100, 9000}, {len(want) - 10, 5000}} {
		if _, err := file.WriteAt(make([]byte, write.length), int64(write.offset)); !errors.Is(err, syscall.EROFS) {
			t.Fatalf("the write %+v gave %v", write, err)
		}
		if got, err := os.ReadFile(name); err != nil || !bytes.Equal(got, want) {
			t.Errorf("the file has changed after the refused write %+v: %v", write, err)
		}
	}
}
