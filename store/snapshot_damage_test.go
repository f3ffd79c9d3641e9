package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// expectRightOrUnreadable returns the paths that are gone or fail to read. No other may differ.
func (f *fixture) expectRightOrUnreadable(what string, want tree) (lost []string) {
	f.t.Helper()
	for name, contents := range want {
		attr, err := f.Attr(Root)
		for part := range strings.SplitSeq(name, "/") {
			if err == nil {
				attr, err = f.Lookup(attr.Ino, part)
			}
		}
		var data []byte
		if err == nil && contents == "/" {
			_, err = f.ReadDir(attr.Ino, 0, 1<<20)
			f.must(err)
		} else if err == nil {
			data, err = f.readAll(attr)
		}
		if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.EIO) || errors.Is(err, ErrUnreadable) {
			lost = append(lost, name)
		} else if f.must(err); contents != "/" && string(data) != contents {
			f.t.Fatalf("%s, %s reads wrongly", what, name)
		}
	}
	slices.Sort(lost)
	return lost
}

func TestRepairLeavesNoWrongBytesInSnapshots(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("unchanged", noise(1, 50000))
	f.put("deleted", noise(2, 50000))
	f.put("rewritten", noise(3, 50000))
	f.reopen()
	f.put("sound", noise(4, 50000))
	f.take("old")
	f.must(f.Write(f.ino("rewritten"), 0, noise(5, 50000)))
	f.remove("deleted")
	f.take("new")
	want := f.tree()
	var damaged record.SegmentID
	f.must(f.catalog.View(func(tx *catalog.Tx) error { damaged = tx.Extent(1).Segment; return nil }))
	f.close()
	f.must(os.WriteFile(f.dataFiles(fmt.Sprintf("segments/*0%d.seg", damaged))[0], noise(6, 150000), 0o600))

	named := []string{"/" + in("old", "deleted"), "/" + in("old", "rewritten"), "/unchanged"}
	for _, repair := range []bool{false, true} {
		if got := pathsOf(f.fsck(repair).Problems); !slices.Equal(got, named) {
			t.Errorf("fsck names %v, want %v", got, named)
		}
	}
	f.open(disk.OS(f.data))
	f.verify()
	lost := []string{in("new", "unchanged"), in("old", "deleted"), in("old", "rewritten"), in("old", "unchanged"), "unchanged"}
	if got := f.expectRightOrUnreadable("after a repair", want); !slices.Equal(got, lost) {
		t.Errorf("%v are lost, want %v", got, lost)
	}
	_, err := f.Lookup(f.ino(in("new", ".")), "lost+found")
	f.refused(err, syscall.ENOENT)

	f.must(f.DeleteSnapshots(t.Context(), "new"))
	f.remove("sound")
	if err := f.Restore(t.Context(), Root, ".", "old", func(Snapshot) {}); !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "(3 in all)") {
		t.Errorf("a restore gives %v", err)
	}
	f.expect("sound", noise(4, 50000))
	f.expect("rewritten", noise(5, 50000))
	_, err = f.Lookup(Root, "unchanged")
	f.refused(err, syscall.ENOENT)
	f.verify()
}

func TestRepairMendsEveryKindOfRecordWithSnapshots(t *testing.T) {
	t.Parallel()
	eachSeed(t, 1, func(t *testing.T, seed uint64) {
		w := newWorkload(newFixture(t), 400+seed, 8<<10)
		w.snapshotPercent = 12
		for range 200 {
			w.step()
		}
		w.must(w.SyncAll())
		want, kinds := w.tree(), map[string][]string{}
		w.must(w.catalog.View(func(tx *catalog.Tx) error {
			for key := range tx.All() {
				ino, rest, _ := record.CutNumber(key[1:])
				kind := fmt.Sprint(key[:1], record.IsShadow(ino), strings.ContainsAny(key[:1], "kn") && rest != "", rest[:min(len(rest), 1)])
				kinds[kind] = append(kinds[kind], key)
			}
			return nil
		}))
		w.abandon()
		for _, kind := range slices.Sorted(maps.Keys(kinds)) {
			for range min(len(kinds[kind]), 4) {
				key, f := kinds[kind][w.random.IntN(len(kinds[kind]))], w.clone()
				f.open(disk.OS(f.data))
				f.must(f.index.Update(func(tx *index.Tx) error { tx.Delete(key); return nil }))
				f.must(f.commit())
				f.abandon()
				problems := f.fsck(true).Problems
				f.open(disk.OS(f.data))
				f.verify()
				what := fmt.Sprintf("without %q", key)
				if lost := f.expectRightOrUnreadable(what, want); len(lost) > 0 && len(problems) == 0 {
					t.Errorf("%s, %v are lost and fsck says nothing", what, lost)
				}
				list, err := f.Snapshots(t.Context(), Viewer{})
				f.must(errors.Join(err, f.DeleteSnapshots(t.Context(), convertEach(list, func(s Snapshot) string { return s.Name })...)))
				f.expectNothingKept()
				f.discard()
			}
		}
	})
}

func TestAMalformedSnapshotOrPolicyStopsNeitherExportNorRepair(t *testing.T) {
	t.Parallel()
	for what, key := range map[string]string{"a snapshot": record.SnapshotKey(1), "a policy": record.PolicyKey(record.DefaultPolicy + 1).String()} {
		f, out := newFixture(t), t.TempDir()
		f.mkdir("dir", "hot")
		f.put("dir/file", prose(1, 5000))
		f.take("old")
		f.must(f.Write(f.ino("dir/file"), 0, prose(2, 5000)))
		f.must(errors.Join(f.SyncAll(), f.index.Update(func(tx *index.Tx) error { tx.Put(key, []byte{0xff}); return nil }), f.commit()))
		f.abandon()
		if _, err := Open(t.Context(), f.data, Options{Unlocker: unlockerFor(t)}); err == nil || !strings.Contains(err.Error(), "fsck --repair") {
			t.Fatalf("with %s malformed, Open gives %v", what, err)
		}
		report, err := Export(t.Context(), f.data, out, ExportOptions{Unlocker: unlockerFor(t)})
		if f.must(err); len(report.Problems) != 1 || !strings.Contains(report.Problems[0].Detail, what) {
			t.Errorf("with %s malformed, export reports %+v", what, report.Problems)
		}
		if got, _ := os.ReadFile(out + "/dir/file"); string(got) != string(prose(2, 5000)) {
			t.Errorf("with %s malformed, the file is not exported", what)
		}
		f.fsck(true)
		f.open(disk.OS(f.data))
		f.expect("dir/file", prose(2, 5000))
		f.verify()
	}
}
