package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"bczfs/internal/s3test"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/wire"
)

// goldenSite uploads the objects of format 2, without the manifests whose keys sort after one.
func goldenSite(t *testing.T, lastManifest string) *site {
	keepUnencrypted(t)
	site := newSite(t)
	client, err := bucket.Open(bucket.Config{URL: "s3://" + s3test.Bucket + "/" + site.prefix, Endpoint: site.server.Endpoint})
	if err == nil {
		objects := os.DirFS(golden2 + "bucket")
		err = fs.WalkDir(objects, ".", func(key string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || strings.HasPrefix(key, "head/") && key > lastManifest {
				return err
			}
			object, err := fs.ReadFile(objects, key)
			return errors.Join(err, client.Put(t.Context(), key, object))
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	return site
}

const allManifests = "head/~"

// withGoldenData returns a machine with a copy of a DATA of format 2, not mounted.
func (s *site) withGoldenData(name string) *machine {
	m := s.newMachine()
	m.must(os.CopyFS(m.data, os.DirFS(golden2+name)))
	// Git keeps no empty directory.
	m.must(os.MkdirAll(filepath.Join(m.data, "segments"), 0o700))
	return m
}

// goldenManifest has what docs/internals/format.md says of one.
type goldenManifest struct {
	key, holder                   string
	isClaim, hasPrior, isReleased bool
	// base and changes have the claim of the writer of each range of parts.
	base, changes []uint64
}

func goldenManifests(t *testing.T) (all []goldenManifest) {
	entries, err := os.ReadDir(golden2 + "bucket/head")
	for _, entry := range entries {
		m := goldenManifest{key: "head/" + entry.Name()}
		object, readErr := os.ReadFile(golden2 + "bucket/" + m.key)
		r := wire.NewReader(object[len("bczfs manifest 1\n"):])
		_, number, _, claim := r.Fixed64(), r.Uint(), r.Fixed64(), r.Uint()
		_, prior, _, _ := r.Fixed64(), r.Uint(), r.Fixed64(), r.Fixed64()
		m.isClaim, m.hasPrior, m.holder = number == claim, prior != 0, r.Text()
		_, released, _, _, _, _ := r.Int(), r.Uint(), r.Uint(), r.Uint(), r.Int(), r.Uint()
		m.isReleased = released == 1
		for _, writers := range []*[]uint64{&m.base, &m.changes} {
			for range r.Count() {
				writer, _, _ := r.Uint(), r.Uint(), r.Uint()
				*writers = append(*writers, writer)
			}
		}
		r.Fixed64()
		all, err = append(all, m), errors.Join(err, readErr, r.Finish())
	}
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func TestBucketOfFormat2RecoversWhole(t *testing.T) {
	t.Parallel()
	manifests := goldenManifests(t)
	first, last := manifests[0], manifests[len(manifests)-1]
	if !first.isClaim || first.base != nil || first.holder != golden2Host+":first" ||
		last.isClaim || !last.hasPrior || last.base == nil || len(last.changes) < 2 || last.holder != golden2Host+":writer" {
		t.Fatalf("the manifests go from %+v to %+v, want a claim with no state, and then a base with changes by two writers", first, last)
	}
	site := goldenSite(t, allManifests)
	follower := site.follower()
	follower.expectGolden2()
	follower.verify()
	follower.expectKinds("zg-named")
	m := site.newMachine()
	m.expectError(m.tryMount(), ErrHeld, last.holder)

	m = site.successor()
	m.expectKinds("b zc zg-data zg-head zg-index zg-waiting s0 s1 kz ns-shadow x-coding2 y")
	m.expectGolden2()
	before := site.keys("")
	m.optimize()
	m.expectNoLeaks()
	if after := site.keys(""); slices.Contains(after, last.key) || !slices.Contains(after, first.key) {
		t.Errorf("deleting the garbage among %v leaves %v", before, after)
	}
	m.verify()
	follower.publish()
	follower.expectGolden2()
}

func TestReleasedBucketOfFormat2NeedsNoTakeOver(t *testing.T) {
	t.Parallel()
	manifests := goldenManifests(t)
	released := slices.IndexFunc(manifests, func(m goldenManifest) bool { return m.isReleased })
	if released < 0 {
		t.Fatal("no manifest releases the store")
	}
	site := goldenSite(t, manifests[released].key)
	// With the later writer's objects, it is a bucket that has lost manifests.
	m := site.newMachine()
	m.expectError(m.tryMount(), nil, "lost its newest manifests", "takeover")
	last, err := strconv.Atoi(strings.TrimPrefix(manifests[released].key, "head/"))
	m.must(err)
	for _, key := range site.keys("") {
		var number, other int
		if _, err := fmt.Sscanf(key, "data/%d-%d", &other, &number); err != nil {
			_, _ = fmt.Sscanf(key, "index/%d-%d", &number, &other)
		}
		if number > last {
			m.must(os.Remove(site.path(key)))
		}
	}
	m = site.writer()
	first, _, _ := golden2States()
	m.expectFiles(".", first)
	m.verify()
}

func TestAttachedDataOfFormat2GoesOn(t *testing.T) {
	t.Parallel()
	site := goldenSite(t, allManifests)
	writer, follower := site.withGoldenData("writer"), site.withGoldenData("follower")
	_, _, live := golden2States()
	writer.options.ReadOnly, follower.options.ReadOnly = true, true
	for _, m := range []*machine{writer, follower} {
		m.mount().expect("quick", live["quick"])
		if requests, _, _ := m.traffic(); requests > 0 {
			t.Errorf("the %s's cache is of no use: a file in it took %d requests", m.status().Role, requests)
		}
	}
	writer.expectKinds("b zc zg zp-last zp-pending zp-sweep zp-rescue")
	writer.close()
	follower.expectGolden2()

	// The copy counts as a DATA that has been moved.
	writer.options.ReadOnly, writer.options.Remote.TakeOver = false, true
	writer.mount().publish()
	follower.publish()
	follower.expect("unsent", []byte("unsent"))
	if label, _ := os.ReadFile(follower.data + "/format"); string(label) != formatLine()+"\n" {
		t.Errorf("the follower has taken a newer writer's records under the label %q", label)
	}
	writer.remove("unsent")
	writer.expectNoLeaks()
	writer.expectGolden2()
	writer.verify()
}

func TestHalfReceivedDataOfFormat2StartsAgain(t *testing.T) {
	t.Parallel()
	m := goldenSite(t, allManifests).withGoldenData("follower")
	m.must(errors.Join(os.WriteFile(m.data+"/remote.receiving", nil, 0o600), os.Truncate(m.data+"/index.copy", 100), os.Remove(m.data+"/index.db")))
	m.options.ReadOnly = true
	m.mount().expectGolden2()
}
