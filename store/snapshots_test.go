package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/record"
)

func in(snapshot, name string) string { return path.Join(snapshotsPath, snapshot, name) }

func TestSnapshotNames(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.take("taken")
	for name, want := range map[string]struct {
		errno syscall.Errno
		cause string
	}{
		"taken": {syscall.EEXIST, "is taken"}, "a/b": {syscall.EINVAL, "slash"}, "..": {syscall.EINVAL, "no directory"},
		"a\x00": {syscall.EINVAL, "no directory"}, strings.Repeat("x", 256): {syscall.ENAMETOOLONG, "too long"},
	} {
		_, err := f.CreateSnapshot(f.t.Context(), name)
		if f.refused(err, want.errno); !strings.Contains(err.Error(), want.cause) {
			t.Errorf("%q is refused with %q", name, err)
		}
	}
	f.take("")
	f.take("")
	f.take(strings.Repeat("\xff", 255))
	f.refused(f.DeleteSnapshots(t.Context(), "taken", "missing"), syscall.ENOENT)
	if list, err := f.Snapshots(t.Context(), Viewer{}); err != nil || len(list) != 4 {
		t.Errorf("the list is %v, %v", list, err)
	}
}

func TestSnapshotsRefuseEveryChange(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("dir", "")
	live := f.put("dir/file", []byte("data"))
	f.take("s")
	before := f.describe(in("s", "."))
	dir, file := f.ino(in("s", "dir")), f.ino(in("s", "dir/file"))
	_, createErr := f.Create(dir, "new", NewInode{Mode: syscall.S_IFREG})
	_, mkdirErr := f.Create(f.ino(snapshotsPath), "new", NewInode{Mode: syscall.S_IFDIR})
	_, linkErr := f.Link(file, Root, "link")
	_, truncateErr := f.SetAttr(file, AttrChange{Size: new(int64(0))})
	_, chmodErr := f.SetAttr(dir, AttrChange{Mode: new(uint32(0))})
	_, cloneErr := f.Clone(live, 0, file, 1, 2)
	for _, err := range []error{
		createErr, mkdirErr, linkErr, truncateErr, chmodErr, cloneErr, f.Write(file, 0, []byte("x")), f.Punch(file, 0, 1), f.Allocate(file, 0, 9, AllocateMode{}),
		f.Unlink(dir, "file"), f.Rmdir(f.ino(snapshotsPath), "s"), f.Rename(dir, "file", Root, "moved", Replace), f.Rename(Root, "dir", dir, "moved", Replace),
		f.SetXattr(file, "user.a", nil, XattrAny), f.RemoveXattr(file, "user.a"), f.Restore(t.Context(), dir, "file", "s", nil),
	} {
		f.refused(err, syscall.EROFS)
	}
	f.expectFacts("the snapshot", f.describe(in("s", ".")), before)

	f.must(f.DeleteSnapshots(t.Context(), "s"))
	f.take("s")
	_, err := f.Read(f.t.Context(), file, 0, make([]byte, 4))
	f.refused(err, syscall.ESTALE)
}

func TestARealEntryHidesTheSnapshots(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	_, err := f.Lookup(Root, ".bczfs")
	f.refused(err, syscall.ENOENT)
	f.put(".bczfs", []byte("mine"))
	f.take("s")
	f.expect(".bczfs", []byte("mine"))
	f.remove(".bczfs")
	f.expect(in("s", ".bczfs"), []byte("mine"))
	if entries, err := f.ReadDir(Root, 0, 10); err != nil || len(entries) != 2 {
		t.Errorf("the root lists %v, %v", entries, err)
	}
	for name := in("s", "."); name != "."; name = path.Dir(name) {
		if entries, err := f.ReadDir(f.ino(name), 0, 2); err != nil || entries[1].Attr.Ino != f.ino(path.Dir(name)) {
			t.Errorf("%s lists %v, %v", name, entries, err)
		}
	}
}

func TestDataIsOptimisedAfterASnapshotAndStoredOnce(t *testing.T) {
	t.Parallel()
	fill := func(snapshot bool) (f *fixture, used int64) {
		f = newFixture(t)
		f.setPolicy(".", "hot")
		large := f.put("large", prose(1, 3<<20))
		for i := range 100 {
			f.put(fmt.Sprint(i), prose(uint64(2+i), 3000))
		}
		if snapshot {
			f.take("s")
		}
		for offset := int64(0); offset < 3<<20; offset += 64 << 10 {
			f.must(f.Write(large, offset+100, prose(uint64(offset), 200)))
		}
		f.setPolicy(".", "level=0.3,extent=128KiB")
		f.optimize()
		used = f.usedBytes()
		return f, used
	}
	_, without := fill(false)
	f, with := fill(true)
	if with > without+without/50 {
		t.Errorf("the data takes %d bytes with a snapshot, and %d without", with, without)
	}
	f.expect(in("s", "large"), prose(1, 3<<20))

	// What only the snapshot has is still optimised, under the policy that it had.
	f.put("late", prose(500, 1<<20))
	f.take("t")
	f.remove("late")
	f.must(f.orphans.Reap(t.Context()))
	written := f.stats(".").Snapshots.StoredBytes
	f.optimize()
	if f.expectSettled(); f.stats(".").Snapshots.StoredBytes > written*9/10 {
		t.Errorf("snapshots hold %+v, and held %d bytes as written", f.stats(".").Snapshots, written)
	}
	f.expect(in("t", "late"), prose(500, 1<<20))
}

