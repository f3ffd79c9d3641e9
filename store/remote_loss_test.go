package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/internal/s3test"
	"bczfs/store/internal/record"
	"bczfs/store/internal/replica"
)

// spoilers lose an object, cut it short, and damage it.
var spoilers = []func(path string) error{
	os.Remove,
	func(path string) error { return os.Truncate(path, 5) },
	func(path string) error {
		object, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		object[len(object)/2] ^= 1
		return os.WriteFile(path, object, 0o600)
	},
}

func (s *site) must(err error) {
	if s.t.Helper(); err != nil {
		s.t.Fatal(err)
	}
}

// spoilIndex picks among the manifests and parts whose writing was finished, and returns what undoes it.
func (s *site) spoilIndex(random *rand.Rand) (undo func()) {
	keys := slices.Concat(s.keys("head/"), s.keys("index/"))
	paired := slices.DeleteFunc(slices.Clone(keys), func(key string) bool {
		original := strings.TrimSuffix(key, ".copy")
		return !slices.Contains(keys, original) || !slices.Contains(keys, original+".copy")
	})
	return s.spoil(paired[random.IntN(len(paired))], spoilers[random.IntN(len(spoilers))])
}

func (s *site) spoil(key string, spoiler func(string) error) (undo func()) {
	// The link keeps the attributes in which the server has its own records.
	path, kept := s.path(key), s.server.Path(fmt.Sprint("kept-", rand.Uint64()))
	object, err := os.ReadFile(path)
	s.must(errors.Join(err, os.Link(path, kept), spoiler(path)))
	return func() { s.must(errors.Join(os.WriteFile(kept, object, 0o600), os.Rename(kept, path))) }
}

// containOneLoss spoils any segment's object for a moment. A reader must then get each file right, or be told that it is damaged.
func (s *site) containOneLoss(random *rand.Rand, published tree) {
	keys := s.keys("data/")
	if len(keys) == 0 {
		return
	}
	defer s.spoil(keys[random.IntN(len(keys))], spoilers[random.IntN(len(spoilers))])()
	reader := s.follower()
	defer reader.discard()
	for name, want := range published {
		if attr := reader.attr(name); attr.Mode&syscall.S_IFMT != syscall.S_IFDIR {
			if got, err := reader.readAll(attr); !errors.Is(err, ErrUnreadable) && (err != nil || string(got) != want) {
				s.t.Fatalf("with a segment spoilt, %s has %d bytes for %d, or wrong ones: %v", name, len(got), len(want), err)
			}
		}
	}
}

// outliveOneLoss also spoils a manifest or a part, which must cost nothing, and then a segment that DATA has, which a sync must send again.
func (m *machine) outliveOneLoss(random *rand.Rand, published tree) {
	m.site.containOneLoss(random, published)
	undo := m.site.spoilIndex(random)
	reader := m.site.follower()
	defer reader.discard()
	reader.expectTree(published, "after a loss, the bucket")
	undo()
	var here []string
	m.must(m.catalog.EachObject(m.t.Context(), func(object record.Object) error {
		if m.segments.IsPublished(object.Segment) && !m.segments.IsAway(object.Segment) {
			here = append(here, object.Name())
		}
		return nil
	}))
	if len(here) > 0 {
		m.site.spoil(here[random.IntN(len(here))], spoilers[random.IntN(2)])
	}
	m.publish()
	next := m.site.follower()
	next.verify()
	next.discard()
}

func TestUploadThatIsLostBeforeItsManifestIsSentAgain(t *testing.T) {
	t.Parallel()
	for _, spoiler := range spoilers[:2] {
		site := newSite(t)
		m := site.withHistory(1)
		m.put("file", noise(9, 100<<10))
		m.proxy.SetRule(func(r s3test.Request) s3test.Fault {
			if strings.Contains(r.Key, "/index/") {
				return s3test.Deny
			}
			return s3test.Pass
		})
		m.expectError(m.SyncRemote(t.Context(), nil), nil, "denied")
		site.spoil(site.keys("data/")[1], spoiler)
		m.proxy.SetRule(nil)
		m.publish()
		site.follower().expectTree(m.tree(), "the bucket")
	}
}

