package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
)

func TestBucketFollowsModel(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		site := newSite(t)
		m := site.writer()
		m.publish()
		follower := site.follower()
		w, published := newWorkload(m.fixture, 200+seed, 16<<10<<(seed%3*2)), tree{}
		for range steps(250) {
			op := w.step()
			switch w.random.IntN(22) {
			case 9:
				m.outliveOneLoss(w.random, published)
				published = w.expected()
			case 11, 12:
				m.outliveBadBlock(w.random, w.expected())
				published = w.expected()
			case 10:
				m.close()
				other := site.writer()
				w.fixture = other.fixture
				w.someSteps(3)
				other.close()
				w.fixture, published = m.mount().fixture, w.expected()
			case 0, 1, 2:
				m.publish()
				published = w.expected()
			case 3:
				m.evictAll()
			case 4:
				m.must(m.sweepBucket())
			case 5:
				m.remount()
				published = w.expected()
			case 6, 7:
				follower.publish()
				follower.expectTree(published, "the follower after "+op.name)
				follower.verify()
			case 8:
				if w.random.IntN(3) == 0 {
					m.close()
					m = site.writer()
					w.fixture, published = m.fixture, w.expected()
				}
			}
			w.compare(op.name)
		}
		w.verify()
		m.expectNoLeaks()
		site.successor().expectTree(w.expected(), "the recovered store")
	})
}

func TestAttachAndRecoverBeforeAnyDataIsFetched(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	remote := m.options.Remote
	m.options.Remote = RemoteOptions{}
	m.mount().mkdir("dir", "hot")
	m.put("dir/text", prose(1, 3<<20))
	m.put("noise", noise(2, 1<<20))
	want := m.tree()
	m.close()

	m.options.Remote = remote
	m.mount().inBackground()
	eventually(t, "it is uploaded", func() bool { return !m.status().StateTime.IsZero() })
	m.close()
	m.options.Remote = RemoteOptions{}
	if status := m.mount().status(); status.URL != remote.URL || status.Role != RoleWriter || status.RemoteBytes < 1<<20 || !status.UnsentSince.IsZero() {
		t.Errorf("with the remote remembered, the status is %+v", status)
	}
	m.close()

	recovered := site.writer()
	if size := recovered.attr("dir/text").Size; size != 3<<20 {
		t.Errorf("the size is %d", size)
	}
	for _, request := range recovered.proxy.Requests() {
		if strings.Contains(request.Key, "/data/") {
			t.Errorf("recovery asked for %s", request.Key)
		}
	}
	if recovered.localBytes() != 0 {
		t.Error("the recovered DATA starts with data")
	}
	recovered.expectTree(want, "the recovered store")
	recovered.verify()
	for _, root := range []string{m.data, recovered.data, site.path("")} {
		m.must(filepath.WalkDir(root, func(path string, _ os.DirEntry, err error) error {
			if contents, _ := os.ReadFile(path); bytes.Contains(contents, []byte(s3test.SecretKey)) {
				t.Errorf("%s has the secret", path)
			}
			return err
		}))
	}
}

func TestFormat1StoreIsUpgradedWhenAttached(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	site := newSite(t)
	m := site.newMachine()
	m.must(os.CopyFS(m.data, os.DirFS("testdata/format1")))
	m.mount()
	if label, _ := os.ReadFile(m.data + "/format"); string(label) != formatLine()+"\n" {
		t.Errorf("the attached store says %q", label)
	}
	m.close()
	recovered := site.writer()
	for name, contents := range goldenContents() {
		recovered.expect(name, contents)
	}
	recovered.verify()
}

