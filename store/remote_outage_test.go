package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
)

// evicted returns a writer whose files are in the bucket only.
func (s *site) evicted(files map[string][]byte) *machine {
	m := s.writer()
	for name, contents := range files {
		m.put(name, contents)
	}
	m.publish()
	m.evictAll()
	m.remount()
	m.proxy.Reset()
	return m
}

func TestOutageIsNeverDamage(t *testing.T) {
	site, contents := newSite(t), prose(1, 1<<20)
	m := site.evicted(map[string][]byte{"away": contents, "dead": noise(1, 2<<20)})
	var log bytes.Buffer
	m.options.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelError}))
	m.impatient()
	m.remove("dead")
	m.must(m.orphans.Reap(t.Context()))

	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.expectError(m.collect(t.Context(), collector.Routine, index.Routine), ErrUnavailable)
	for _, fault := range []s3test.Fault{s3test.Drop, s3test.Deny, s3test.Astray} {
		m.proxy.SetRule(s3test.Always(fault))
		_, err := m.readAll(m.attr("away"))
		if m.expectError(err, ErrUnavailable); errors.Is(err, ErrUnreadable) {
			t.Errorf("fault %d counts as damage", fault)
		}
	}
	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.must(m.collect(t.Context(), collector.Routine, index.Routine))
	m.expectError(m.optimiser.Now(t.Context(), Root), ErrUnavailable)
	_, err := m.check(t.Context(), CheckOptions{Repair: true})
	m.expectError(err, ErrUnavailable)
	m.put("local", contents[:1000])
	m.expectError(m.SyncRemote(t.Context(), nil), ErrUnavailable)
	m.expect("local", contents[:1000])
	if status := m.status(); status.FailingSince.IsZero() || status.LastError == "" || status.UnsentBytes == 0 || status.UnsentSince.IsZero() {
		t.Errorf("in the outage the status is %+v", status)
	}
	m.expectError(m.Close(), ErrUnsent, "next mount")
	m.Store = nil

	t.Setenv("AWS_ACCESS_KEY_ID", "")
	if status, err := RemoteStatusOf(m.data, unlockerFor(t)); err != nil || status.Role != RoleWriter || status.UnsentBytes == 0 || status.UnsentSince.IsZero() {
		t.Errorf("unmounted and with no key, the status is %+v: %v", status, err)
	}
	_, err = Check(t.Context(), m.data, CheckOptions{Unlocker: unlockerFor(t)})
	m.expectError(err, ErrUnavailable, "AWS_ACCESS_KEY_ID")
	t.Setenv("AWS_ACCESS_KEY_ID", s3test.AccessKey)
	m.proxy.SetRule(s3test.Always(s3test.Deny))
	_, err = Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
	m.expectError(err, ErrUnavailable)
	target := t.TempDir()
	exported, err := Export(t.Context(), m.data, target, ExportOptions{Unlocker: unlockerFor(t)})
	m.expectError(err, ErrUnavailable, "1 left out")
	if names, _ := os.ReadDir(target); len(exported.Problems) > 0 || len(names) != 1 || names[0].Name() != "local" {
		t.Errorf("export wrote %v, and found %v", names, exported.Problems)
	}
	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.mount().expect("local", contents[:1000])

	m.proxy.SetRule(nil)
	m.startReplicating()
	eventually(t, "all is sent", func() bool { status := m.status(); return status.UnsentSince.IsZero() && status.FailingSince.IsZero() })
	m.expect("away", contents)
	m.close()
	site.follower().expect("local", contents[:1000])
	if report, err := Check(t.Context(), m.data, CheckOptions{Unlocker: unlockerFor(t)}); err != nil || len(report.Problems) > 0 || log.Len() > 0 {
		t.Errorf("afterwards fsck says %v and %v, and the log has %q", report.Problems, err, &log)
	}
}

func TestWaitingReadCanBeGivenUp(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.evicted(map[string][]byte{"away": prose(1, 5000)})
		local := m.put("local", prose(2, 5000))
		m.must(m.SyncAll())
		m.proxy.SetRule(s3test.Always(s3test.Stall))
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		into := make([]byte, 5000)
		_, err := m.Read(ctx, m.ino("away"), 0, into)
		m.expectError(err, context.DeadlineExceeded)
		if _, err := m.Read(ctx, local, 0, into); err != nil || !bytes.Equal(into, prose(2, 5000)) {
			t.Errorf("a local read beside it gave %v", err)
		}
		m.proxy.SetRule(nil)
		again := make([]byte, 5000)
		if _, err := m.Read(t.Context(), m.ino("away"), 0, again); err != nil || !bytes.Equal(again, prose(1, 5000)) || !bytes.Equal(into, prose(2, 5000)) {
			t.Errorf("the next read gave %v, or other bytes, or the first went on into its caller's buffer", err)
		}
	})
}