func TestSyncWithNothingToSendMendsADamagedManifest(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	newest := strings.TrimSuffix(slices.Max(site.keys("head/")), ".copy")
	want := site.manifest(newest)
	for _, keys := range [][]string{{newest, newest + ".copy"}, {newest}, {newest + ".copy"}} {
		for _, key := range keys {
			site.spoil(key, spoilers[2])
		}
		m.publish()
		for _, key := range keys {
			if got := site.manifest(key); got == nil || !slices.Equal(got, want) {
				t.Fatalf("after damage to %q, %s is not as it was", keys, key)
			}
		}
	}
}

func TestUnsentDamageIsMendedFromParity(t *testing.T) {
	t.Parallel()
	site, data := newSite(t), noise(1, 1<<20)
	m := site.writer()
	m.put("file", data)
	m.optimize()
	m.spoil(m.segmentOf("file"), 300<<10, []byte("damage"))
	m.publish()
	site.follower().expect("file", data)
}

// withHistory returns a writer that has published a state for each of some files. Nothing dead is deleted.
func (s *site) withHistory(files int) *machine {
	m := s.writer()
	for i := range files {
		m.put(fmt.Sprint(i), noise(uint64(i), 5000))
		m.publish()
	}
	return m
}

func (s *site) removeBoth(key string) {
	key = strings.TrimSuffix(key, ".copy")
	s.must(errors.Join(os.Remove(s.path(key)), os.Remove(s.path(key+".copy"))))
}

func (s *site) newest(under string) string { return slices.Max(s.keys(under)) }

func TestNoOneManifestOrPartCostsTheStore(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	m.expectNoLeaks()
	want := m.tree()
	for _, key := range slices.Concat(site.keys("head/"), site.keys("index/")) {
		for i, spoiler := range spoilers {
			undo := site.spoil(key, spoiler)
			reader := site.follower()
			reader.expectTree(want, fmt.Sprintf("with fault %d in %s, the bucket", i, key))
			reader.discard()
			undo()
		}
	}
}

func TestSyncSendsAgainWhatTheBucketHasLost(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	m.expectNoLeaks()
	objects := func() map[string]int64 {
		sizes, err := site.server.Objects(site.prefix + "/")
		m.must(err)
		return sizes
	}
	want := objects()
	for _, key := range slices.Concat(site.keys("data/"), site.keys("index/"), site.keys("head/")[2:]) {
		for i, spoiler := range spoilers[:2] {
			site.spoil(key, spoiler)
			if m.publish(); fmt.Sprint(objects()) != fmt.Sprint(want) {
				t.Fatalf("after fault %d in %s the bucket has %v, want %v", i, key, objects(), want)
			}
		}
	}
}

func TestUnmountMendsAllThatDataHas(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	// These segments are then only in the cache, and the next in its file.
	m.evictAll()
	m.remount()
	m.put("new", noise(9, 5000))
	want := m.tree()
	m.publish()
	site.removeBoth(site.newest("head/"))
	m.publish()
	m.must(os.RemoveAll(site.path("data")))
	site.removeBoth(site.keys("index/")[0])
	m.close()
	site.writer().expectTree(want, "the bucket")
}

func TestLossThatDataCannotMendIsNamedUntilItIsOver(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(3)
	m.evictAll()
	keys := site.keys("data/")
	putBack := site.spoil(keys[0], os.Remove)
	site.spoil(keys[1], spoilers[1])
	m.put("new", noise(9, 5000))
	m.expectError(m.SyncRemote(t.Context(), nil), ErrLost, `need: "/0", "/1". `, keys[0])
	site.follower().expect("new", noise(9, 5000))
	m.expectError(m.Close(), ErrUnsent, `"/0", "/1"`)
	m.Store = nil

	m = site.writer()
	if loss := m.status().Loss; !strings.Contains(loss, `"/0", "/1"`) {
		t.Errorf("a recovery says %q", loss)
	}
	putBack()
	m.expectError(m.SyncRemote(t.Context(), nil), ErrLost, `need: "/1". `)
	m.remove("1")
	m.publish()
	m.close()
}

// pad adds keys that are not the store's, to stand in for segments that sort after one.
func (s *site) pad(after string, count int) {
	for i := range count {
		s.must(os.Link(s.path(after), s.path(fmt.Sprintf("%s-%05d", after, i))))
	}
}

func (s *site) has(key string) bool { _, err := os.Stat(s.path(key)); return err == nil }

