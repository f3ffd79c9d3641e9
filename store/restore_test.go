package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
)

// midRestore calls work once, after a restore's first change.
func (f *fixture) midRestore(work func()) {
	var once sync.Once
	f.Watch(Watcher{Attributes: func(uint64) { once.Do(work) }})
}

// tryRestore restores the whole tree from the snapshot s.
func (f *fixture) tryRestore() error {
	return f.Restore(f.t.Context(), Root, ".", "s", func(Snapshot) {})
}

func (f *fixture) trouble() SnapshotTrouble {
	f.t.Helper()
	trouble, err := f.SnapshotTrouble(Viewer{})
	f.must(err)
	return trouble
}

func (f *fixture) overwrite(name string, data []byte) {
	f.t.Helper()
	f.must(errors.Join(f.Write(f.ino(name), 0, data), f.SyncAll()))
}

func intentOn(subjects ...Subject) (intent Intent) {
	copy(intent.Subjects[:], subjects)
	return intent
}

// try asks for a pass, and gives it back.
func (f *fixture) try(intent Intent) (held bool, err error) {
	pass, opened, err := f.Enter(intent)
	if opened == nil && err == nil {
		pass.Leave()
	}
	return opened != nil, err
}

func TestRestoreHoldsOffChangesUnderItsPathAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for _, dir := range []string{"a", "a/top", "a/top/sub", "a/beside"} {
		f.mkdir(dir, "")
	}
	deep, linked, beside := f.put("a/top/sub/deep", []byte("old")), f.put("a/beside/linked", nil), f.put("a/beside/file", nil)
	a, top, sub, outside := f.ino("a"), f.ino("a/top"), f.ino("a/top/sub"), f.ino("a/beside")
	_, err := f.Link(linked, sub, "link")
	f.must(err)
	f.take("s")
	f.overwrite("a/top/sub/deep", []byte("new"))
	added := f.put("a/top/added", nil)
	f.Retain(added)

	asked := 0
	f.midRestore(func() {
		for intent, want := range map[Intent]bool{
			intentOn(Subject{Ino: deep}): true, intentOn(Subject{Ino: linked}): true, intentOn(Subject{Ino: top}): true,
			intentOn(Subject{Ino: sub, Name: "new"}): true, intentOn(Subject{Ino: a, Name: "top"}): true, intentOn(Subject{Ino: Root, Name: "a"}): true,
			intentOn(Subject{Ino: outside, Name: "file"}, Subject{Ino: top, Name: "in"}): true,
			intentOn(Subject{Ino: beside}): false, intentOn(Subject{Ino: a}): false, intentOn(Subject{Ino: a, Name: "other"}, Subject{Ino: Root, Name: "other"}): false,
		} {
			if held, err := f.try(intent); held != want || err != nil {
				t.Errorf("%v is held: %v, %v", intent.Subjects, held, err)
			}
			asked++
		}
	})
	watcher := *f.watcher.Load()
	watcher.Restored = func(Restored) {
		_, err := f.try(intentOn(Subject{Ino: top, Name: "added"}))
		f.refused(err, syscall.ESTALE)
		if held, err := f.try(intentOn(Subject{Ino: top, Name: "added"})); held || err != nil {
			t.Errorf("a second try is held: %v, %v", held, err)
		}
		asked++
	}
	f.Watch(watcher)
	if f.restore("a/top", "s"); asked != 11 {
		t.Errorf("%d were asked about", asked)
	}
	_, err = f.try(intentOn(Subject{Ino: added}))
	f.refused(err, syscall.ESTALE)
	f.Release(added, 1)
	if f.must(f.orphans.Reap(t.Context())); f.orphans.IsDisplaced(added) {
		t.Error("a deleted inode is remembered")
	}
}

func TestSnapshotsWaitForChangesUnderWay(t *testing.T) {
	t.Parallel()
	for name, take := range map[string]func(f *fixture) (string, error){
		"create": func(f *fixture) (string, error) {
			taken, err := f.CreateSnapshot(f.t.Context(), "")
			return taken.Name, err
		},
		"restore": func(f *fixture) (saved string, err error) {
			err = f.Restore(f.t.Context(), Root, "file", "s", func(s Snapshot) { saved = s.Name })
			return saved, err
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			ino, other := f.put("file", []byte("....")), f.put("other", nil)
			f.take("s")
			pass, _, err := f.Enter(Intent{Subjects: [2]Subject{{Ino: ino}}, Stepwise: true})
			f.must(errors.Join(err, f.Write(ino, 0, []byte("ab"))))
			before, done := f.snapshots.Drains(), make(chan struct{})
			var taken string
			go func() {
				defer close(done)
				taken, err = take(f)
			}()
			for waits := true; waits && f.snapshots.Drains() == before; {
				select {
				case <-done:
					waits = false
				default:
				}
			}
			if held, err := f.try(Intent{Subjects: [2]Subject{{Ino: other}}, Stepwise: true}); held || err != nil {
				t.Errorf("another change is held: %v, %v", held, err)
			}
			f.must(f.Write(ino, 2, []byte("cd")))
			pass.Leave()
			<-done
			f.must(err)
			f.expect(in(taken, "file"), []byte("abcd"))
		})
	}
}

