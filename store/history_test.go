package store

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// history gives each version as its change and the states that have it.
func (f *fixture) history(path string, viewer Viewer) string {
	f.t.Helper()
	versions, err := f.History(f.t.Context(), Root, path, viewer)
	if err != nil {
		f.refused(err, syscall.ENOENT)
	}
	var words []string
	for _, version := range versions {
		words = append(words, cmp.Or(string(version.Differs), string(version.Kind))+":")
		for _, snapshot := range version.Snapshots {
			words = append(words, snapshot.Name)
		}
		if version.Present {
			words = append(words, "now")
		}
	}
	return strings.Join(words, " ")
}

func (f *fixture) wantHistory(path string, viewer Viewer, want string) {
	f.t.Helper()
	if got := f.history(path, viewer); got != want {
		f.t.Errorf("the history of %s is %q, want %q", path, got, want)
	}
}

// expectHistory checks that of one path against what each state showed, which is under "" for the present.
func (f *fixture) expectHistory(random *rand.Rand, shown map[string]map[string]facts) {
	f.t.Helper()
	list, err := f.Snapshots(f.t.Context(), Viewer{Restricted: true})
	f.must(err)
	states := append(convertEach(list, func(s Snapshot) string { return s.Name }), "")
	for _, state := range states {
		if shown[state] == nil {
			shown[state] = f.describe(in(state, "."))
		}
	}
	paths := slices.Sorted(maps.Keys(shown[states[random.IntN(len(states))]]))
	path := paths[random.IntN(len(paths))]
	var want []string
	var before map[string]facts
	for _, state := range states {
		changes := differencesOf(before, shown[state])
		own, changed := changes[path]
		maps.DeleteFunc(changes, func(name string, _ ChangeKind) bool {
			return name == path || !strings.HasPrefix(name, strings.TrimSuffix(path, "/")+"/")
		})
		switch {
		case own == Added || own == Removed:
			want = append(want, string(own)+":")
		case len(changes) > 0 || before[path].contents != shown[state][path].contents:
			want = append(want, "contents:")
		case changed:
			want = append(want, "metadata:")
		}
		if before = shown[state]; len(want) > 0 {
			want = append(want, cmp.Or(state, "now"))
		}
	}
	f.wantHistory(path, Viewer{}, strings.Join(want, " "))
}

func (f *fixture) chmod(name string, mode uint32) {
	f.t.Helper()
	_, err := f.SetAttr(f.ino(name), AttrChange{Mode: &mode})
	f.must(err)
}

// save replaces a file as editors do.
func (f *fixture) save(name string, data []byte) {
	f.t.Helper()
	f.put(name+"~", data)
	f.must(f.move(name+"~", name, Replace))
}

func TestHistoryFollowsAPath(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.take("empty")
	f.mkdir("dir", "")
	f.put("dir/file", prose(1, 50_000))
	f.take("first")
	f.optimize()
	f.take("optimised")
	f.save("dir/file", prose(1, 50_000))
	f.take("saved")
	f.save("dir/file", prose(2, 50_000))
	f.take("edited")
	f.chmod("dir", 0o700)
	f.take("closed")
	f.remove("dir/file")
	f.must(f.Rmdir(Root, "dir"))
	f.take("deleted")
	f.put("dir", nil)

	const want = "added: first optimised metadata: saved contents: edited closed removed: deleted now"
	f.wantHistory("dir/file", Viewer{}, want)
	f.wantHistory(in("first", "dir/file"), Viewer{}, want)
	f.wantHistory("dir", Viewer{}, "added: first optimised contents: saved contents: edited metadata: closed removed: deleted added: now")
	f.wantHistory("never", Viewer{}, "")
	versions, err := f.History(t.Context(), f.ino(in("first", "dir")), "file", Viewer{})
	if f.must(err); versions[0].Size != 50_000 || !versions[0].Modified.Equal(f.attr(in("first", "dir/file")).Mtime) || versions[3].VersionAttr != nil {
		t.Errorf("the versions are %+v", versions)
	}
}

func TestHistoryShowsOnlyWhatTheViewerCouldSee(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.chmod(".", 0o755)
	f.mkdir("dir", "")
	for _, mode := range []uint32{0o700, 0o711, 0o755} {
		f.chmod("dir", mode)
		f.save("dir/open", fmt.Append(nil, mode))
		f.save("dir/secret", fmt.Append(nil, mode))
		f.chmod("dir/secret", 0o600)
		switch mode {
		case 0o700:
			f.put("dir/early", nil)
		case 0o711:
			f.remove("dir/early")
		}
		f.take(fmt.Sprintf("%o", mode))
	}
	stranger := Viewer{Restricted: true, UID: 4242, Groups: []uint32{4242}}
	f.wantHistory("dir/open", stranger, "added: 711 contents: 755 now")
	f.wantHistory("dir/secret", stranger, "added: 711 changed: 755 now")
	f.wantHistory("dir/early", stranger, "")
	f.wantHistory("dir", stranger, "added: 700 metadata: 711 metadata: 755 now")
	f.wantHistory("dir/early", Viewer{}, "added: 700 removed: 711 755 now")
}