func TestWrongPlacesAreRefused(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	first := site.writer()
	first.put("file", prose(1, 1000))
	first.close()
	before := site.keys("")

	other := site.newMachine()
	remote := other.options.Remote
	other.options.Remote = RemoteOptions{Lag: time.Hour}
	other.expectError(other.tryMount(), nil, "no remote", "--remote")
	other.options.Remote = RemoteOptions{}
	other.mount().close()
	other.options.Remote = remote
	other.expectError(other.tryMount(), nil, "already holds a store", "empty DATA")
	other.options.ReadOnly = true
	other.expectError(other.tryMount(), nil, "not attached")

	stranger := site.newMachine()
	stranger.must(os.WriteFile(stranger.data+"/remote", []byte("notes"), 0o600))
	stranger.expectError(stranger.tryMount(), ErrNotAStore)

	blank := site.newMachine()
	blank.options.Remote.URL += "/data"
	blank.expectError(blank.tryMount(), nil, "not a bczfs store", "empty prefix")
	blank.options.Remote.URL = remote.URL + "-new"
	blank.options.Remote.LocalBytes = 1 << 20
	blank.expectError(blank.tryMount(), nil, "local=", "16MiB")
	blank.options.Remote.LocalBytes, blank.options.ReadOnly = 0, true
	blank.expectError(blank.tryMount(), nil, "holds no store")
	blank.options.ReadOnly = false
	blank.proxy.SetRule(s3test.Always(s3test.IgnoreCondition))
	blank.expectError(blank.tryMount(), nil, "conditional writes", "trustserver")
	if names, _ := os.ReadDir(blank.data); len(names) > 0 {
		t.Errorf("the refusals left %v in DATA", names)
	}
	blank.options.Remote.TrustServer = true
	blank.mount().close()

	first.options.Remote.URL = blank.options.Remote.URL
	first.expectError(first.tryMount(), ErrOutOfDate, "another store")
	first.options.Remote.URL = remote.URL + "-empty"
	first.expectError(first.tryMount(), ErrOutOfDate, "wrong place")
	if after := site.keys(""); fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("the bucket went from %v to %v", before, after)
	}
	first.options.Remote = RemoteOptions{}
	first.mount().expect("file", prose(1, 1000))
}

func TestSecondWriterIsRefusedOrTakesOver(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	old := site.writer()
	old.put("sent", prose(1, 100<<10))
	old.publish()
	old.put("unsent", prose(2, 100<<10))
	old.must(old.SyncAll())

	second := site.newMachine()
	second.expectError(second.tryMount(), ErrHeld, old.data, "-o takeover")
	second.options.Remote.TakeOver = true
	second.mount().put("new", prose(3, 100<<10))
	second.publish()
	want, keys := second.tree(), site.keys("")
	if len(want) != 2 {
		t.Errorf("the new writer has %d files", len(want))
	}

	old.expectError(old.SyncRemote(t.Context(), nil), ErrTakenOver, second.data)
	err := old.Write(old.ino("sent"), 0, []byte("x"))
	old.refused(err, syscall.EROFS)
	old.expectError(err, ErrTakenOver)
	old.expectError(old.Close(), ErrUnsent, "-o ro")
	old.expectError(old.tryMount(), ErrOutOfDate, "never reached the bucket")
	if after := site.keys(""); fmt.Sprint(after) != fmt.Sprint(keys) {
		t.Errorf("the old writer changed the bucket from %v to %v", keys, after)
	}
	old.options.ReadOnly = true
	old.mount().expect("unsent", prose(2, 100<<10))
	site.follower().expectTree(want, "the bucket")
}

func TestRestoredDataNeverOverwritesTheBucket(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, backup := site.writer(), site.newMachine()
	m.put("old", prose(1, 1000))
	m.publish()
	m.must(os.CopyFS(backup.data, os.DirFS(m.data)))
	m.put("new", prose(2, 1000))
	want := m.tree()
	m.close()

	backup.proxy, backup.options.Remote.Endpoint, backup.options.Remote.TakeOver = m.proxy, m.proxy.Endpoint, true
	// In an outage it cannot know, and soon has more commits than the bucket.
	backup.proxy.SetRule(s3test.Always(s3test.Drop))
	backup.impatient()
	for i := range 20 {
		backup.put(fmt.Sprint(i), prose(3, 1000))
		backup.must(backup.SyncAll())
	}
	backup.proxy.SetRule(nil)
	backup.expectError(backup.SyncRemote(t.Context(), nil), ErrTakenOver, "never reached the bucket")
	backup.expect("19", prose(3, 1000))
	site.follower().expectTree(want, "the bucket")
}