// changedSinceSnapshot returns a store whose files top/0 to top/2 were others in the snapshot s.
func changedSinceSnapshot(t *testing.T) *fixture {
	f := newFixture(t)
	f.mkdir("top", "")
	for i := range 3 {
		f.put(fmt.Sprint("top/", i), []byte("old"))
	}
	f.take("s")
	for i := range 3 {
		f.remove(fmt.Sprint("top/", i))
		f.put(fmt.Sprint("top/", i), []byte("new"))
	}
	return f
}

func (f *fixture) expectRestored(path string) {
	f.t.Helper()
	f.expectFacts("the restored", restorable(f.describe(path)), restorable(f.describe(in("s", path))))
	if trouble := f.trouble(); trouble.UnfinishedRestore != nil {
		f.t.Errorf("%+v is left", trouble.UnfinishedRestore)
	}
}

func TestRestoreOutlivesItsCaller(t *testing.T) {
	t.Parallel()
	f := changedSinceSnapshot(t)
	ctx, cancel := context.WithCancel(t.Context())
	returned := make(chan struct{})
	f.midRestore(func() {
		cancel()
		<-returned
	})
	err := f.Restore(ctx, Root, "top", "s", func(Snapshot) {})
	if close(returned); !errors.Is(err, context.Canceled) {
		t.Errorf("the restore returns %v", err)
	}
	_, err = f.FindView("s") // This waits for the first run, which must finish it.
	f.must(err)
	f.expectRestored("top")
}

// stuckRestore returns a store in which a restore of top has failed halfway, for a cause that has passed.
func stuckRestore(t *testing.T) (f *fixture, saved string) {
	f = changedSinceSnapshot(t)
	f.midRestore(func() { f.frozen.Store(true) })
	f.refused(f.Restore(t.Context(), Root, "top", "s", func(s Snapshot) { saved = s.Name }), syscall.EROFS)
	f.frozen.Store(false)
	return f, saved
}

func TestAStuckRestoreShowsAndIsFinishedOnceItCanBe(t *testing.T) {
	t.Parallel()
	f, saved := stuckRestore(t)
	if restore := f.stats(".").UnfinishedRestore; restore == nil || restore.Path != "/top" || restore.Snapshot != "s" || !strings.Contains(restore.Cause, "read-only") {
		t.Errorf("stats has %+v", restore)
	}
	_, err := f.try(intentOn(Subject{Ino: f.ino("top"), Name: "new"}))
	f.refused(err, syscall.EROFS)
	_, err = f.try(intentOn(Subject{Ino: Root, Name: "new"}))
	f.must(err)
	_, err = f.CreateSnapshot(f.t.Context(), "half")
	f.refused(err, syscall.EROFS)
	f.refused(f.DeleteSnapshots(t.Context(), "s", saved), syscall.EBUSY)
	f.must(f.DeleteSnapshots(t.Context(), saved))
	f.expectRestored("top")
	_, err = f.try(intentOn(Subject{Ino: f.ino("top"), Name: "new"}))
	f.must(err)
}

func TestAStuckRestoreCanBeGivenUp(t *testing.T) {
	t.Parallel()
	f, saved := stuckRestore(t)
	f.must(errors.Join(f.snapshots.Drop(f.t.Context(), saved), f.DeleteSnapshots(t.Context(), "s")))
	if _, err := f.try(intentOn(Subject{Ino: f.ino("top"), Name: "new"})); err != nil || f.trouble().UnfinishedRestore != nil {
		t.Errorf("a change gets %v, with %+v", err, f.trouble())
	}
	f.verify()
}

func TestAnUnfinishedRestoreSurvivesRepairAndShowsUntilTheNextWritableOpen(t *testing.T) {
	t.Parallel()
	f, _ := stuckRestore(t)
	f.close()
	if found := f.fsck(true); len(found.Problems) > 0 || found.UnfinishedRestore == nil {
		t.Errorf("fsck finds %+v", found)
	}
	report, err := Export(t.Context(), f.data, t.TempDir(), ExportOptions{Unlocker: unlockerFor(t)})
	if f.must(err); !strings.Contains(fmt.Sprint(report.Problems), "partly restored") {
		t.Errorf("export reports %+v", report.Problems)
	}
	f.Store, err = Open(t.Context(), f.data, Options{ReadOnly: true, Unlocker: unlockerFor(t)})
	if f.must(err); f.trouble().UnfinishedRestore == nil {
		t.Error("a read-only store does not tell")
	}
	f.close()
	f.Store, err = Open(t.Context(), f.data, Options{Unlocker: unlockerFor(t)})
	f.must(err)
	f.expectRestored("top")
}

