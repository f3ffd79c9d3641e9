package store

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"bczfs/internal/s3test"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

// golden3Machine reaches its proxy under the address that the fixtures' links have, since a signed link cannot be given another.
func (s *site) golden3Machine(unlocker *Unlocker) *machine {
	m := s.machineWith(unlocker)
	m.options.Remote.Endpoint = golden2Endpoint
	m.proxy.Dial = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, strings.TrimPrefix(m.proxy.Endpoint, "http://"))
	}
	return m
}

// upload makes a bucket of the objects that keep accepts.
func (g golden3) upload(keep func(key string) bool) *site {
	site, objects := newSite(g.t), os.DirFS(g.dir+"bucket")
	client, err := bucket.Open(bucket.Config{URL: "s3://" + s3test.Bucket + "/" + site.prefix, Endpoint: site.server.Endpoint})
	site.must(err)
	site.must(fs.WalkDir(objects, ".", func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || !keep(key) {
			return err
		}
		object, err := fs.ReadFile(objects, key)
		return errors.Join(err, client.Put(g.t.Context(), key, object))
	}))
	return site
}

func anyKey(string) bool { return true }

func (g golden3) follow(site *site, unlocker *Unlocker) *machine {
	m := site.golden3Machine(unlocker)
	m.options.ReadOnly = true
	return m.mount()
}

// attached returns a copy of a DATA that has only its link to go by. It is read-only, and not mounted.
func (g golden3) attached(site *site, name string) *machine {
	m := site.golden3Machine(golden3Unlocker)
	m.data, m.options.Remote, m.options.ReadOnly = g.copyOf(name).data, RemoteOptions{}, true
	return m
}

func (g golden3) expectPublished(m *machine) {
	m.t.Helper()
	files := golden3Published(g.isEncrypted)
	m.expectFiles(in("s", "."), files)
	for name, data := range files {
		m.expect(name, data)
	}
	if got := m.quotas()["limited"]; got != (Quota{Path: "limited", LimitBytes: 1 << 20, LimitFiles: 9, UsedBytes: 9000, UsedFiles: 1}) {
		m.t.Errorf("the quota is %+v", got)
	}
}

func TestBucketOfFormat3RecoversWhole(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		site := g.upload(anyKey)
		follower := g.follow(site, typing(golden3Passphrase))
		follower.expectCensus("b-parity b-gap zl manifest2 manifest-hold manifest-kept" + g.either("b-stripes", "manifest-claims keys"))
		g.expectPublished(follower)
		lost := follower.extentOf("lost", 0).Segment
		follower.must(follower.catalog.View(func(tx *catalog.Tx) error {
			if left := maps.Collect(tx.Segments().Losses(0)); len(left) != 1 || left[lost] != golden3Left {
				t.Errorf("of the lost segment %d, and any others, %v is left", lost, left)
			}
			return nil
		}))
		m := site.golden3Machine(golden3Unlocker)
		m.expectError(m.tryMount(), ErrHeld, golden2Host+":writer")

		m.options.Remote.TakeOver = true
		if loss := m.mount().status().Loss; !strings.Contains(loss, `need: "/lost". `) {
			t.Errorf("a recovery says %q", loss)
		}
		m.removeForGood("lost")
		m.publish()
		m.must(m.sweepBucket())
		g.expectPublished(m)
		m.verify()
		follower.publish()
		follower.expectFiles(".", golden3Published(g.isEncrypted))
	})
}

func TestBucketOfFormat3NeedsOnlyOneOfEachPair(t *testing.T) {
	eachGolden3(t, func(_ *testing.T, g golden3) {
		for _, copies := range []bool{false, true} {
			site := g.upload(func(key string) bool {
				return strings.HasPrefix(key, record.ObjectPrefix) || strings.HasSuffix(key, ".copy") == copies
			})
			m := g.follow(site, golden3Unlocker)
			g.expectPublished(m)
			m.attr("lost") // Only the newest state has it.
		}
	})
}

func TestObjectsOfFormat3AreMendedFromTheirParity(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		site := g.upload(anyKey)
		m, spoilt := g.follow(site, golden3Unlocker), 0
		m.must(m.catalog.EachObject(t.Context(), func(object record.Object) error {
			if info, err := os.Stat(site.path(object.Name())); err != nil || info.Size() == golden3Left {
				return err
			}
			spoilt++
			bucket := &fixture{t: t, data: site.path("")}
			bucket.spoil(object.Name(), 0, noise(99, int(min(object.Size, int64(max(object.Stripes*object.Rows, 1))*disk.BlockBytes))))
			return nil
		}))
		if g.expectPublished(m); spoilt < len(golden3Published(g.isEncrypted)) {
			t.Errorf("only %d objects were damaged", spoilt)
		}
	})
}