func TestHistoryCostsWhatChanged(t *testing.T) {
	t.Parallel()
	cost := func(files, fileBytes int) int {
		f := newFixture(t)
		f.mkdir("other", "")
		ino := f.put("file", noise(1, fileBytes))
		for round := range 4 {
			for i := range files {
				f.put(fmt.Sprint("other/", round, "-", i), nil)
			}
			f.must(f.Write(ino, int64(fileBytes)-1, []byte{byte(round / 2)}))
			f.take(fmt.Sprint(round))
		}
		f.reopen()
		return f.records("history", func() { f.wantHistory("file", Viewer{}, "added: 0 metadata: 1 contents: 2 metadata: 3 now") })
	}
	if small, large := cost(1, 2<<20), cost(300, 32<<20); large > small+small/4 {
		t.Errorf("it reads %d records in a small store, and %d in a large one", small, large)
	}
}

func TestDiffTellsContentsFromMetadata(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for _, name := range []string{"chmod", "edit", "sly", "rewrite", "replace", "grow", "retype", "untouched", "gone"} {
		f.put(name, prose(1, 9000))
	}
	f.take("s")
	f.chmod("chmod", 0o600)
	f.must(f.Write(f.ino("edit"), 5, []byte("!")))
	f.must(f.Write(f.ino("sly"), 5, []byte("!")))
	f.must(f.buffers.FlushAll())
	_, err := f.SetAttr(f.ino("sly"), AttrChange{Mtime: new(f.attr(in("s", "sly")).Mtime)})
	f.must(err)
	f.must(f.Write(f.ino("rewrite"), 0, prose(1, 9000)))
	f.save("replace", prose(1, 9000))
	f.must(f.Write(f.ino("grow"), 9000, []byte{0}))
	f.remove("retype")
	f.mkdir("retype", "")
	f.remove("gone")
	f.optimize()
	got := map[string]Difference{}
	f.must(f.Diff(t.Context(), "s", "", Viewer{}, func(change Change) error {
		got[change.Path[1:]] = change.Differs
		return nil
	}))
	want := map[string]Difference{"chmod": Metadata, "rewrite": Metadata, "replace": Metadata, "edit": Contents, "sly": Contents, "grow": Contents, "retype": Contents, "gone": ""}
	if !maps.Equal(got, want) {
		t.Errorf("the diff is %v, want %v", got, want)
	}
}

func TestASnapshotsDirectoryHasItsTime(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	long := time.Unix(1e9, 0)
	_, err := f.SetAttr(Root, AttrChange{Mtime: &long})
	f.must(err)
	taken, err := f.CreateSnapshot(f.t.Context(), "s")
	f.must(err)
	if attr := f.attr(in("s", ".")); !attr.Ctime.Equal(taken.Time) || !attr.Mtime.Equal(long) {
		t.Errorf("it was taken at %v, and has the times %v and %v", taken.Time, attr.Ctime, attr.Mtime)
	}
}

func TestAStuckRestoreLogsNamesOnlyAsAttributes(t *testing.T) {
	t.Parallel()
	f := changedSinceSnapshot(t)
	var log bytes.Buffer
	f.snapshots.Log = slog.New(slog.NewTextHandler(&log, nil))
	f.midRestore(func() { f.frozen.Store(true) })
	f.refused(f.Restore(t.Context(), Root, "top", "s", func(Snapshot) {}), syscall.EROFS)
	const names = " path=/top snapshot=s "
	if before, after, found := strings.Cut(log.String(), names); !found || strings.Contains(before+after, "top") {
		t.Errorf("the log has %s", &log)
	}
	f.frozen.Store(false)
}

func TestDiffAndHistoryDownloadNothing(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	for _, name := range []string{"edit", "chmod"} {
		m.put(name, prose(1, 9000))
	}
	m.take("s")
	m.must(m.Write(m.ino("edit"), 5, []byte("!")))
	m.chmod("chmod", 0o600)
	m.publish()
	m.evictAll()
	m.remount()
	m.proxy.Reset()
	got := map[string]string{}
	m.must(m.Diff(t.Context(), "s", "", Viewer{}, func(change Change) error {
		got[change.Path[1:]] = string(change.Kind) + " " + string(change.Differs)
		return nil
	}))
	if want := map[string]string{"edit": "changed ", "chmod": "changed metadata"}; !maps.Equal(got, want) {
		t.Errorf("the diff is %v, want %v", got, want)
	}
	if versions, err := m.History(t.Context(), Root, "edit", Viewer{}); err != nil || len(versions) != 2 {
		t.Errorf("the history is %v, %v", versions, err)
	}
	if m.proxy.Counts().Requests > 0 {
		t.Errorf("they made the requests %v", m.proxy.Requests())
	}
}
