package store

import (
	"context"
	"errors"
	"maps"
	"os"
	"strings"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// typing returns an Unlocker for which a user types a passphrase.
func typing(passphrase string) *Unlocker {
	return &Unlocker{Passphrase: func(bool) ([]byte, error) { return []byte(passphrase), nil }}
}

func typingNew(passphrase string) *Unlocker {
	u := typing(passphrase)
	u.Encrypts = true
	return u
}

func (f *fixture) openWith(unlocker *Unlocker) (err error) {
	f.Store, err = open(disk.OS(f.data), Options{CacheBytes: 8 << 20, Unlocker: unlocker}, openMode{create: true})
	return err
}

// closedFixture has a DATA that does not exist yet.
func closedFixture(t *testing.T) *fixture {
	f := &fixture{t: t, data: t.TempDir() + "/data"}
	t.Cleanup(f.abandon)
	return f
}

// plainFixture is open, and is not encrypted whatever the flags say.
func plainFixture(t *testing.T) *fixture {
	f := closedFixture(t)
	f.must(errors.Join(makeData(f.data), f.openWith(nil)))
	return f
}

func (f *fixture) encryptTo(ctx context.Context, to *fixture, progress Progress) error {
	return Encrypt(ctx, f.data, to.data, EncryptOptions{New: testUnlocker, Progress: progress})
}

func (f *fixture) expectSoundWith(unlocker *Unlocker) {
	f.t.Helper()
	if report, err := Check(f.t.Context(), f.data, CheckOptions{Unlocker: unlocker}); err != nil || len(report.Problems) > 0 {
		f.t.Fatalf("fsck finds %+v: %v", report.Problems, err)
	}
	f.must(f.openWith(unlocker))
}

func TestEncryptCopiesEarlierFormatsWhole(t *testing.T) {
	t.Parallel()
	for path, expect := range map[string]func(*fixture){
		golden2 + "local":  func(f *fixture) { f.expectGolden2("damaged"); f.expectLosses() },
		"testdata/format1": (*fixture).expectGolden,
	} {
		old, copied := (&fixture{t: t, data: path}).clone(), closedFixture(t)
		before := old.contentsOfData()
		if old.must(old.encryptTo(t.Context(), copied, nil)); !maps.Equal(old.contentsOfData(), before) {
			t.Errorf("%s has changed", path)
		}
		copied.expectSoundWith(testUnlocker)
		expect(copied)
		if plain := copied.extents(func(e *record.Extent) bool { return !e.IsSealed() }); len(plain) > 0 {
			t.Errorf("%d extents are not sealed", len(plain))
		}
		copied.optimize()
		copied.verify()
	}
}

func TestEncryptEncodesNothingAgain(t *testing.T) {
	t.Parallel()
	old, copied := plainFixture(t), closedFixture(t)
	old.put("text", prose(1, 3<<20))
	old.put("noise", noise(1, 600<<10))
	old.optimize()
	old.take("before")
	all := func(*record.Extent) bool { return true }
	want, before := old.tree(), old.extents(all)
	old.close()
	var done, total int64
	old.must(old.encryptTo(t.Context(), copied, func(now, of int64) { done, total = now, of }))
	copied.expectSoundWith(testUnlocker)
	copied.must(copied.index.View(func(tx *index.Tx) error {
		for key := range tx.Scan(record.In(record.KeptTable).String(), record.In(record.KeptTable).End()) {
			t.Errorf("the snapshot has come to keep %q", key)
		}
		return nil
	}))
	for id, extent := range copied.extents(all) {
		if was := before[id]; was == nil || was.Checksum != extent.Checksum || was.Coding != extent.Coding {
			t.Errorf("extent %d was %+v, and is %+v", id, was, extent)
		}
	}
	if stats := copied.stats("."); !maps.Equal(copied.tree(), want) || stats.PendingBytes > 0 || stats.Health.ParityBytes == 0 || done != total || total == 0 {
		t.Errorf("the copy differs, or has %d bytes pending and %+v after %d of %d bytes", stats.PendingBytes, stats.Health, done, total)
	}
}

func TestEncryptGoesOnWhereItWasInterrupted(t *testing.T) {
	t.Parallel()
	old, copied := plainFixture(t), closedFixture(t)
	old.put("gone", noise(2, 1<<20))
	old.must(old.SyncAll())
	old.put("stays", noise(1, 2<<20))
	old.take("before")
	old.close()
	interrupt := func(percent int64) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		err := old.encryptTo(ctx, copied, func(done, total int64) {
			if done*100 >= total*percent {
				cancel()
			}
		})
		if !errors.Is(err, context.Canceled) || !errors.Is(copied.openWith(testUnlocker), errStillEncrypting) {
			t.Fatalf("at %d%% it gives %v, or the copy opens", percent, err)
		}
	}
	interrupt(30)
	copied.must(os.WriteFile(copied.data+"/segments/0000000099.seg", []byte("left by a crash"), 0o600))
	if interrupt(60); len(copied.dataFiles("segments/*99.seg")) > 0 {
		t.Error("a segment that holds nothing has stayed")
	}
	segments := copied.dataFiles("segments/*.seg")

	old.must(errors.Join(old.openWith(nil), old.DeleteSnapshots(t.Context(), "before")))
	old.remove("gone")
	old.put("added", noise(3, 1<<20))
	want := old.tree()
	old.close()
	old.must(old.encryptTo(t.Context(), copied, nil))
	if copied.expectSoundWith(testUnlocker); !maps.Equal(copied.tree(), want) {
		t.Error("the copy is not of the old store as it is now")
	}
	if kept := copied.segmentOf("stays"); !strings.Contains(segments[0], kept) {
		t.Errorf("the file was copied again, to %s", kept)
	}
}

