package store

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"bczfs/store/internal/keyring"
)

func (f *fixture) keysWith(unlocker *Unlocker) *Keys {
	f.t.Helper()
	keys, err := OpenKeys(f.data, unlocker)
	f.must(err)
	return keys
}

func (f *fixture) expectRefusal(unlocker *Unlocker, want error) {
	f.t.Helper()
	before := f.contentsOfData()
	if err := f.openWith(unlocker); !errors.Is(err, want) || !maps.Equal(f.contentsOfData(), before) {
		f.t.Errorf("got %v, want %v and no change", err, want)
	}
}

func TestKeysChangeBesideAnOpenStore(t *testing.T) {
	t.Parallel()
	f, unlocker := closedFixture(t), typingNew("first")
	var recovery string
	unlocker.OfferRecovery = func(key []byte) (bool, error) {
		recovery = string(key)
		return true, nil
	}
	f.must(errors.Join(makeData(f.data), f.openWith(unlocker)))
	f.put("file", []byte("contents"))
	keys := f.keysWith(unlocker)
	_, err := keys.Replace(keys.Used.Number, []byte("second"))
	f.must(err)
	// What the store has in memory is older now.
	f.scrub()
	f.close()
	f.expectRefusal(typing("first"), ErrWrongPassphrase)
	f.expectRefusal(typing(""), keyring.ErrEmpty)
	f.expectRefusal(nil, ErrLocked)
	keys = f.keysWith(typing(recovery))
	if f.must(keys.Remove(2)); !keys.Used.IsRecovery || keys.Remove(3) == nil || keys.Remove(9) == nil {
		t.Error("the last key, or one that is not there, can be removed")
	}
	if left, err := ListKeys(f.data); err != nil || len(left) != 1 || left[0].Number != 3 {
		t.Errorf("the keys are %+v: %v", left, err)
	}
	f.expectSoundWith(typing("second"))
	f.expect("file", []byte("contents"))
}

func TestStoreThatHasLostItsKeysIsNotTakenForADamagedOne(t *testing.T) {
	t.Parallel()
	f := closedFixture(t)
	f.must(errors.Join(makeData(f.data), f.openWith(testUnlocker)))
	f.close()
	f.must(errors.Join(os.Remove(f.data+"/keys"), os.Remove(f.data+"/keys.copy")))
	if _, err := Check(t.Context(), f.data, CheckOptions{Repair: true}); !errors.Is(err, keyring.ErrLost) {
		t.Errorf("a repair gives %v", err)
	}
	f.expectRefusal(testUnlocker, keyring.ErrLost)
	f.must(errors.Join(os.RemoveAll(f.data+"/parity"), os.WriteFile(f.data+"/format", []byte(formatLine()+"\n"), 0o600)))
	if _, err := Check(t.Context(), f.data, CheckOptions{Repair: true}); !errors.Is(err, keyring.ErrLost) {
		t.Errorf("with a label that was written by hand, a repair gives %v", err)
	}
}

func TestOnlyItsOwnNewestKeysOpenAStore(t *testing.T) {
	t.Parallel()
	f, sibling, unlocker := closedFixture(t), closedFixture(t), typingNew("same")
	f.must(errors.Join(makeData(sibling.data), sibling.openWith(unlocker)))
	_, _, err := sibling.keysWith(unlocker).AddRecovery()
	f.must(errors.Join(err, makeData(f.data), f.openWith(unlocker)))
	f.close()
	sibling.close()
	put := func(from, to string) {
		contents, err := os.ReadFile(from)
		f.must(errors.Join(err, os.WriteFile(to, contents, 0o600)))
	}
	old := t.TempDir() + "/keys"
	put(f.data+"/keys", old)
	put(sibling.data+"/keys", f.data+"/keys")
	both := f.clone()
	put(sibling.data+"/keys", both.data+"/keys.copy")
	if _, err := Check(t.Context(), both.data, CheckOptions{Repair: true, Unlocker: typing("same")}); !errors.Is(err, errOtherKeys) {
		t.Errorf("with another store's keys a repair gives %v", err)
	}
	_, err = f.keysWith(typing("same")).Replace(1, []byte("new"))
	f.must(err)
	// A crash leaves one file behind.
	put(old, f.data+"/keys")
	f.expectRefusal(typing("same"), ErrWrongPassphrase)
	f.expectSoundWith(typing("new"))
}

func TestOneWhoGivesAPassphraseGetsNoUnencryptedStore(t *testing.T) {
	t.Parallel()
	plain, empty := plainFixture(t), closedFixture(t)
	plain.close()
	plain.expectRefusal(&Unlocker{Insists: true}, errNotEncrypted)
	plain.expectRefusal(testUnlocker, errNotEncrypted)
	if err := errors.Join(makeData(empty.data), empty.openWith(&Unlocker{Insists: true})); err == nil || len(empty.contentsOfData()) > 0 {
		t.Errorf("an empty DATA gives %v", err)
	}
	empty.must(os.WriteFile(empty.data+"/"+newFormatName, format{formatVersion, true}.encode(), 0o600))
	if err := empty.openWith(nil); err == nil || !strings.Contains(err.Error(), "--encrypt") {
		t.Errorf("an encrypted store that was never finished gives %v", err)
	}
}