func TestDetachBringsEverythingHome(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine().impatient()
	m.put("away", noise(1, 3<<20))
	m.publish()
	m.evictAll()
	m.put("rotten", noise(2, 1<<20))
	m.publish()
	files, _ := filepath.Glob(m.data + "/segments/*.seg")
	flipByte(t, files[0], 1000)
	m.put("unsent", prose(3, 1<<20))
	want := m.tree()

	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.expectError(m.Detach(t.Context(), nil), ErrUnavailable)
	m.proxy.SetRule(s3test.Next(s3test.Corrupt))
	var done, total int64
	m.must(m.Detach(t.Context(), func(d, t int64) { done, total = d, t }))
	if _, attached := m.RemoteStatus(); attached || done != total || total < 4<<20 {
		t.Errorf("attached is %t after %d of %d bytes", attached, done, total)
	}
	m.proxy.Reset()
	m.put("later", prose(4, 1000))
	m.remove("later")
	m.options.Remote = RemoteOptions{}
	m.remount()
	m.expectTree(want, "the detached store")
	if m.verify(); m.proxy.Counts().Requests > 0 {
		t.Errorf("the detached store made the requests %v", m.proxy.Requests())
	}
	m.expectError(m.SyncRemote(t.Context(), nil), ErrNoRemote)
	site.writer().expectTree(want, "what the bucket keeps")

	m.close()
	site.prefix = "again"
	m.options.Remote = site.newMachine().options.Remote
	m.mount().close()
	site.writer().expectTree(want, "the store attached again")
}

func flipByte(t *testing.T, path string, offset int64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	one := make([]byte, 1)
	_, readErr := file.ReadAt(one, offset)
	one[0] ^= 1
	if _, err = file.WriteAt(one, offset); errors.Join(readErr, err) != nil {
		t.Fatal(readErr, err)
	}
}

func TestObjectsAreDeletedOnlyAfterTheGrace(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.Grace = 700 * time.Millisecond
	m.mount().put("file", noise(1, 100<<10))
	m.publish()
	m.remove("file")
	m.must(errors.Join(m.orphans.Reap(t.Context()), m.collect(t.Context(), collector.Routine, index.Routine)))
	// The grace does not start while the bucket's state still has the file.
	m.must(m.sweepBucket())
	time.Sleep(m.options.Remote.Grace)
	m.must(m.sweepBucket())
	site.follower().expect("file", noise(1, 100<<10))

	start := time.Now()
	m.remount()
	eventually(t, "the segment is deleted", func() bool { m.must(m.sweepBucket()); return len(site.keys("data/")) == 0 })
	if waited := time.Since(start); waited < m.options.Remote.Grace-time.Millisecond {
		t.Errorf("it was deleted after %v", waited)
	}
}

func TestBucketKeepsUpAndAnIdleWriterIsSilent(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.Lag, m.options.Remote.Grace, m.options.Paused = time.Second, time.Hour, true
	m.mount().publish()
	follower := site.newMachine()
	follower.options.ReadOnly, follower.options.Remote.Lag = true, time.Second
	follower.mount().inBackground()
	m.inBackground().put("file", prose(1, 1000))
	eventually(t, "the follower has the file", func() bool {
		attr, err := follower.Lookup(Root, "file")
		return err == nil && attr.Size == 1000
	})
	eventually(t, "all is sent", func() bool { return m.status().UnsentSince.IsZero() })
	m.proxy.Reset()
	follower.proxy.Reset()
	time.Sleep(2 * time.Second)
	if requests := m.proxy.Requests(); len(requests) > 0 {
		t.Errorf("the idle writer made the requests %v", requests)
	}
	if counts := follower.proxy.Counts(); counts.Requests == 0 || counts.Requests != counts.ByKind[s3test.Get] {
		t.Errorf("the idle follower made the requests %v", counts.ByKind)
	}
}

func TestDataWithoutItsLinkIsLocalOnlyIfItIsWhole(t *testing.T) {
	t.Parallel()
	for _, evicted := range []bool{false, true} {
		m := newSite(t).writer()
		m.put("file", prose(1, 5000))
		if m.publish(); evicted {
			m.evictAll()
		}
		m.close()
		m.must(os.Remove(m.data + "/remote"))
		m.options.Remote = RemoteOptions{}
		if !evicted {
			m.mount().expect("file", prose(1, 5000))
			m.optimize()
			m.verify()
			continue
		}
		m.expectError(m.tryMount(), nil, `"remote"`, "empty DATA")
		_, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
		m.expectError(err, nil, `"remote"`)
	}
}

func TestCopyOfADataInUseIsASecondWriter(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, copied := site.writer(), site.newMachine()
	m.publish()
	m.must(os.CopyFS(copied.data, os.DirFS(m.data)))
	copied.expectError(copied.tryMount(), ErrHeld, m.data, "-o takeover")
	m.publish()
	copied.options.Remote.TakeOver = true
	copied.mount().close()

	// Once the store is released, its DATA may move.
	moved := site.newMachine()
	m.must(os.CopyFS(moved.data, os.DirFS(copied.data)))
	moved.mount().publish()
}
