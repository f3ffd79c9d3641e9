package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/parity"
)

// garble inverts a file's blocks, as far as it has them.
func garble(t testing.TB, path string, blocks ...int64) {
	t.Helper()
	contents, err := os.ReadFile(path)
	for _, block := range blocks {
		for i := block * disk.BlockBytes; i < min((block+1)*disk.BlockBytes, int64(len(contents))); i++ {
			contents[i] ^= 0xff
		}
	}
	if err := errors.Join(err, os.WriteFile(path, contents, 0o600)); err != nil {
		t.Fatal(err)
	}
}

func (s *site) object(key string) []byte {
	s.t.Helper()
	object, err := os.ReadFile(s.path(key))
	s.must(err)
	return object
}

func blocksIn(length int) int64 { return int64(length+disk.BlockBytes-1) / disk.BlockBytes }

// outliveBadBlock garbles any block of an object, and of a segment's file or the cache. Nothing may be lost, and a scrub must leave the object as it was.
func (m *machine) outliveBadBlock(random *rand.Rand, want tree) {
	m.publish()
	var keys []string
	m.must(m.catalog.View(func(tx *catalog.Tx) error {
		for object := range tx.Segments().Objects(0) {
			if tx.Segments().LiveBytes(object.Segment) > 0 {
				keys = append(keys, object.Name())
			}
		}
		return nil
	}))
	if len(keys) == 0 {
		return
	}
	key := keys[random.IntN(len(keys))]
	sound := m.site.object(key)
	garble(m.t, m.site.path(key), random.Int64N(blocksIn(len(sound))))
	if here := slices.Concat(m.dataFiles("segments/*.seg"), m.dataFiles("cache/*")); len(here) > 0 {
		path := here[random.IntN(len(here))]
		contents, err := os.ReadFile(path)
		m.must(err)
		garble(m.t, path, random.Int64N(max(blocksIn(len(contents)), 1)))
	}
	reader := m.site.follower()
	defer reader.discard()
	reader.expectTree(want, "with a bad block in "+key+", the bucket")
	if report := m.scrub(); len(report.Losses) > 0 || slices.ContainsFunc(report.Mends, func(mend Mend) bool { return !mend.Done }) {
		m.t.Fatalf("with a bad block in %s, a scrub says %+v", key, report)
	}
	if m.verify(); !bytes.Equal(m.site.object(key), sound) {
		m.t.Fatalf("a scrub has not mended %s", key)
	}
	m.publish()
}

// withOneObject returns a writer whose DATA has nothing of the one object, which holds files of so many bytes.
func (s *site) withOneObject(files, length int) (m *machine, key string, want tree) {
	m = s.writer()
	for i := range files {
		m.put(fmt.Sprint(i), noise(uint64(i), length))
	}
	want = m.tree()
	m.publish()
	m.evictAll()
	m.remount()
	m.must(m.sweepBucket())
	keys := s.keys("data/")
	if len(keys) != 1 {
		s.t.Fatalf("the objects are %q", keys)
	}
	return m, keys[0], want
}

// writerWithoutParity is for a test that counts the other bytes.
func (s *site) writerWithoutParity() *machine {
	m := s.newMachine()
	m.options.ParityPercent = ParityOff
	return m.mount()
}

func (m *machine) wholeDownloads(object []byte) int {
	return len(slices.DeleteFunc(m.proxy.Requests(), func(r s3test.Request) bool { return r.Down != int64(len(object)) }))
}

func (m *machine) expectMends(done bool, words ...string) {
	m.t.Helper()
	report := m.scrub()
	if len(report.Losses) > 0 || !slices.EqualFunc(report.Mends, words, func(mend Mend, word string) bool { return mend.Done == done && strings.Contains(mend.Detail, word) }) {
		m.t.Fatalf("a scrub says %+v, want %q, mended: %v", report, words, done)
	}
}

