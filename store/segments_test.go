package store

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"bczfs/store/internal/disk"
)

func TestSegmentNumbersAreNeverUsedAgain(t *testing.T) {
	f, seen := newFixture(t), map[string]bool{}
	for round := range 6 {
		ino := f.put("file", noise(1, 5000))
		f.must(f.buffers.Flush(ino))
		names := f.dataFiles("segments/*")
		if len(names) != 1 || seen[names[0]] {
			t.Fatalf("round %d has the segments %v, after %v", round, names, seen)
		}
		seen[names[0]] = true
		switch round % 3 {
		case 0:
			f.remove("file")
		case 1: // No commit ever names it.
			f.abandon()
			f.open(disk.OS(f.data))
		case 2: // It is lost, and then given up.
			f.close()
			f.must(os.Remove(names[0]))
			f.fsck(true)
			f.open(disk.OS(f.data))
		}
		f.reopen()
	}
}

func TestFormat1IsUpgradedByTheFirstChangeOnly(t *testing.T) {
	f := (&fixture{t: t, data: "testdata/format1"}).clone()
	expectFormat := func(version int) {
		t.Helper()
		if label, _ := os.ReadFile(filepath.Join(f.data, "format")); string(label) != fmt.Sprintf("bczfs store, format %d\n", version) {
			t.Errorf("the label is %q, want format %d", label, version)
		}
	}
	reading, err := Open(f.data, Options{ReadOnly: true})
	f.must(err)
	f.must(reading.Close())
	f.fsck(false)
	expectFormat(1)
	f.open(disk.OS(f.data))
	f.put("new", []byte("data"))
	f.must(f.SyncAll())
	expectFormat(2)
}
