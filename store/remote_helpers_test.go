package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"bczfs/internal/s3test"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/wire"
)

func TestMain(m *testing.M) {
	s3test.Setenv()
	m.Run()
}

// site is one prefix of a real server.
type site struct {
	t      testing.TB
	server *s3test.Server
	prefix string
}

func newSite(t testing.TB) *site {
	return &site{t, s3test.New(t), "store"}
}

// withClock is for a test that waits out a time, or measures one.
func withClock(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	server := s3test.New(t)
	server.WithClock(t, func(t *testing.T) { test(t, &site{t, server, "store"}) })
}

// machine is a DATA with a line of its own to the server. Its fixture has no background tasks unless they are started.
type machine struct {
	*fixture
	site    *site
	proxy   *s3test.Proxy
	options Options
	// wrap, unless nil, stands between the store and DATA.
	wrap func(disk.Dir) disk.Dir
}

// newMachine does not open its DATA. Its grace is next to none.
func (s *site) newMachine() *machine {
	m := &machine{fixture: &fixture{t: s.t, data: s.t.TempDir()}, site: s, proxy: s.server.Proxy(s.t)}
	m.options = Options{CacheBytes: 8 << 20, Unlocker: unlockerFor(s.t), Remote: RemoteOptions{
		URL: "s3://" + s3test.Bucket + "/" + s.prefix, Endpoint: m.proxy.Endpoint, Grace: time.Nanosecond,
	}}
	s.t.Cleanup(m.abandon)
	return m
}

func (m *machine) tryMount() (err error) {
	dir := disk.OS(m.data)
	if m.wrap != nil {
		dir = m.wrap(dir)
	}
	m.Store, err = open(dir, m.options, openMode{create: !m.options.ReadOnly, dial: m.proxy.Dial})
	return err
}

func (m *machine) mount() *machine {
	m.t.Helper()
	m.must(m.tryMount())
	return m
}

// impatient mounts again, for a test that waits out an outage.
func (m *machine) impatient() *machine {
	m.t.Helper()
	if m.options.Remote.Patience = 200 * time.Millisecond; m.Store != nil {
		m.close()
	}
	return m.mount()
}

// inBackground starts what Open would.
func (m *machine) inBackground() *machine {
	if !m.options.ReadOnly {
		m.startTasks()
	}
	m.startReplicating()
	return m
}

func (s *site) writer() *machine { s.t.Helper(); return s.newMachine().mount() }

func (s *site) follower() *machine {
	s.t.Helper()
	m := s.newMachine()
	m.options.ReadOnly = true
	m.proxy.SetRule(s3test.ReadOnly)
	return m.mount()
}

// successor recovers the store from the bucket alone, whoever holds it.
func (s *site) successor() *machine {
	s.t.Helper()
	m := s.newMachine()
	m.options.Remote.TakeOver = true
	return m.mount()
}

func (m *machine) publish() { m.t.Helper(); m.must(m.SyncRemote(m.t.Context(), nil)) }

// sweepBucket starts the grace of all garbage, and deletes it once that is over.
func (m *machine) sweepBucket() error {
	err := m.remote().(replica.Active).Upkeep(m.t.Context())
	time.Sleep(2 * time.Millisecond)
	return errors.Join(err, m.remote().(replica.Active).Upkeep(m.t.Context()))
}

func (m *machine) status() RemoteStatus {
	status, _ := m.RemoteStatus()
	return status
}

// evictAll leaves DATA with only what is not published.
func (m *machine) evictAll() { m.writer().Shrink(1 << 50) }

// remount forgets what was decoded.
func (m *machine) remount() { m.t.Helper(); m.close(); m.mount() }

func (m *machine) expectTree(want tree, what string) {
	m.t.Helper()
	if got := m.tree(); !maps.Equal(got, want) {
		m.t.Fatalf("%s: %d names that differ from the %d expected", what, len(got), len(want))
	}
}

