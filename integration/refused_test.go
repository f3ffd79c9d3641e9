package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
)

// The kernel copies a write into its cache before the daemon can refuse it. A snapshot refuses every one.
func TestRefusedWriteLeavesNothingInThePageCache(t *testing.T) {
	s := mounted(t)
	want := noise(5*4096 + 100)
	s.must(os.WriteFile(s.path("mnt/file"), want, 0o644))
	s.sh(`bczfs snapshot create mnt a`)
	const name = "mnt/.bczfs/snapshots/a/file"
	file := s.open(name, os.O_RDWR)
	defer file.Close()
	// The first finds no page in the cache, and the others find all.
	for _, write := range []struct{ offset, length int }{{100, 9000}, {0, 1}, {4000, 200}, {4096, 8192}, {100, 9000}, {len(want) - 10, 5000}} {
		if _, err := file.WriteAt(make([]byte, write.length), int64(write.offset)); !errors.Is(err, syscall.EROFS) {
			t.Fatalf("the write %+v gave %v", write, err)
		}
		// A busy machine can outlast the daemon's wait.
		s.eventually(fmt.Sprintf("the write %+v is gone", write), func() bool {
			got, err := os.ReadFile(s.path(name))
			s.must(err)
			return bytes.Equal(got, want)
		})
	}
}