func TestRestoreLeavesGoodFilesWhereTheSnapshotIsDamaged(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	damaged := []string{"deleted", "renamed", "replaced", "rewritten"}
	for i, name := range damaged {
		f.put(name, noise(uint64(i), 50000))
	}
	f.reopen()
	segments := f.dataFiles("segments/*.seg")
	f.put("sound", []byte("old"))
	f.take("s")
	for _, name := range []string{"renamed", "rewritten", "sound"} {
		f.overwrite(name, noise(9, 50000))
	}
	f.remove("deleted")
	f.remove("replaced")
	f.put("replaced", noise(9, 50000))
	f.must(f.move("renamed", "moved", Replace))
	// What the cache still has is damaged all the same.
	f.tree()
	f.must(os.WriteFile(segments[0], noise(6, 250000), 0o600))

	err := f.tryRestore()
	f.refused(err, syscall.EIO)
	for _, name := range damaged {
		if !strings.Contains(fmt.Sprint(err), `"/`+name+`"`) {
			t.Errorf("%v does not name %s", err, name)
		}
	}
	for _, name := range damaged[1:] {
		f.expect(name, noise(9, 50000))
	}
	if f.expect("sound", []byte("old")); f.attr(".").Size != 4 || f.trouble().UnfinishedRestore != nil {
		t.Errorf("%d names are left, with %+v", f.attr(".").Size, f.trouble())
	}
}

func TestRestoreChangesNoProgramInUse(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("top", "")
	programs := map[string]string{"library": "\x7fELF", "script": "#!/b", "job.sh": "echo", "runnable": "echo", "app.jar": "PK\x03\x04"}
	for name, start := range programs {
		f.put("top/"+name, []byte(start+" old"))
	}
	log := f.put("top/log", []byte("text old"))
	_, err := f.SetAttr(f.ino("top/runnable"), AttrChange{Mode: new(uint32(0o755))})
	f.must(err)
	f.take("s")
	for _, name := range []string{"library", "script", "job.sh", "runnable", "app.jar", "log"} {
		was := f.attr("top/" + name)
		f.Retain(was.Ino)
		f.must(f.Write(was.Ino, 5, []byte("new")))
		_, err := f.SetAttr(was.Ino, AttrChange{Mtime: &was.Mtime})
		_, linkErr := f.Link(was.Ino, Root, name)
		f.must(errors.Join(err, linkErr))
	}
	f.restore("top", "s")
	for name, start := range programs {
		f.expect(name, []byte(start+" new"))
		f.expect("top/"+name, []byte(start+" old"))
	}
	if f.expect("log", []byte("text old")); f.ino("top/log") != log {
		t.Error("a log has another inode")
	}
}

func TestRestoreSetsNothingAsideAboveItsPath(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("was-file", []byte("old"))
	f.mkdir("was-dir", "")
	f.take("s")
	f.remove("was-file")
	f.mkdir("was-file", "")
	f.put("was-file/inside", nil)
	f.must(f.Rmdir(Root, "was-dir"))
	f.put("was-dir", nil)
	f.Watch(Watcher{Attributes: func(uint64) {
		if entries, _ := f.ReadDir(Root, 0, 9); slices.ContainsFunc(entries, func(e DirEntry) bool { return strings.Contains(e.Name, "replaced") }) {
			t.Error("something is set aside where no later run would look")
		}
	}})
	for _, name := range []string{"was-file", "was-dir"} {
		f.restore(name, "s")
		f.expectRestored(name)
	}
}

func TestAScheduleThatCannotTakeSnapshotsShows(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.must(f.SetSchedule(f.t.Context(), Schedule{Monthly: 1}))
	if again, err := f.snapshots.FollowSchedule(f.t.Context()); err != nil || again <= 0 || f.trouble().MissedSchedule != nil {
		t.Fatalf("an idle schedule looks again in %v: %v, %+v", again, err, f.trouble())
	}
	list, err := catalog.ReadSnapshots(f.catalog, catalog.Snapshots.All)
	f.must(errors.Join(err, f.DeleteSnapshots(t.Context(), list[0].Name)))
	f.frozen.Store(true)
	var since []time.Time
	for range 2 {
		_, err = f.snapshots.FollowSchedule(f.t.Context())
		missed := f.stats(".").MissedSchedule
		if f.refused(err, syscall.EROFS); missed == nil || !strings.Contains(missed.Cause, "mount it writable") {
			t.Fatalf("stats has %+v", missed)
		}
		since = append(since, missed.Since)
	}
	if !since[0].Equal(since[1]) {
		t.Errorf("it has failed since %v, and then since %v", since[0], since[1])
	}
	f.frozen.Store(false)
	f.close()

	f.Store, err = Open(t.Context(), f.data, Options{ReadOnly: true, Unlocker: unlockerFor(t)})
	if f.must(err); f.trouble().MissedSchedule == nil {
		t.Error("a read-only store does not tell")
	}
	f.close()
	f.open(disk.OS(f.data))
	if _, err := f.snapshots.FollowSchedule(f.t.Context()); err != nil || f.trouble().MissedSchedule != nil {
		t.Errorf("once it can, it gives %v, with %+v", err, f.trouble())
	}
}