func TestABucketIsFollowedAsTheJournalsHeadChangesWidth(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, sizes := site.writer(), map[int64]bool{}
	for i, stored := range []int64{0, 64_000_000, 64_000_000, 0} {
		m.put(fmt.Sprint("before", i), prose(uint64(i), 1000))
		m.must(m.SyncAll())
		m.index.Fit(stored)
		m.must(m.index.Tidy(index.Tight))
		journals := m.dataFiles("journal-*")
		info, err := os.Stat(journals[len(journals)-1])
		m.must(err)
		sizes[info.Size()>>18] = true
		m.put(fmt.Sprint("after", i), prose(uint64(10+i), 1000))
		m.publish()
		if got := site.follower().tree(); !maps.Equal(got, m.tree()) {
			t.Fatalf("in round %d a follower has %d files", i, len(got))
		}
	}
	if len(sizes) != 2 {
		t.Error("the head kept its width")
	}
}

func TestAnyBlockOfAnObjectIsMended(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for _, length := range []int{100, 4096, 9000} {
		site.prefix += "x"
		m, key, want := site.withOneObject(1, length)
		sound := site.object(key)
		for block := range blocksIn(len(sound)) {
			garble(t, site.path(key), block)
			follower := site.follower()
			follower.expectTree(want, fmt.Sprintf("with block %d bad, the follower", block))
			follower.expectMends(false, key)
			follower.discard()
			if m.expectMends(true, key); !bytes.Equal(site.object(key), sound) {
				t.Fatalf("block %d after %d bytes is not as it was", block, length)
			}
		}
		m.expectMends(true)
	}
}

func TestReadsOfADamagedObjectShareOneDownload(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, want := site.withOneObject(200, 10_000)
	m.close()
	sound := site.object(key)
	garble(t, site.path(key), 3, 50, 100, 151, 200, 301, 402, 451)

	target := t.TempDir()
	report, err := Export(t.Context(), m.data, target, ExportOptions{Unlocker: unlockerFor(t)})
	if m.must(err); len(report.Problems) > 0 {
		t.Fatalf("export says %+v", report.Problems)
	}
	var log bytes.Buffer
	m.options.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	for _, m.options.ReadOnly = range []bool{true, false} {
		m.mount().proxy.Reset()
		log.Reset()
		var readers sync.WaitGroup
		for name, contents := range want {
			attr := m.attr(name)
			readers.Go(func() {
				exported, _ := os.ReadFile(filepath.Join(target, name))
				if got, err := m.readAll(attr); string(got) != contents || string(exported) != contents {
					t.Errorf("%s is wrong: %v", name, err)
				}
			})
		}
		readers.Wait()
		if whole := m.wholeDownloads(sound); whole != 1 || m.proxy.Counts().ByKind[s3test.Put] > 0 {
			t.Errorf("reading took %d whole downloads, and %+v", whole, m.proxy.Counts())
		}
		m.proxy.Reset()
		members, err := m.catalog.Members(t.Context(), 1)
		for _, member := range members {
			err = errors.Join(err, m.blobs.Verify(t.Context(), &member.Extent))
		}
		if m.must(err); len(members) != len(want) || m.wholeDownloads(sound) > 0 {
			t.Errorf("reading %d extents again took %+v", len(members), m.proxy.Counts())
		}
		m.close()
		if bytes.Equal(site.object(key), sound) == m.options.ReadOnly || strings.Count(log.String(), "\n") != 1 {
			t.Errorf("read-only: %v, mended: %v, and the log has %s", m.options.ReadOnly, bytes.Equal(site.object(key), sound), &log)
		}
	}
	if health := m.mount().fixture.status(); health.RepairedBytes != 8*disk.BlockBytes {
		t.Errorf("the health is %+v", health)
	}
}