func TestSyncOfALargeBucketChecksWhatIsNewAndSomeOfTheRest(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(3)
	m.publish()
	m.put("new", noise(9, 5000))
	m.publish()
	keys, part := site.keys("data/"), site.keys("index/")[0]
	site.pad(keys[0], 10_500)
	site.must(errors.Join(os.Remove(site.path(keys[1])), os.Remove(site.path(keys[3])), os.Remove(site.path(part))))
	for i := range 2 {
		m.proxy.Reset()
		m.publish()
		// Two are for the newest manifest, and one for any keys.
		if lists := m.proxy.Counts().ByKind[s3test.List]; lists > 14+ifEncrypted(t, 1) {
			t.Errorf("sync %d took %d listings", i, lists)
		}
		if site.has(keys[1]) != (i == 1) || !site.has(keys[3]) || !site.has(part) {
			t.Fatalf("after sync %d, the old object is back: %v, the new: %v, and the part: %v", i, site.has(keys[1]), site.has(keys[3]), site.has(part))
		}
	}
}

func TestSyncChecksAllOfASmallBucketWhileAnAuditIsUnderWay(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	keys := site.keys("data/")
	site.pad(keys[1], 1500)
	m.abandon()
	m.must(m.mount().remote().(replica.Active).Upkeep(t.Context()))
	m.must(os.Remove(site.path(keys[0])))
	if m.publish(); !site.has(keys[0]) {
		t.Error("the object is still lost")
	}
}

func TestPrefixWithDataIsNeverTakenForANewStore(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.withHistory(2)
	m.expectNoLeaks()
	m.abandon()
	for range 2 {
		site.removeBoth(site.newest("head/"))
		before, next := site.keys(""), site.newMachine()
		next.options.Remote.TakeOver = true
		if next.expectError(next.tryMount(), nil, "no manifest that describes it"); !slices.Equal(site.keys(""), before) {
			t.Errorf("the bucket went from %q to %q", before, site.keys(""))
		}
	}
}

func TestOlderStateIsRecoveredAndTheLaterObjectsAreKept(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		spoil func(*site)
		files int
	}{
		"part lost": {func(s *site) { s.removeBoth(s.newest("index/")) }, 2},
		"manifest damaged": {func(s *site) {
			s.spoil(strings.TrimSuffix(s.newest("head/"), ".copy"), spoilers[2])
			s.spoil(s.newest("head/"), spoilers[2])
		}, 2},
		"manifests lost": {func(s *site) {
			for range 2 {
				s.removeBoth(s.newest("head/"))
			}
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			site := newSite(t)
			site.withHistory(3)
			follower := site.follower()
			test.spoil(site)
			had, m := site.keys("data/"), site.newMachine()
			m.expectError(m.tryMount(), nil, "takeover")
			m = site.successor()
			if notice := m.status().Notice; len(m.tree()) != test.files || !strings.Contains(notice, "s old") || !strings.Contains(notice, "newest") {
				t.Fatalf("it has %d files, and says %q", len(m.tree()), notice)
			}
			// Later writers must keep them too.
			for i := range 3 {
				m.put(fmt.Sprint("new", i), noise(uint64(10+i), 5000))
				m.publish()
				m.must(m.sweepBucket())
				m.close()
				m = site.writer()
			}
			m.must(m.sweepBucket())
			m.verify()
			if now := site.keys("data/"); len(now) != len(had)+3 || !slices.Equal(now[:len(had)], had) {
				t.Errorf("the segments went from %q to %q", had, now)
			}
			follower.expectError(follower.SyncRemote(t.Context(), nil), ErrOutOfDate, "set back")
		})
	}
}

func TestLostClaimStillFences(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	old := site.withHistory(1)
	old.put("late", noise(1, 5000))
	var next *machine
	old.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Put && strings.Contains(r.Key, "/head/") && next == nil {
			next = site.successor()
			site.must(os.Remove(site.path(strings.TrimSuffix(site.newest("head/"), ".copy"))))
		}
		return s3test.Pass
	})
	old.expectError(old.SyncRemote(t.Context(), nil), ErrTakenOver)
}

func TestRecoveryMendsAPartThatItFindsDamaged(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.withHistory(1).close()
	part := site.keys("index/")[0]
	site.spoil(part, spoilers[2])
	site.writer().close()
	site.must(os.Remove(site.path(part + ".copy")))
	if reader := site.follower(); len(reader.tree()) != 1 {
		t.Error("the file is lost")
	}
}