func TestReadersOfOneExtentWaitSideBySide(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.evicted(map[string][]byte{"away": prose(1, 5000)}).impatient()
		m.proxy.SetRule(s3test.Always(s3test.Drop))
		ino, start := m.ino("away"), time.Now()
		var readers sync.WaitGroup
		for range 40 {
			readers.Go(func() {
				if _, err := m.Read(t.Context(), ino, 0, make([]byte, 10)); !errors.Is(err, ErrUnavailable) {
					t.Error(err)
				}
			})
		}
		if readers.Wait(); time.Since(start) > m.options.Remote.Patience {
			t.Errorf("they waited for %v", time.Since(start))
		}
	})
}

func TestMountThatChangesNothingHasNothingUnsent(t *testing.T) {
	t.Parallel()
	m := newSite(t).evicted(map[string][]byte{"file": noise(1, 5000)}).impatient()
	m.must(m.SkipInodeNumbers(100))
	if space, err := m.Space(); err != nil || space.FreeBytes != 1<<50 || space.UsedBytes < 5000 || space.UsedBytes > 50000 {
		t.Errorf("the space is %+v: %v", space, err)
	}
	m.proxy.SetRule(s3test.Always(s3test.Drop))
	m.expectError(m.Close(), ErrUnsent, "could not be checked")
	if status, err := RemoteStatusOf(m.data, unlockerFor(t)); err != nil || !status.UnsentSince.IsZero() || status.FailingSince.IsZero() || !strings.Contains(status.LastError, "broke") {
		t.Errorf("the status is %+v: %v", status, err)
	}
	m.proxy.SetRule(nil)
	m.mount().close()
	if status, err := RemoteStatusOf(m.data, unlockerFor(t)); err != nil || !status.FailingSince.IsZero() {
		t.Errorf("after the outage, the status is %+v: %v", status, err)
	}
}

func TestOpeningCanBeGivenUp(t *testing.T) {
	t.Parallel()
	m := newSite(t).newMachine()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	m.proxy.SetRule(func(s3test.Request) s3test.Fault {
		cancel()
		return s3test.Stall
	})
	_, err := Open(ctx, m.data, m.options)
	m.expectError(err, context.Canceled)
}

func TestLocalSpaceIsKeptTo(t *testing.T) {
	t.Parallel()
	const local = 16 << 20
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.LocalBytes = local
	m.impatient().startReplicating()
	m.setPolicy(".", "none")
	block := noise(1, 1<<20)
	numbered := func(i int) []byte { return append(fmt.Append(nil, i), block...)[:len(block)] }
	within := func() {
		t.Helper()
		if used := m.localBytes(); used > local {
			t.Fatalf("DATA has %d bytes of data", used)
		}
	}
	ino, written := m.put("file", nil), 0
	write := func(ctx context.Context) error {
		err := m.Store.Write(ctx, ino, int64(written)<<20, numbered(written))
		if within(); err == nil {
			written++
		}
		return err
	}
	// The link is slower than the writer.
	m.proxy.SetLink(0, 60e6)
	for range 48 {
		m.must(write(t.Context()))
	}
	m.publish()

	m.proxy.SetRule(s3test.Always(s3test.Drop))
	var err error
	for err == nil && written < 100 {
		err = write(t.Context())
	}
	if m.refused(err, syscall.ENOSPC); written < 48+14 {
		t.Errorf("in the outage only %d MiB could be written", written-48)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	m.expectError(write(ctx), context.Canceled)
	m.proxy.SetRule(nil)
	m.proxy.SetLink(0, 0)
	eventually(t, "writes go on", func() bool { return write(t.Context()) == nil })

	m.remount()
	got := make([]byte, len(block))
	for i := range written {
		if _, err := m.Read(m.t.Context(), ino, int64(i)<<20, got); err != nil || !bytes.Equal(got, numbered(i)) {
			t.Fatalf("MiB %d differs: %v", i, err)
		}
	}
	m.close()
	within()
}

func TestAllThatIsDownloadedOrCachedIsChecked(t *testing.T) {
	t.Parallel()
	site, contents := newSite(t), noise(1, 200<<10)
	m := site.evicted(map[string][]byte{"file": contents})
	m.proxy.SetRule(s3test.Next(s3test.Corrupt, s3test.CutBody, s3test.Busy))
	m.expect("file", contents)

	m.remount()
	m.proxy.Reset()
	if m.expect("file", contents); m.proxy.Counts().Requests > 0 {
		t.Errorf("a cached file took the requests %v", m.proxy.Requests())
	}
	for _, damage := range []func(string){func(path string) { flipByte(t, path, 1000) }, func(path string) { m.must(os.Truncate(path, 1000)) }} {
		m.close()
		blocks, _ := filepath.Glob(m.data + "/cache/*")
		damage(blocks[0])
		m.mount().expect("file", contents)
	}

	// The index's objects are asked for twice, too.
	reader := site.newMachine()
	reader.options.ReadOnly = true
	corrupt := s3test.Every(1, s3test.Corrupt)
	reader.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "/index/") {
			return corrupt(r)
		}
		return s3test.Pass
	})
	reader.expectError(reader.tryMount(), nil, "/index/", "damaged")
	var asked sync.Map
	reader.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if _, again := asked.LoadOrStore(r.Key, true); r.Kind == s3test.Get && !again {
			return s3test.Corrupt
		}
		return s3test.Pass
	})
	reader.mount().expect("file", contents)
}