func TestObjectBeyondItsParityIsNotDownloadedForEachRead(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, want := site.withOneObject(20, 10_000)
	sound := site.object(key)
	garble(t, site.path(key), 0, 1)
	damaged := site.object(key)
	m.proxy.Reset()
	for range 3 {
		lost := slices.DeleteFunc(slices.Collect(maps.Keys(want)), func(name string) bool {
			_, err := m.readAll(m.attr(name))
			return !errors.Is(err, ErrUnreadable)
		})
		if len(lost) != 1 {
			t.Fatalf("%q are lost", lost)
		}
	}
	whole := m.wholeDownloads(sound)
	if report := m.scrub(); whole != 2 || report.Health.DamagedFiles != 1 || len(report.Mends) > 0 || !bytes.Equal(site.object(key), damaged) {
		t.Errorf("after %d whole downloads, a scrub says %+v", whole, report)
	}
	garble(t, site.path(key), 1)
	m.expectMends(true, key)
	m.expectTree(want, "with less damage, the store")
}

func TestWaitForAnObjectsParityCanBeEnded(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, _ := site.withOneObject(1, 10_000)
	garble(t, site.path(key), 0)
	for _, want := range []error{context.Canceled, ErrUnavailable} {
		ctx, cancel := context.WithCancel(t.Context())
		end, gets := map[error]func(){context.Canceled: cancel, ErrUnavailable: m.StopFetching}[want], 0
		var mu sync.Mutex
		m.proxy.SetRule(func(s3test.Request) s3test.Fault {
			mu.Lock()
			defer mu.Unlock()
			if gets++; gets <= 2 {
				return s3test.Pass
			}
			go end()
			return s3test.Stall
		})
		extent, err := m.catalog.Extent(1)
		m.must(err)
		m.blobs.Remote().Distrust(extent.Location, extent.Stored)
		m.expectError(m.blobs.Verify(ctx, extent), want)
		cancel()
	}
	m.proxy.SetRule(nil)
}

func TestScrubAndFsckCheckTheBucketBehindWhatDataHas(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for _, kept := range []string{"file", "cache", "nothing"} {
		site.prefix += "x"
		m := site.writer()
		m.put("file", noise(1, 50_000))
		if m.publish(); kept != "file" {
			m.evictAll()
		}
		if m.remount(); kept == "cache" {
			m.expect("file", noise(1, 50_000))
		}
		key := site.keys("data/")[0]
		sound := site.object(key)
		faults := []func(string) error{
			func(path string) error { garble(t, path, 2); return nil },
			func(path string) error { return os.Truncate(path, int64(len(sound)-1)) },
		}
		if kept != "nothing" {
			faults = append(faults, os.Remove, func(path string) error { garble(t, path, 1, 2, 3); return nil })
		}
		for i, fault := range faults {
			m.must(fault(site.path(key)))
			m.proxy.Reset()
			_, err := m.health.ScrubIfDue(t.Context(), time.Time{})
			if m.must(err); m.proxy.Counts().Requests > 0 {
				t.Errorf("the mount's own scrub made the requests %+v", m.proxy.Requests())
			}
			if m.expectMends(true, key); !bytes.Equal(site.object(key), sound) {
				t.Fatalf("with %s kept, fault %d is not mended", kept, i)
			}
		}
		part := site.keys("index/")[0]
		site.spoil(part, spoilers[2])
		m.expectMends(true, part)
		m.expectMends(true)
		m.close()

		for _, block := range []int64{2, blocksIn(len(sound)) - 1} {
			key = site.newest("data/")
			garble(t, site.path(key), block)
			for _, repair := range []bool{false, true} {
				if found := m.fsck(repair).Problems; len(found) != 1 || !strings.Contains(found[0].Detail, key) || found[0].LostBytes > 0 {
					t.Fatalf("with %s kept and block %d bad, fsck finds %+v", kept, block, found)
				}
			}
			m.mount().close()
			m.expectClean("after a repair")
			site.follower().expectMends(false)
		}
	}
}

