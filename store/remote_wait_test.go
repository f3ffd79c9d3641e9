package store

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
)

// fill writes so many MiB that do not compress, and returns the first error.
func (m *machine) fill(ctx context.Context, name string, mebibytes int64) (err error) {
	ino, block := m.put(name, nil), noise(1, 1<<20)
	for i := int64(0); i < mebibytes && err == nil; i++ {
		err = m.Store.Write(ctx, ino, i<<20, block)
	}
	return err
}

func TestWriteThatWaitsForAFullDiskCanBeGivenUp(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.newMachine()
		m.mountOnSmallDisk(24 << 20)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var stalledAt time.Time
		stall := sync.OnceFunc(func() {
			stalledAt = time.Now()
			cancel()
		})
		m.proxy.SetRule(func(s3test.Request) s3test.Fault {
			stall()
			return s3test.Stall
		})
		err := m.fill(ctx, "file", 32)
		if m.expectError(err, context.Canceled); time.Since(stalledAt) > 0 {
			t.Errorf("it went on waiting for %v", time.Since(stalledAt))
		}
	})
}

// The writer has long used up its patience on a slow upload when one request has to be repeated.
func TestOneFailedRequestRefusesNoWriter(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.newMachine()
		m.options.Remote.LocalBytes, m.options.Remote.Patience = 16<<20, 3*time.Second
		m.mount().startReplicating()
		var segments, parts atomic.Int64
		m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
			switch {
			case strings.Contains(r.Key, "/data/") && segments.Add(1) <= 8:
				time.Sleep(2 * time.Second)
			case !strings.Contains(r.Key, "/index/") || segments.Load() == 0:
			case parts.Add(1) == 1:
				time.Sleep(1500 * time.Millisecond)
				return s3test.Busy
			default:
				time.Sleep(300 * time.Millisecond)
			}
			return s3test.Pass
		})
		m.must(m.fill(t.Context(), "file", 20))
		if m.publish(); m.status().Failures == 0 {
			t.Error("no request failed")
		}
	})
}

func TestWriterOnAFullDiskWaitsOutAnOutage(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.newMachine()
		m.options.Remote.Patience = 200 * time.Millisecond
		m.mountOnSmallDisk(24 << 20)
		m.proxy.SetRule(s3test.Always(s3test.Busy))
		m.refused(m.fill(t.Context(), "first", 32), syscall.ENOSPC)
		m.proxy.SetRule(s3test.Next(s3test.Busy))
		m.must(m.fill(t.Context(), "second", 4))
	})
}

// onWrite is a log that calls a function.
type onWrite func()

func (f onWrite) Write(line []byte) (int, error) { f(); return len(line), nil }

func TestWriterUsesRoomThatAnUploadHasJustMade(t *testing.T) {
	t.Parallel()
	m := newSite(t).newMachine()
	// The warning of a full disk comes after the search for room.
	m.options.Log = slog.New(slog.NewTextHandler(onWrite(sync.OnceFunc(m.publish)), &slog.HandlerOptions{Level: slog.LevelWarn}))
	m.mountOnSmallDisk(24 << 20)
	m.must(m.fill(t.Context(), "file", 32))
}

func TestExportOutlastsAFailedRequest(t *testing.T) {
	t.Parallel()
	contents := noise(1, 100<<10)
	m := newSite(t).evicted(map[string][]byte{"file": contents}).impatient()
	// As after a request that was made ahead of the reader.
	m.proxy.SetRule(s3test.Always(s3test.Deny))
	m.expectError(m.SyncRemote(t.Context(), nil), nil, "denied")
	m.proxy.SetRule(nil)
	_, err := m.exportSource(t.Context(), m.data).Read(m.ino("file"), 0, make([]byte, len(contents)))
	m.must(err)
}

func TestSyncsWaitSideBySide(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		m := site.newMachine().impatient()
		m.put("file", prose(1, 1000))
		m.proxy.SetRule(s3test.Always(s3test.Stall))
		start := time.Now()
		var syncs sync.WaitGroup
		for range 3 {
			syncs.Go(func() {
				if err := m.SyncRemote(t.Context(), nil); !errors.Is(err, ErrUnavailable) {
					t.Error(err)
				}
			})
		}
		if syncs.Wait(); time.Since(start) > time.Second {
			t.Errorf("they waited for %v", time.Since(start))
		}
	})
}

// A writer on a full disk may have looked the replica up before the store was detached.
func TestDetachedStoreIsNotPublishedForRoom(t *testing.T) {
	t.Parallel()
	m := newSite(t).writer()
	r := m.writer()
	m.must(r.BringHome(t.Context(), 1<<30, nil))
	m.must(r.Detach(t.Context()))
	m.put("file", prose(1, 1000))
	m.must(m.SyncAll())
	if m.proxy.Reset(); r.PublishForRoom(t.Context()) || m.proxy.Counts().Requests > 0 {
		t.Errorf("it made the requests %v", m.proxy.Requests())
	}
}