func TestLostObjectIsDamageThatFsckRepairs(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.evicted(map[string][]byte{"lost": noise(1, 100<<10)})
	lost := site.keys("data/")[0]
	m.put("sound", prose(2, 100<<10))
	m.publish()
	m.evictAll()
	m.must(os.Remove(site.path(lost)))
	_, err := m.readAll(m.attr("lost"))
	m.expectError(err, ErrUnreadable, lost)
	m.expectError(m.Close(), ErrUnsent, `"/lost"`)

	report, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
	if m.must(err); len(report.Problems) != 1 || report.Problems[0].Path != "/lost" {
		t.Fatalf("fsck found %+v", report.Problems)
	}
	want := m.mount().tree()
	m.close()
	recovered := site.writer()
	recovered.expectTree(want, "the repaired store")
	recovered.expect("sound", prose(2, 100<<10))
	recovered.verify()
}

func TestOutOfDateDataIsNotRepairedForWhatWasCollected(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	old := site.evicted(map[string][]byte{"file": noise(1, 100<<10)})
	old.close()
	next := site.writer()
	next.remove("file")
	next.remount()
	if next.expectNoLeaks(); len(site.keys("data/")) > 0 {
		t.Fatal("the segment is still there")
	}
	_, err := Check(t.Context(), old.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
	old.expectError(err, ErrUnavailable, "empty DATA")
}

func TestRepairNeverPublishesALossyIndex(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.evicted(map[string][]byte{"file": prose(1, 5000)})
	m.close()
	m.must(os.Truncate(m.data+"/journal-00000001", 20))
	m.must(os.Remove(m.data + "/index.db"))
	_, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
	m.expectError(err, index.ErrDamaged, "empty DATA")
	m.expectError(m.tryMount(), index.ErrDamaged, "empty DATA")
	site.writer().expect("file", prose(1, 5000))
}

func TestBucketFollowsModelThroughFaults(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.mount().optimiser.Settle = 0
	m.proxy.SetRule(s3test.Every(7, s3test.Busy, s3test.LoseReply, s3test.CutBody, s3test.Drop))
	w := newWorkload(m.fixture, 300, 32<<10)
	stopUpkeep := w.runUpkeep()
	var publisher routine
	publisher.start(func(ctx context.Context) {
		for ctx.Err() == nil {
			if err := errors.Join(m.SyncRemote(t.Context(), nil), m.sweepBucket()); err != nil {
				t.Error(err)
			}
			m.evictAll()
		}
	})
	defer publisher.stop()
	m.publish()
	follower := site.follower()
	for i := range steps(300) {
		if op := w.next(); op.name != "background" {
			w.must(op.run())
			w.compare(op.name)
		}
		// With no grace, a state may be gone before it has been downloaded.
		if i%20 == 0 && follower.SyncRemote(t.Context(), nil) == nil {
			follower.expectWhole()
		}
	}
	stopUpkeep()
	publisher.stop()
	m.expectNoLeaks()
	follower.publish()
	follower.expectTree(w.expected(), "the follower")
	follower.verify()
}

func TestDamageIsNeverPublishedOverASoundState(t *testing.T) {
	t.Parallel()
	site, contents := newSite(t), prose(1, 100<<10)
	for i, damage := range []func(path string) error{
		os.Remove,
		func(path string) error { return os.Truncate(path, 1000) },
		func(path string) error { flipByte(t, path, 1000); return nil },
	} {
		for _, named := range []bool{false, true} {
			site.prefix += "x"
			m := site.writer()
			m.put("file", contents)
			m.publish()
			m.optimize()
			if m.proxy.SetRule(s3test.ReadOnly); named {
				m.expectError(m.SyncRemote(t.Context(), nil), nil, "s3:PutObject")
			}
			m.abandon()
			m.proxy.SetRule(nil)
			m.must(damage(m.data + "/segments/0000000002.seg"))
			m.dropParity()
			m.mount().put("other", prose(2, 1000))
			m.expectError(m.SyncRemote(t.Context(), nil), nil, "uploading has stopped", "0000000002.seg")
			m.expectError(m.sweepBucket(), nil, "uploading has stopped")
			site.follower().expectTree(tree{"file": string(contents)}, fmt.Sprint("after damage ", i, ", the bucket"))

			if named {
				m.expectError(m.Close(), ErrUnsent)
				_, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
				m.must(err)
				m.mount()
			} else {
				m.remove("file")
				m.must(m.orphans.Reap(t.Context()))
			}
			m.publish()
			site.follower().expect("other", prose(2, 1000))
		}
	}
}

func TestSpaceThatDiesWhileTheCollectorLacksRoomComesBack(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.newMachine()
	m.options.Remote.LocalBytes = 16 << 20
	m.mount().put("old", noise(1, 1<<20))
	m.publish()
	m.must(m.Punch(m.ino("old"), 0, 512<<10))
	for i := range 63 {
		m.put(fmt.Sprint(i), noise(2, 256<<10))
		m.must(m.SyncAll())
	}
	// Nothing uploads here, so a collector that waited for room would wait for good.
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	m.must(m.collector.Run(ctx, collector.Routine))
	if used := m.status().UnsentBytes; used > 16<<20 {
		t.Errorf("the collector has left %d bytes unsent", used)
	}
	for i := range 63 {
		m.remove(fmt.Sprint(i))
	}
	m.must(m.orphans.Reap(ctx))
	m.must(m.Store.Write(ctx, m.ino("old"), 0, noise(3, 1<<20)))
}

func TestInterruptedUploadIsResumed(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.put("file", noise(1, 100<<10))
	m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if strings.Contains(r.Key, "/index/") {
			return s3test.Deny
		}
		return s3test.Pass
	})
	m.expectError(m.Close(), ErrUnsent)
	m.proxy.SetRule(nil)
	m.mount().evictAll()
	if m.traffic(); m.localBytes() < 100<<10 {
		t.Error("a segment was evicted that no manifest names")
	}
	m.publish()
	if _, up, _ := m.traffic(); up > 0 {
		t.Errorf("%d bytes were uploaded again", up)
	}
	site.follower().expect("file", noise(1, 100<<10))
}