func TestScrubAndFsckDownloadASoundObjectOnce(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, _ := site.withOneObject(100, 10_000)
	for _, check := range []func(){func() { m.expectMends(true); m.close() }, func() { m.expectClean("at first") }} {
		m.proxy.Reset()
		check()
		if _, _, down := m.traffic(); down != int64(len(site.object(key))) {
			t.Errorf("checking %d bytes took %d", len(site.object(key)), down)
		}
	}
}

func TestDamageToAnObjectThatHoldsNothingIsNone(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, _ := site.withOneObject(1, 10_000)
	m.remove("0")
	m.must(errors.Join(m.orphans.Reap(t.Context()), m.commit()))
	garble(t, site.path(key), 1)
	m.expectMends(true)
	m.abandon()
	m.expectClean("with a dead object damaged")
}

func TestObjectKeepsTheParityThatItWasNamedWith(t *testing.T) {
	t.Parallel()
	const stored = 100 * disk.BlockBytes
	site := newSite(t)
	m, lengths := site.newMachine(), []int{}
	for i, percent := range []int{0, ParityOff, 25} {
		m.options.ParityPercent = percent
		m.mount().put(fmt.Sprint(i), noise(uint64(i), int(2*stored-rawBytes(t, stored))))
		m.close()
		lengths = append(lengths, len(site.object(site.newest("data/")))/disk.BlockBytes)
	}
	if !slices.Equal(lengths, []int{102, 100, 125}) {
		t.Errorf("the objects have %d blocks", lengths)
	}
	objects := func() (all []string) {
		return convertEach(site.keys("data/"), func(key string) string { return string(site.object(key)) })
	}
	want := objects()
	m.must(os.RemoveAll(site.path("data")))
	if m.mount().publish(); !slices.Equal(objects(), want) {
		t.Error("they were sent again with other bytes")
	}
	if got := m.segments.PublishedBytes(); got != int64(len(strings.Join(want, ""))) {
		t.Errorf("they count as %d bytes", got)
	}
}

func TestSegmentIsMendedBeforeItIsUploaded(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for _, unreadable := range []bool{false, true} {
		site.prefix += "x"
		m := site.writer()
		m.put("file", noise(1, 50_000))
		m.must(errors.Join(m.SyncAll(), m.cover(t.Context(), parity.All)))
		name := m.segmentOf("file")
		m.abandon()
		dir := &badSector{Dir: disk.OS(m.data)}
		if unreadable {
			dir.name, dir.offset = name, disk.BlockBytes
		} else {
			garble(t, filepath.Join(m.data, name), 1)
		}
		var err error
		m.Store, err = open(dir, m.options, openMode{})
		m.must(err)
		m.must(m.writer().Sync(t.Context()))
		follower := site.follower()
		follower.expect("file", noise(1, 50_000))
		follower.expectMends(false)
	}
}

func TestDetachMendsWhatItBringsHome(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m, key, want := site.withOneObject(2, 10_000)
	garble(t, site.path(key), 1)
	link, err := os.ReadFile(m.data + "/remote.copy")
	m.must(errors.Join(err, m.Detach(t.Context(), nil)))
	m.close()
	// A crash may leave the copy of the link.
	m.must(os.WriteFile(m.data+"/remote.copy", link, 0o600))
	m.options.Remote = RemoteOptions{}
	m.mount().noteDamageAtOpen()
	m.expectMends(true)
	if m.expectTree(want, "the detached store"); m.remote() != nil || len(m.dataFiles("remote*")) > 0 {
		t.Errorf("the link is back: %q", m.dataFiles("remote*"))
	}
}

