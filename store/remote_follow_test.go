package store

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// newBase has the next state start from a new copy of the index.
func (m *machine) newBase() {
	m.must(m.SetXattr(Root, "user.bulk", noise(uint64(m.status().Puts), 60<<10), XattrAny))
	m.must(m.collect(m.t.Context(), collector.DeleteOnly, index.Thorough))
}

func TestFollowerTellsWhatChanged(t *testing.T) {
	t.Parallel()
	for _, rebased := range []bool{false, true} {
		site := newSite(t)
		m := site.writer()
		m.mkdir("dir", "")
		same, edited := m.put("same", prose(1, 1000)), m.put("edited", prose(2, 1000))
		m.put("dir/gone", nil)
		m.publish()
		follower := site.follower()
		follower.tree()
		var told []string
		follower.Watch(Watcher{
			Name: func(dir uint64, name string) { told = append(told, fmt.Sprint(dir, "/", name)) },
			Inode: func(ino uint64) {
				follower.expect("edited", append(prose(2, 1000), "more"...))
				told = append(told, fmt.Sprint(ino))
			},
		})
		m.must(m.Write(edited, 1000, []byte("more")))
		m.remove("dir/gone")
		m.put("dir/new", nil)
		_, err := m.CreateSnapshot(m.t.Context(), "first")
		m.must(err)
		if rebased {
			m.newBase()
		}
		m.publish()
		follower.proxy.Reset()
		follower.publish()
		follower.expectTree(m.tree(), "the follower")
		dir := m.ino("dir")
		for _, want := range []string{
			fmt.Sprint(edited), fmt.Sprint(dir), fmt.Sprint(dir, "/gone"), fmt.Sprint(dir, "/new"),
			fmt.Sprint(Root, "/.bczfs"), fmt.Sprint(record.SnapshotsDir, "/first"),
		} {
			if !slices.Contains(told, want) || slices.Contains(told, fmt.Sprint(same)) {
				t.Errorf("rebased %t: the watcher was told %q, want %q and not %d", rebased, told, want, same)
			}
		}
		parts := len(slices.DeleteFunc(follower.proxy.Requests(), func(r s3test.Request) bool { return !strings.Contains(r.Key, "/index/") }))
		if (parts > 1) != rebased {
			t.Errorf("rebased %t: it downloaded %d parts", rebased, parts)
		}
		if found, err := follower.snapshots.Find("first"); err != nil || found.ID.Ino(Root) != follower.ino(snapshotsPath+"/first") {
			t.Errorf("the snapshot has the found.ID %d: %v", found.ID, err)
		}
		_, err = follower.Create(Root, "file", NewInode{Mode: syscall.S_IFREG})
		follower.refused(err, syscall.EROFS)
		follower.remount()
		follower.expectTree(m.tree(), "the follower, mounted again")
	}
}

func TestFollowerThatFallsBehindCatchesUp(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", prose(1, 300<<10))
	m.publish()
	follower, old := site.follower(), site.keys("data/")[0]
	m.optimize()
	if m.expectNoLeaks(); slices.Contains(site.keys("data/"), old) {
		t.Fatal("the first segment is still there")
	}
	follower.expect("file", prose(1, 300<<10))
}

func TestFollowerOutlastsAFailedSwitch(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("first", prose(1, 1000))
	m.publish()
	follower := site.follower().impatient()
	before := follower.tree()
	m.put("second", prose(2, 1000))
	m.newBase()
	m.publish()
	noIndex := func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "/index/") {
			return s3test.Busy
		}
		return s3test.ReadOnly(r)
	}
	for _, killed := range []bool{false, true} {
		follower.proxy.SetRule(noIndex)
		follower.expectError(follower.SyncRemote(t.Context(), nil), ErrUnavailable)
		follower.expectTree(before, "after a failed switch, the follower")
		if follower.proxy.SetRule(s3test.ReadOnly); killed {
			follower.abandon()
			follower.mount()
		}
		follower.publish()
		before = m.tree()
		follower.expectTree(before, "the follower")
		follower.verify()
		m.put(fmt.Sprint(killed), nil)
		m.newBase()
		m.publish()
	}
	follower.proxy.SetRule(s3test.Always(s3test.Drop))
	follower.remount()
	follower.expectTree(before, "mounted in an outage, the follower")
	follower.close()
	if report, err := Export(t.Context(), follower.data, t.TempDir(), ExportOptions{Unlocker: unlockerFor(t)}); err != nil || report.Entries != int64(len(before)) {
		t.Errorf("export gave %+v and %v", report, err)
	}
}

// The writer keeps the number of names the same from state to state.
func TestFollowerShowsWholeStates(t *testing.T) {
	t.Parallel()
	const files = 200
	site := newSite(t)
	m := site.writer()
	for i := range files {
		m.put(fmt.Sprint("0-", i), nil)
	}
	m.publish()
	follower, done := site.follower(), make(chan struct{})
	var reader sync.WaitGroup
	defer reader.Wait()
	defer close(done)
	reader.Go(func() {
		for {
			select {
			case <-done:
				return
			default:
			}
			entries, err := follower.ReadDir(Root, 0, 1<<20)
			if err != nil || len(entries) != files+2 || slices.ContainsFunc(entries[2:], func(e DirEntry) bool { return e.Name[0] != entries[2].Name[0] }) {
				t.Error("a listing has", len(entries), "entries, or some of two states:", err)
				return
			}
		}
	})
	for round := range 8 {
		var err error
		for i := range files {
			err = errors.Join(err, m.move(fmt.Sprint(round, "-", i), fmt.Sprint(round+1, "-", i), NoReplace))
		}
		if m.must(err); round%2 == 1 {
			m.newBase()
		}
		m.publish()
		follower.publish()
	}
	follower.expectTree(m.tree(), "the follower")
}

func TestFollowerRefusesAnotherHistory(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.Grace = time.Hour
	m.mount().close()
	backup := site.keys("")
	m.mount().put("lost", prose(1, 1000))
	m.publish()
	follower := site.follower()
	want := follower.tree()
	m.abandon()
	for _, key := range site.keys("") {
		if !slices.Contains(backup, key) {
			m.must(os.Remove(site.path(key)))
		}
	}
	next := site.writer()
	for i := range 3 {
		next.put(fmt.Sprint(i), prose(2, 1000))
		next.publish()
		follower.expectError(follower.SyncRemote(t.Context(), nil), ErrOutOfDate, "set back")
		next.remount()
	}
	follower.expectTree(want, "the follower")
}