// A claim that is held up for longer than the grace finds its number free again.
func TestStalledClaimDoesNotWin(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	holder, late := site.writer(), site.newMachine()
	holder.publish()
	stall := sync.OnceFunc(func() {
		for i := range 2 {
			holder.put(fmt.Sprint(i), prose(1, 1000))
			holder.publish()
		}
		holder.must(holder.sweepBucket())
	})
	late.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Put && strings.Contains(r.Key, "/head/") {
			stall()
		}
		return s3test.Pass
	})
	late.options.Remote.TakeOver = true
	late.mount().expectTree(holder.tree(), "the late writer")
	holder.expectError(holder.SyncRemote(t.Context(), nil), ErrTakenOver)
}

func TestFreezingUploadsAndThenLeavesDataAlone(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.evicted(map[string][]byte{"away": prose(1, 5000)}).inBackground()
	m.put("last", prose(2, 5000))
	m.must(m.Freeze())
	before := m.localBytes()
	if m.expect("away", prose(1, 5000)); m.localBytes() != before {
		t.Error("a read changed DATA")
	}
	site.follower().expect("last", prose(2, 5000))
	m.Thaw()
	m.put("later", nil)
	m.close()
	site.follower().attr("later")
}

func TestFsckHasDamagedObjectsUploadedAgain(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"data/", "index/", "head/"} {
		site := newSite(t)
		m := site.writer()
		m.put("file", noise(1, 100<<10))
		m.close()
		keys := site.keys(kind)
		flipByte(t, site.path(keys[len(keys)-1]), 30)
		// A manifest needs no repair: any mount writes another.
		for _, repair := range []bool{false, true} {
			report, err := Check(t.Context(), m.data, CheckOptions{Repair: repair, Unlocker: unlockerFor(t)})
			if m.must(err); kind != "head/" && (len(report.Problems) != 1 || !strings.Contains(report.Problems[0].Detail, kind) || report.Problems[0].LostBytes > 0) {
				t.Fatalf("with damage in %s, fsck found %+v", kind, report.Problems)
			}
		}
		m.mount().close()
		site.follower().expect("file", noise(1, 100<<10))
		m.must(os.RemoveAll(site.path("")))
		_, err := Check(t.Context(), m.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)})
		m.expectError(err, ErrUnavailable, "emptied")
	}
}