func (m *machine) expectError(err, want error, words ...string) {
	m.t.Helper()
	if err == nil || want != nil && !errors.Is(err, want) || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(err.Error(), w) }) {
		m.t.Fatalf("got %v, want %v with %q", err, want, words)
	}
}

// localBytes measures what counts against local=.
func (m *machine) localBytes() (total int64) {
	for _, dir := range []string{segments.Dir, "cache"} {
		entries, _ := os.ReadDir(m.data + "/" + dir)
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
	}
	return total
}

// keys returns the objects under a part of the prefix, in order.
func (s *site) keys(under string) (keys []string) {
	s.t.Helper()
	objects, err := s.server.Objects(s.prefix + "/" + under)
	if err != nil {
		s.t.Fatal(err)
	}
	for key := range objects {
		keys = append(keys, strings.TrimPrefix(key, s.prefix+"/"))
	}
	slices.Sort(keys)
	return keys
}

func (s *site) path(key string) string { return s.server.Path(s.prefix + "/" + key) }

// expectNoLeaks fails unless the bucket has just the writer's segments, the parts that a recovery reads, the newest manifest, any keys, their copies and the claims.
func (m *machine) expectNoLeaks() {
	m.t.Helper()
	m.publish()
	m.must(m.sweepBucket())
	var want []string
	m.must(m.catalog.EachObject(m.t.Context(), func(object record.Object) error {
		want = append(want, object.Name())
		return nil
	}))
	m.must(m.catalog.View(func(tx *catalog.Tx) error {
		for key := range tx.Scan(record.GarbagePrefix, record.GarbageEnd) {
			m.t.Errorf("%q is still garbage", key)
		}
		return nil
	}))
	reader := m.site.follower()
	defer reader.discard()
	for _, request := range reader.proxy.Requests() {
		if request.Kind == s3test.Get {
			key := strings.TrimPrefix(request.Key, m.site.prefix+"/")
			if strings.HasPrefix(key, "keys/") {
				// Both copies of those are read.
				key = strings.TrimSuffix(key, ".copy")
			}
			want = append(want, key, key+".copy")
		}
	}
	for _, key := range m.site.keys("head/") {
		if isClaim(m.site.manifest(key)) {
			want = append(want, key)
		}
	}
	slices.Sort(want)
	if got := m.site.keys(""); !slices.Equal(got, slices.Compact(want)) {
		m.t.Fatalf("the bucket has\n%q, want\n%q", got, slices.Compact(want))
	}
}

// sealedManifestHead is what comes before the sealed manifest of an encrypted store.
const sealedManifestHead = len("bczfs manifest 2, encrypted\n") + seal.NameBytes

// manifest returns one as a store that is not encrypted has it, or nil if it does not open.
func (s *site) manifest(key string) []byte {
	object := s.object(key)
	if !isEncrypted(s.t) {
		return object
	}
	body, isSound := seal.OpenObject(object, 0)
	if !isSound {
		return nil
	}
	plain, _, _ := testUnlocker.master.Load().Open(body[sealedManifestHead:], []byte(strings.TrimSuffix(key, ".copy")))
	return plain
}

// isClaim reads a manifest as docs/internals/format.md describes it.
func isClaim(manifest []byte) bool {
	r := wire.NewReader(manifest[len("bczfs manifest 1\n"):])
	_, number, _, epoch := r.Fixed64(), r.Uint(), r.Fixed64(), r.Uint()
	return number == epoch
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain until ", what)
		}
	}
}

// expectWhole fails unless each segment that holds anything has an object.
func (m *machine) expectWhole() {
	m.t.Helper()
	m.must(m.catalog.View(func(tx *catalog.Tx) error {
		for _, id := range tx.Listed(record.SegmentTable, 0, 1<<20) {
			if _, ok := tx.Segments().Object(record.SegmentID(id)); !ok {
				return fmt.Errorf("segment %d has no object", id)
			}
		}
		return nil
	}))
}