func TestEncryptGivesAnEncryptedStoreANewKey(t *testing.T) {
	t.Parallel()
	old, copied := closedFixture(t), closedFixture(t)
	old.must(errors.Join(makeData(old.data), old.openWith(testUnlocker)))
	old.put("text", prose(1, 1<<20))
	old.put("noise", noise(1, 300<<10))
	old.optimize()
	want := old.tree()
	old.close()
	old.must(Encrypt(t.Context(), old.data, copied.data, EncryptOptions{Old: testUnlocker, New: typingNew("new")}))
	if err := copied.openWith(testUnlocker); !errors.Is(err, ErrLocked) {
		t.Errorf("the old key gives %v", err)
	}
	if copied.expectSoundWith(typing("new")); !maps.Equal(copied.tree(), want) {
		t.Error("the copy differs")
	}
}

func TestEncryptRefusesWhatWouldLoseData(t *testing.T) {
	t.Parallel()
	old, other := plainFixture(t), plainFixture(t)
	old.put("noise", noise(1, 300<<10))
	refuses := func(to, words string) {
		t.Helper()
		if err := old.encryptTo(t.Context(), &fixture{data: to}, nil); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%s gives %v, want %q", to, err, words)
		}
	}
	refuses(t.TempDir(), "in use")
	old.close()
	other.close()
	link := t.TempDir() + "/link"
	old.must(os.Symlink(old.data, link))
	refuses(old.data, "old store")
	refuses(link+"/new/deeper", "inside it")
	refuses(other.data, "not empty")
	old.dropParity()
	old.flip(old.dataFiles("segments/*.seg")[0], 0.5, 1)
	refuses(t.TempDir(), "fsck --repair")
}

func TestEncryptTakesOnlyTheNewestStateOfABucket(t *testing.T) {
	t.Parallel()
	site, copied := newSite(t), closedFixture(t)
	first, follower := site.machineWith(nil).mount(), site.machineWith(nil)
	first.put("early", prose(1, 1<<20))
	first.close()
	second := site.machineWith(nil).mount()
	second.put("later", []byte("later"))
	second.publish()
	follower.options.ReadOnly = true
	follower.mount().close()
	first.expectError(first.encryptTo(t.Context(), copied, nil), ErrOutOfDate)
	follower.expectError(follower.encryptTo(t.Context(), copied, nil), ErrHeld)
	want := second.tree()
	second.evictAll()
	second.close()
	second.must(second.encryptTo(t.Context(), copied, nil))
	if copied.expectSoundWith(testUnlocker); !maps.Equal(copied.tree(), want) || copied.remote() != nil {
		t.Error("the copy differs, or has the bucket")
	}
}
