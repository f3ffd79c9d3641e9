package index

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"testing"

	"bczfs/store/internal/disk"
)

// watchedDir tells of each file that is opened for reading.
type watchedDir struct {
	disk.Dir
	opening func(name string)
}

func (d *watchedDir) Open(name string) (disk.File, error) {
	d.opening(name)
	return d.Dir.Open(name)
}

func TestCheckpointsGoOnDuringAScrub(t *testing.T) {
	dir, random, want := &watchedDir{newTightDisk(t), func(string) {}}, rand.New(rand.NewPCG(1, 1)), map[string]string{}
	db := openForTest(t, dir)
	defer db.Close()
	commitSome(t, db, random, want, 20)
	must(t, db.Checkpoint())
	met := map[string]bool{}
	dir.opening = func(name string) {
		if name != treeName && name != copyName {
			return
		}
		if !db.treeMu.TryLock() {
			t.Fatalf("reading %s holds up checkpoints", name)
		}
		db.treeMu.Unlock()
		for range 3 {
			commitSome(t, db, random, want, 2)
			must(t, db.Checkpoint())
		}
		met[name] = true
	}
	if found, err := db.Scrub(t.Context(), true); len(found) > 0 || err != nil || len(met) != 2 {
		t.Errorf("the scrub has read %v, and gives %v and %v", met, found, err)
	}
	ended, end := context.WithCancel(t.Context())
	end()
	if found, err := db.Scrub(ended, true); len(found) > 0 || !errors.Is(err, context.Canceled) || db.badTree.Load() {
		t.Errorf("a scrub that is interrupted gives %v and %v", found, err)
	}
}

// fromDisk returns the bytes that a call has had the disk read.
func fromDisk(t *testing.T, call func()) int64 {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	count := func() (bytes int64) {
		text, err := os.ReadFile("/proc/thread-self/io")
		_, rest, _ := strings.Cut(string(text), "read_bytes: ")
		if _, scanErr := fmt.Sscan(rest, &bytes); err != nil || scanErr != nil {
			t.Skip("the kernel does not count reads")
		}
		return bytes
	}
	before := count()
	call()
	return count() - before
}

func TestAScrubReadsMappedPagesFromTheDisk(t *testing.T) {
	dir := disk.OS(t.TempDir())
	must(t, errors.Join(Create(dir, nil), disk.WriteFile(dir, "probe", garbage)))
	if disk.Uncache(dir, "probe"); fromDisk(t, func() { _, _ = os.ReadFile(dir.Path("probe")) }) == 0 {
		t.Skip("temporary files are not on a disk")
	}
	db := openForTest(t, dir)
	defer db.Close()
	for i := range 2000 {
		must(t, db.Update(put(fmt.Sprint(i), strings.Repeat("v", 500))))
	}
	must(t, errors.Join(db.Commit(), db.Tidy(Thorough), db.tree.verify()))
	read := fromDisk(t, func() {
		_, err := db.Scrub(t.Context(), true)
		must(t, err)
	})
	if read < db.tree.state.blockBytes {
		t.Errorf("%d bytes of %d came from the disk", read, db.tree.state.blockBytes)
	}
}
