package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/index"
)

func TestSegmentNumbersAreNeverUsedAgain(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
	keepUnencrypted(t)
	f := (&fixture{t: t, data: "testdata/format1"}).clone()
	expectFormat := func(version int) {
		t.Helper()
		if label, _ := os.ReadFile(filepath.Join(f.data, "format")); string(label) != fmt.Sprintf("bczfs store, format %d\n", version) {
			t.Errorf("the label is %q, want format %d", label, version)
		}
	}
	reading, err := Open(t.Context(), f.data, Options{ReadOnly: true, Unlocker: unlockerFor(t)})
	f.must(err)
	f.must(reading.Close())
	f.fsck(false)
	expectFormat(1)
	f.open(disk.OS(f.data))
	f.put("new", []byte("data"))
	f.must(f.SyncAll())
	expectFormat(formatVersion)
}

func TestPowerCutAtEveryStepOfAnUpgrade(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	f := (&fixture{t: t, data: "testdata/format1"}).clone()
	dir, err := disktest.New(f.data)
	f.must(err)
	r := &crashRun{workload: &workload{fixture: openFixture(t, dir)}, disk: dir}
	want := r.describe(".")
	dir.BeforeStep = func(step string) error {
		for _, survival := range []float64{0, 0.5, 1} {
			after := r.afterPowerCut("before "+step, survival)
			label, _ := os.ReadFile(filepath.Join(after.data, "format"))
			after.verify()
			snapshots, err := catalog.ReadSnapshots(after.catalog, catalog.Snapshots.All)
			after.expectFacts("before "+step, after.describe("."), want)
			if r.must(err); len(snapshots) > 0 && !strings.Contains(string(label), formatLine()) {
				t.Errorf("before %s, it has a snapshot and the label %q", step, label)
			}
			after.discard()
		}
		return nil
	}
	r.take("first")
	r.must(r.collect(t.Context(), collector.Thorough, index.Thorough))
	if dir.BeforeStep = func(string) error { return nil }; r.cuts < 15 {
		t.Errorf("the power was cut only %d times", r.cuts)
	}
}

// A program that knows only format 1 would take a packed run for damage, and a repair would then drop its records.
func TestNothingIsPackedUnderTheLabelOfFormat1(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	for _, lost := range []string{"index.db", "index.copy"} {
		f := newFixture(t)
		for i := range 300 {
			f.put(fmt.Sprint(i), nil)
		}
		f.optimize()
		f.close()
		sizeOnceRebuilt := func(version int) int64 {
			f.must(os.WriteFile(filepath.Join(f.data, "format"), fmt.Appendf(nil, "bczfs store, format %d\n", version), 0o600))
			f.must(os.Remove(filepath.Join(f.data, lost)))
			if f.open(disk.OS(f.data)); lost == "index.copy" {
				f.must(f.index.Tidy(index.Thorough))
			}
			size := f.index.RewriteBytes()
			f.abandon()
			if info, err := os.Stat(filepath.Join(f.data, lost)); lost == "index.copy" {
				f.must(err)
				size = info.Size()
			}
			return size
		}
		if plain, packed := sizeOnceRebuilt(1), sizeOnceRebuilt(2); plain < packed*5/4 {
			t.Errorf("a new %s takes %d bytes under format 1, and %d under format 2", lost, plain, packed)
		}
	}
}