func TestSnapshotsHoldNothingThatTheyCannotShow(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Retain(f.put("open", noise(1, 100<<10)))
	f.remove("open")
	f.take("s")
	for i := range 50 {
		f.put(fmt.Sprint("temporary", i), noise(2, 10<<10))
		f.must(f.SyncAll())
		f.remove(fmt.Sprint("temporary", i))
	}
	f.reopen()
	kept := 0
	f.must(f.catalog.EachChange(t.Context(), 1, 2, func(*catalog.Tx, record.SnapshotID, record.Item) bool { kept++; return true }))
	if used := f.usedBytes(); used != 0 || kept != 1 {
		t.Errorf("%d bytes and %d items are kept, want only the root's inode", used, kept)
	}
}

func TestVeryManySmallWritesAfterASnapshot(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	states := [][]byte{prose(1, 64<<10)}
	ino, random := f.put("file", states[0]), seeded(1)
	for round := range 3 {
		f.take(fmt.Sprint(round))
		next := slices.Clone(states[round])
		for range 700 {
			offset := random.IntN(len(next))
			next[offset]++
			f.must(f.Write(ino, int64(offset), next[offset:offset+1]))
		}
		states = append(states, next)
	}
	f.must(f.SyncAll())
	f.expectFreed("1")
	f.verify()
	f.expect(in("0", "file"), states[0])
	f.expect(in("2", "file"), states[2])
	f.expect("file", states[3])
}

func TestHugeSparseFileInASnapshot(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ino := f.put("file", []byte("start"))
	f.must(f.Write(ino, datapath.MaxFileBytes-3, []byte("end")))
	f.take("s")
	f.must(f.Write(ino, datapath.MaxFileBytes/2, []byte("middle")))
	f.must(f.SyncAll())
	f.remove("file")
	f.restore("file", "s")
	for _, name := range []string{"file", in("s", "file")} {
		if got, want := f.holes(f.attr(name)), []int64{0, 5, datapath.MaxFileBytes - 3, datapath.MaxFileBytes}; !slices.Equal(got, want) {
			t.Errorf("%s has data at %v", name, got)
		}
	}
	if changes := f.diff("s", ""); len(changes) > 0 {
		t.Errorf("%v differ", changes)
	}
	f.verify()
}

func TestRestoreKeepsInodesAndSharesData(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("top", "")
	f.mkdir("top/dir", "")
	f.mkdir("outside", "")
	for i, name := range []string{"top/dir/deep", "top/log", "top/edited", "top/left"} {
		f.put(name, noise(uint64(i), 200<<10))
	}
	f.take("s")
	inos := map[string]uint64{"top/dir": 0, "top/dir/deep": 0, "top/log": 0, "top/edited": 0}
	for name := range inos {
		inos[name] = f.ino(name)
	}
	f.must(errors.Join(f.move("top/dir", "top/renamed", Replace), f.move("top/log", "top/log.1", Replace), f.move("top/left", "outside/left", Replace)))
	f.mkdir("top/dir", "")
	f.put("top/log", []byte("rotated"))
	f.must(errors.Join(f.Write(inos["top/edited"], 5, []byte("edit")), f.Write(f.ino("outside/left"), 0, []byte("moved")), f.SyncAll()))
	before := f.usedBytes()
	outside := f.describe("outside")

	saved := f.restore("top", "s")
	f.expectFacts("the restored", restorable(f.describe("top")), restorable(f.describe(in("s", "top"))))
	f.expectFacts("the rest", f.describe("outside"), outside)
	f.expect(in(saved, "top/log"), []byte("rotated"))
	for name, ino := range inos {
		if f.ino(name) != ino {
			t.Errorf("%s is another inode", name)
		}
	}
	if after := f.usedBytes(); after != before {
		t.Errorf("the data took %d bytes, and now takes %d", before, after)
	}

	f.refused(f.Restore(t.Context(), Root, "outside/left", "s", nil), syscall.ENOENT)
	f.refused(f.Restore(t.Context(), Root, "top", "missing", nil), syscall.ENOENT)
	f.expectFacts("after refusals, the rest", f.describe("outside"), outside)
}

func TestADirectoryThatIsMovedBackKeepsItsPermissions(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("top", "")
	f.mkdir("top/unchanged", "")
	f.take("s")
	f.must(f.move("top", "old", Replace))
	f.mkdir("top", "")
	f.must(f.move("old", "top/old", Replace))
	f.restore("top", "s")
	f.expectFacts("the restored", restorable(f.describe("top")), restorable(f.describe(in("s", "top"))))
}