func TestNoBlockOfTheBucketsFilesInDataStopsAMount(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	writer, _, want := site.withOneObject(1, 3000)
	for _, m := range []*machine{writer, site.follower()} {
		m.noteDamageAtOpen()
		m.expectTree(want, "the store")
		m.close()
		m.options.Remote = RemoteOptions{}
		names := slices.DeleteFunc(slices.Sorted(maps.Keys(m.blocks())), func(name string) bool {
			return !strings.HasPrefix(name, "remote") && !strings.HasPrefix(name, "cache/") && !strings.HasSuffix(name, "format")
		})
		if len(names) != 5 {
			t.Fatalf("the files are %q", names)
		}
		for _, name := range names {
			path := filepath.Join(m.data, name)
			sound, err := os.ReadFile(path)
			m.must(err)
			for fault := range 3 {
				dir := &badSector{Dir: disk.OS(m.data)}
				switch fault {
				case 0:
					m.spoil(name, 0, make([]byte, disk.BlockBytes))
				case 1:
					garble(t, path, 0)
				case 2:
					dir.name = name
				}
				m.Store, err = open(dir, m.options, openMode{})
				m.must(err)
				m.noteDamageAtOpen()
				m.expectTree(want, fmt.Sprintf("after fault %d in %s, the store", fault, name))
				m.close()
				if now, _ := os.ReadFile(path); !bytes.Equal(now, sound) || dir.name != "" && !strings.HasPrefix(name, "cache/") {
					t.Fatalf("fault %d in %s is not mended", fault, name)
				}
			}
		}
	}
	writer.mount().scrub()
	garble(t, writer.data+"/remote", 0)
	writer.expectMends(true, `"remote"`)
	writer.close()
	garble(t, writer.data+"/remote.copy", 0)
	if found := writer.fsck(true).Problems; len(found) != 1 || !strings.Contains(found[0].Detail, "remote.copy") {
		t.Errorf("fsck finds %+v", found)
	}
	writer.expectClean("after a repair")
}

func TestALossThatAReadMeetsInTheBucketShowsInTheHealth(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	for _, percent := range []int{2, ParityOff} {
		site.prefix += "x"
		m := site.newMachine()
		m.options.ParityPercent = percent
		m.mount().put("first", noise(1, 10_000))
		m.must(m.SyncAll())
		m.put("last", noise(2, 10_000))
		m.publish()
		m.evictAll()
		m.remount()
		key := site.keys("data/")[0]
		garble(t, site.path(key), 0, 1)
		for _, reader := range []*machine{site.follower(), m} {
			if _, err := reader.readAll(reader.attr("first")); !errors.Is(err, ErrUnreadable) || reader.fixture.status().DamagedFiles != 1 {
				t.Errorf("with parity=%d the read gives %v, and the health is %+v", percent, err, reader.fixture.status())
			}
		}
		m.evictAll()
		m.remount()
		m.mender.Suspect(1, errors.New("a doubt"))
		if health := m.fixture.status(); health.DamagedFiles != 1 {
			t.Errorf("with parity=%d, after a remount the health is %+v", percent, health)
		}
		garble(t, site.path(key), 0, 1)
		if health := m.scrub().Health; health.DamagedFiles != 0 {
			t.Errorf("with parity=%d and the object back, the health is %+v", percent, health)
		}
	}
}

func TestSmallObjectsOfALargeStoreOutliveABurstAsFarAsItCanAfford(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.setPolicy(".", "none")
	m.put("large", noise(99, 64<<20))
	m.publish()
	sizes := []int{3000, 500_000, 70_000}
	for i := range 8 {
		before := site.keys("data/")
		m.put(fmt.Sprint("small", i), noise(uint64(i), sizes[i%len(sizes)]))
		m.publish()
		for _, key := range site.keys("data/") {
			if i < len(sizes) && !slices.Contains(before, key) {
				garble(t, site.path(key), 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16)
			}
		}
	}
	reader := site.follower()
	for i, size := range sizes {
		reader.expect(fmt.Sprint("small", i), noise(uint64(i), size))
	}
	// Each object that comes after the allowance is spent has a block or two.
	if tails := m.segments.PublishedParity(); tails > (m.segments.PublishedBytes()-tails)*3/100+96<<10 {
		t.Errorf("%d bytes of %d are parity", tails, m.segments.PublishedBytes())
	}
}