func (s *site) machineWith(unlocker *Unlocker) *machine {
	m := s.newMachine()
	m.options.Unlocker = unlocker
	return m
}

func TestBucketAndItsFollowersTakeAChangeOfKeys(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	writer := site.machineWith(typingNew("first")).mount()
	writer.put("file", []byte("contents"))
	writer.publish()
	running, stopped := site.machineWith(typing("first")), site.machineWith(typing("first"))
	for _, m := range []*machine{running, stopped} {
		m.options.ReadOnly = true
		m.mount()
	}
	stopped.close()
	if _, err := OpenKeys(running.data, typing("first")); err == nil || !strings.Contains(err.Error(), "writer") {
		t.Errorf("a follower's keys give %v", err)
	}
	_, err := writer.keysWith(writer.options.Unlocker).Replace(1, []byte("second"))
	writer.must(errors.Join(err, writer.SyncKeys(t.Context())))
	if keys := site.keys("keys/"); !slices.Equal(keys, []string{"keys/0000000000000003", "keys/0000000000000003.copy"}) {
		t.Errorf("the bucket has %q", keys)
	}
	running.publish()
	running.close()
	running.expectRefusal(typing("first"), ErrWrongPassphrase)
	stopped.options.Unlocker = typing("second")
	stopped.mount().expect("file", []byte("contents"))
	writer.close()

	late := site.machineWith(typing("first"))
	if late.expectError(late.tryMount(), ErrWrongPassphrase); len(late.contentsOfData()) > 0 {
		t.Error("a wrong passphrase has left something in an empty DATA")
	}
	late.options.Unlocker = typing("second")
	late.mount().expect("file", []byte("contents"))
}

func TestRemovedKeyOpensNoDataThatReachesTheBucket(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	former := site.machineWith(typingNew("first")).mount()
	former.close()
	writer := site.machineWith(typing("first")).mount()
	follower := site.machineWith(writer.options.Unlocker)
	follower.options.ReadOnly = true
	writer.publish()
	follower.mount().close()
	keys := writer.keysWith(writer.options.Unlocker)
	replace := func(number uint64, passphrase string) {
		_, err := keys.Replace(number, []byte(passphrase))
		writer.must(errors.Join(err, writer.SyncKeys(t.Context())))
	}
	// The same passphrase is another key now.
	replace(1, "first")
	follower.options.Unlocker = typing("first")
	follower.mount().close()
	replace(2, "second")
	writer.close()
	manifests := site.keys("head/")
	for _, m := range []*machine{follower, former} {
		m.options.Unlocker = typing("first")
		m.expectError(m.tryMount(), ErrWrongPassphrase, "removed")
		if left, err := ListKeys(m.data); err != nil || len(left) != 1 || left[0].Number != 3 {
			t.Errorf("DATA is left with the keys %+v: %v", left, err)
		}
	}
	if len(manifests) == 0 || !slices.Equal(site.keys("head/"), manifests) {
		t.Errorf("a refused mount has changed the manifests %q", manifests)
	}
	former.options.Unlocker = typing("second")
	former.mount()
}

func TestKeysAreMendedFromAnyCopy(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	writer := site.machineWith(testUnlocker).mount()
	writer.put("file", []byte("contents"))
	writer.publish()
	keys := site.keys("keys/")
	sound, err := os.ReadFile(site.path(keys[0]))
	writer.must(err)
	for _, key := range keys {
		writer.flip(site.path(key), 0.5, 1)
		reader := site.machineWith(testUnlocker)
		reader.options.ReadOnly = true
		reader.mount().expect("file", []byte("contents"))
		mends := writer.scrub().Mends
		if now, _ := os.ReadFile(site.path(key)); len(mends) != 1 || !mends[0].Done || !bytes.Equal(now, sound) {
			t.Errorf("after damage to %s a scrub gives %+v", key, mends)
		}
	}
	writer.must(errors.Join(os.Remove(site.path(keys[0])), os.Remove(site.path(keys[1]))))
	if writer.close(); !slices.Equal(site.keys("keys/"), keys) || !IsReleased(writer.data) {
		t.Error("an unmount has not sent the keys again")
	}
	writer.must(errors.Join(os.Remove(writer.data+"/keys"), os.Remove(writer.data+"/keys.copy")))
	if writer.mount().noteDamageAtOpen(); len(writer.dataFiles("keys*")) != 2 || IsReleased(writer.data) {
		t.Error("a mount has not taken the keys from the bucket")
	}
}

func TestClaimWithNoStateKeepsItsKeys(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	first := site.machineWith(typingNew("first")).mount()
	first.must(first.SyncKeys(t.Context()))
	first.discard()
	second := site.machineWith(typing("first"))
	second.options.Remote.TakeOver = true
	second.mount().put("file", []byte("contents"))
	second.close()
	site.machineWith(second.options.Unlocker).mount().expect("file", []byte("contents"))
}