func TestAttachedDataOfFormat3GoesOn(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		site := g.upload(anyKey)
		writer, follower := g.attached(site, "writer"), g.attached(site, "follower")
		writer.proxy.SetService(s3test.Google)
		for _, m := range []*machine{writer, follower} {
			m.mount().traffic()
			m.expect("cached", golden3Published(g.isEncrypted)["cached"])
			if requests, _, _ := m.traffic(); requests > 0 {
				t.Errorf("the %s's cache is of no use: a file in it took %d requests", m.status().Role, requests)
			}
		}
		writer.expectCensus("zl zg-timed zp-pending zp-rescue zp-auditing zp-failure" + g.either("", "zp-writer"))
		writer.close()

		// The copy counts as a DATA that has been moved.
		writer.options.ReadOnly, writer.options.Remote.TakeOver = false, true
		writer.mount().expectError(writer.SyncRemote(t.Context(), nil), ErrLost, `need: "/lost". `)
		writer.removeForGood("lost")
		writer.publish()
		follower.publish()
		follower.expect("unsent", []byte("unsent"))
		g.expectPublished(follower)
		writer.verify()
	})
}

// The link is written again from what was understood of its copy, so a member that was not would be missing.
func TestEachLinkOfFormat3IsMendedFromItsCopy(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		site := g.upload(anyKey)
		for name, member := range map[string]string{
			"writer": `"condition": "generation"`, "released": `"condition": "none"`, "follower": `"follower": true`, "full": `"unprobed": true`,
		} {
			m := g.attached(site, name)
			link, err := os.ReadFile(m.data + "/remote")
			if m.must(err); !bytes.Contains(link, []byte(member)) || bytes.Contains(link, []byte(`"signature": `)) != g.isEncrypted {
				t.Errorf("the link of %s is %s", name, link)
			}
			m.spoil("remote", int64(bytes.Index(link, []byte("s3://"))+5), []byte("x"))
			damage, err := m.mount().scrubSmallFiles(true)
			mended, readErr := os.ReadFile(m.data + "/remote")
			if m.must(errors.Join(err, readErr)); !bytes.Equal(mended, link) {
				t.Errorf("after %v, the link of %s is %s", damage, name, mended)
			}
		}
	})
}

func TestReleasedDataOfFormat3IsKnownAsSuch(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		m := g.attached(g.upload(anyKey), "released")
		if IsReleased(m.data) != g.isEncrypted || IsReleased(g.dir+"writer") {
			t.Error("without a key, it is not told from a DATA with changes to send")
		}
		m.mount().expectCensus("manifest-released")
		g.expectPublished(m)
	})
}

func TestFollowerOfFormat3RemembersThatItsStateIsAnOlderOne(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		// Only the first writer has claimed it so far.
		m := g.attached(g.upload(func(key string) bool { return !strings.HasPrefix(key, "head/") || key < golden3SecondClaim(g) }), "standin")
		if notice := m.mount().status().Notice; !strings.Contains(notice, "this is an older one") {
			t.Errorf("it says %q", notice)
		}
		m.expectCensus("manifest-stand-in")
		m.expectFiles(".", golden3Published(g.isEncrypted))
	})
}

// golden3SecondClaim returns the key of the manifest under which the last writer has numbered its parts.
func golden3SecondClaim(g golden3) string {
	parts, _ := fs.Glob(os.DirFS(g.dir+"bucket/index"), "*-0")
	return slices.Max(convertEach(parts, func(name string) string {
		claim := strings.TrimSuffix(name, "-0")
		return "head/" + strings.Repeat("0", 16-len(claim)) + claim
	}))
}

func TestDataOfFormat3GoesOnOnceItsBucketHasRoom(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		site := g.upload(anyKey)
		m := g.attached(site, "full")
		m.mount().expectCensus("remote.past/N/index.db")
		m.close()
		m.options.ReadOnly, m.options.Remote.TakeOver = false, true
		m.mount().publish()
		isProbe := func(r s3test.Request) bool { return r.Conditional && strings.Contains(r.Key, "probe-") }
		if m.census()["remote.past"] || !slices.ContainsFunc(m.proxy.Requests(), isProbe) {
			t.Error("the downloaded index is still in DATA, or the server's conditions were never tested")
		}
		g.follow(site, golden3Unlocker).expectFiles(".", golden3Published(g.isEncrypted))
	})
}