func TestDiffHidesWhatAViewerMayNotList(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("open", "")
	f.mkdir("closed-since", "")
	f.create("private", syscall.S_IFDIR|0o700)
	f.take("s")
	for _, dir := range []string{"open", "closed-since", "private"} {
		f.put(dir+"/new", nil)
	}
	_, err := f.SetAttr(f.ino("closed-since"), AttrChange{Mode: new(uint32(0o700))})
	f.must(err)
	viewer, seen := Viewer{Restricted: true, UID: 7}, map[string]bool{}
	f.must(f.Diff(t.Context(), "s", "", viewer, func(change Change) error { seen[change.Path] = true; return nil }))
	if want := map[string]bool{"/open/new": true, "/closed-since": true}; !maps.Equal(seen, want) {
		t.Errorf("the viewer sees %v", seen)
	}
	if list, err := f.Snapshots(t.Context(), viewer); err != nil || list[0].SnapshotSize != nil {
		t.Errorf("the viewer's list is %v, %v", list, err)
	}
}

func TestScheduleTakesOnlyWhatHasChanged(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	count := func(want int) {
		t.Helper()
		_, err := f.snapshots.FollowSchedule(f.t.Context())
		if list, _ := f.Snapshots(t.Context(), Viewer{}); err != nil || len(list) != want {
			t.Fatalf("the snapshots are %v, %v; want %d", list, err, want)
		}
	}
	f.take("manual")
	f.refused(f.SetSchedule(f.t.Context(), Schedule{Daily: -1}), syscall.EINVAL)
	f.must(f.SetSchedule(f.t.Context(), Schedule{Monthly: 2}))
	count(1)
	f.must(f.catalog.Apply(func(tx *catalog.Tx) error {
		tx.Snapshots().Take("older", time.Now().AddDate(0, -5, 0), true)
		return nil
	}))
	f.must(f.catalog.Apply(func(tx *catalog.Tx) error { tx.Snapshots().Take("old", time.Now().AddDate(0, -3, 0), true); return nil }))
	count(3)
	f.put("file", []byte("data"))
	f.reopen()
	count(3)
	if list, _ := f.Snapshots(t.Context(), Viewer{}); list[0].Name != "manual" || list[1].Name != "old" || !list[2].Scheduled || list[2].LogicalBytes != 4 {
		t.Errorf("the snapshots are %v", list)
	}
}

func TestExportOfASnapshot(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("dir", "")
	ino := f.put("dir/file", prose(1, 5000))
	_, err := f.Link(ino, Root, "link")
	f.must(err)
	f.take("s")
	f.must(f.Write(ino, 100, []byte("changed")))
	f.remove("link")
	f.put("later", nil)
	f.close()
	out := filepath.Join(t.TempDir(), "out")
	_, err = Export(t.Context(), f.data, out, ExportOptions{Snapshot: "missing", Unlocker: unlockerFor(t)})
	f.refused(err, syscall.ENOENT)
	report, err := Export(t.Context(), f.data, out, ExportOptions{Snapshot: "s", Unlocker: unlockerFor(t)})
	f.must(err)
	file, _ := os.Stat(out + "/dir/file")
	link, _ := os.Stat(out + "/link")
	if data, _ := os.ReadFile(out + "/link"); report.Entries != 3 || len(report.Problems) > 0 || !bytes.Equal(data, prose(1, 5000)) || !os.SameFile(file, link) {
		t.Errorf("the export gives %+v, and %d bytes", report, len(data))
	}
}

func TestRestoreShowsNoOneWhatNeitherStateDid(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	chmod := func(name string, mode uint32) {
		_, err := f.SetAttr(f.ino(name), AttrChange{Mode: &mode})
		f.must(err)
	}
	for _, dir := range []string{"closed-since", "hidden-since", "private"} {
		f.mkdir(dir, "")
	}
	redacted, published := f.put("redacted", []byte("secret")), f.put("private/published", []byte("secret"))
	chmod("private", 0o700)
	chmod("redacted", 0o600)
	f.take("s")
	chmod("closed-since", 0o700)
	chmod("redacted", 0o644)
	f.must(errors.Join(f.move("hidden-since", "private/dir", Replace), f.move("private/published", "published", Replace)))
	f.must(errors.Join(f.Write(redacted, 0, []byte("public")), f.Write(published, 0, []byte("public"))))
	f.put("closed-since/added", []byte("secret"))
	f.put("private/dir/added", []byte("secret"))

	var look func(dir uint64)
	look = func(dir uint64) {
		entries, err := f.ReadDir(dir, 2, 100)
		f.must(err)
		for _, entry := range entries {
			if data, _ := f.readAll(entry.Attr); entry.Attr.Mode&0o004 != 0 && string(data) == "secret" {
				t.Errorf("anyone can read %s", entry.Name)
			} else if entry.Attr.Mode&(syscall.S_IFDIR|0o001) == syscall.S_IFDIR|0o001 {
				look(entry.Attr.Ino)
			}
		}
	}
	f.Watch(Watcher{Inode: func(uint64) { look(Root) }})
	f.restore(".", "s")
	f.expectFacts("the restored", restorable(f.describe(".")), restorable(f.describe(in("s", "."))))
}