func TestOutageCostsOneWait(t *testing.T) {
	withClock(t, func(t *testing.T, site *site) {
		files := map[string][]byte{"0": noise(0, 1<<20), "1": noise(1, 1<<20), "2": noise(2, 1<<20)}
		m := site.evicted(files)
		var log bytes.Buffer
		m.options.Log = slog.New(slog.NewTextHandler(&log, nil))
		m.options.Remote.Patience, m.options.Remote.LocalBytes = time.Second, 16<<20
		m.remount()
		m.proxy.SetRule(s3test.Always(s3test.Busy))
		read := func(name string) (tries int) {
			m.proxy.Reset()
			_, err := m.Read(t.Context(), m.ino(name), 0, make([]byte, 10))
			m.expectError(err, ErrUnavailable)
			return m.proxy.Counts().Requests
		}
		read("0")
		// The first read's last try may come during the second.
		if second, third := read("1"), read("2"); second > 3 || third > 3 {
			t.Errorf("after the wait, reads took %d and %d tries", second, third)
		}
		if strings.Count(log.String(), "a read has failed") != 1 || !strings.Contains(log.String(), "path=/0") {
			t.Errorf("the log has %q", &log)
		}
		// Nothing publishes here, so a writer that began a wait of its own would never end it.
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		m.refused(m.fill(ctx, "new", 17), syscall.ENOSPC)
		m.must(m.writer().AwaitUploads(ctx, 1<<20))

		m.proxy.SetRule(s3test.Next(s3test.Drop))
		m.expect("1", files["1"])
	})
}

func TestRestoreDownloadsNothingAndKnowsWhatIsLost(t *testing.T) {
	t.Parallel()
	site, old := newSite(t), prose(1, 1<<20)
	m := site.writer()
	m.setPolicy(".", "level=1,effort=quick")
	m.put("lost", noise(1, 5000))
	m.optimize()
	m.publish()
	lost := site.keys("data/")[0]
	files := map[string][]byte{"plain": old, "patch": slices.Concat([]byte("a new first line\n"), old)}
	for _, name := range []string{"plain", "patch"} {
		m.put(name, files[name])
		m.must(m.SyncAll())
		m.must(m.optimiser.Now(t.Context(), m.ino(name)))
	}
	if len(m.patches()) == 0 {
		t.Fatal("there is no patch")
	}
	m.take("s")
	m.publish()
	m.evictAll()
	m.remount()
	for _, name := range []string{"lost", "plain", "patch"} {
		m.remove(name)
		m.put(name, []byte("good"))
	}
	m.must(os.Remove(site.path(lost)))
	m.expectError(m.SyncRemote(t.Context(), nil), ErrLost, `snapshots/s/lost"`)
	m.must(m.orphans.Reap(t.Context()))
	m.expectError(m.SyncRemote(t.Context(), nil), ErrLost, `snapshots/s/lost"`)

	m.proxy.Reset()
	if m.expectError(m.tryRestore(), syscall.EIO, `"/lost"`); m.proxy.Counts().Requests > 0 {
		t.Errorf("it made the requests %v", m.proxy.Requests())
	}
	m.expect("lost", []byte("good"))
	m.expect("plain", files["plain"])
	m.expect("patch", files["patch"])
}

func TestRoomIsMadeDuringTheCollectorsDownload(t *testing.T) {
	t.Parallel()
	m := newSite(t).evicted(map[string][]byte{"old": noise(1, 4<<20)})
	m.must(m.Punch(m.ino("old"), 0, 3<<20))
	m.put("dead", noise(2, 1<<20))
	m.must(m.SyncAll())
	stalled, goOn := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() { close(stalled) })
	m.proxy.SetRule(func(s3test.Request) s3test.Fault {
		stall()
		<-goOn
		return s3test.Pass
	})
	collected, reclaimed := make(chan error, 1), make(chan error, 1)
	go func() { collected <- m.collector.Run(t.Context(), collector.Routine) }()
	<-stalled
	m.remove("dead")
	go func() {
		reclaimed <- errors.Join(m.orphans.Reap(t.Context()), m.collector.Run(t.Context(), collector.DeleteOnly))
	}()
	select {
	case err := <-reclaimed:
		if err != nil || m.localBytes() > 0 {
			t.Errorf("%d bytes are left: %v", m.localBytes(), err)
		}
	case <-time.After(15 * time.Second):
		t.Error("freeing space waits for the download")
	}
	close(goOn)
	m.must(<-collected)
	m.expect("old", append(make([]byte, 3<<20), noise(1, 4<<20)[3<<20:]...))
}

func TestAttachedDataWaitsForASlowListing(t *testing.T) {
	withClock(t, func(_ *testing.T, site *site) {
		m := site.writer()
		m.close()
		other := site.writer()
		other.put("file", prose(1, 1000))
		other.close()
		var stalled atomic.Bool
		m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
			if r.Kind == s3test.List && !stalled.Swap(true) {
				return s3test.Stall
			}
			return s3test.Pass
		})
		m.mount().expect("file", prose(1, 1000))
	})
}
