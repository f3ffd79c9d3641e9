package keyring

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var master = seal.RandomKey()

// withBlank adds a slot that nothing opens, which takes no time.
func withBlank(r Ring) Ring {
	slot := Slot{Number: r.numbered + 1, IsRecovery: true, salt: seal.RandomID()}
	decoded, _ := Decode(Ring{Revision: r.Revision + 1, numbered: slot.Number, Slots: append(slices.Clone(r.Slots), slot)}.signed(master).Encode())
	return decoded
}

func TestOnlyWhatWasAddedUnlocks(t *testing.T) {
	recovery := NewRecoveryKey()
	ring, err := New(master).With(master, []byte("caf\u00e9"), false)
	must(t, err)
	ring, err = ring.With(master, recovery, true)
	must(t, err)
	ring, err = Decode(ring.Encode())
	must(t, err)
	byHand := strings.NewReplacer("-", " ", "o", "0", "i", "1").Replace(strings.ToLower(string(recovery)))
	for typed, number := range map[string]uint64{"caf\u00e9": 1, "cafe\u0301": 1, byHand: 2, "cafe": 0, string(NewRecoveryKey()): 0} {
		key, slot, err := ring.Unlock([]byte(typed))
		if slot.Number != number || number == 0 && !errors.Is(err, ErrWrong) || number != 0 && key.Name() != master.Name() {
			t.Errorf("%q opens key %d, want %d: %v", typed, slot.Number, number, err)
		}
	}
	if _, err := ring.With(master, []byte("cafe\u0301"), false); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("the same passphrase again gives %v", err)
	}
	if _, err := ring.With(master, nil, false); !errors.Is(err, ErrEmpty) {
		t.Errorf("an empty passphrase gives %v", err)
	}
	without, err := ring.Without(master, 1)
	if _, _, unlockErr := without.Unlock([]byte("caf\u00e9")); err != nil || !errors.Is(unlockErr, ErrWrong) {
		t.Errorf("a removed passphrase gives %v and %v", err, unlockErr)
	}
	// One who has no key puts the removed slot back.
	without.Slots = ring.Slots
	if _, _, err := without.Unlock([]byte("caf\u00e9")); err == nil {
		t.Error("a forged ring unlocks")
	}
}

func TestFullRingFitsABlockAndTakesNoMore(t *testing.T) {
	ring := New(master)
	for range MaxSlots {
		ring = withBlank(ring)
	}
	if _, err := ring.With(master, []byte("more"), false); err == nil || len(ring.Encode()) > disk.BlockBytes {
		t.Errorf("a full ring has %d bytes, and adding gives %v", len(ring.Encode()), err)
	}
}

func newData(t *testing.T, ring Ring) disk.Dir {
	dir := disk.OS(t.TempDir())
	must(t, errors.Join(dir.Mkdir(segments.Dir), NewKeeper(dir, master, ring).Save()))
	return dir
}

func addBlank(dir disk.Dir) error {
	return NewKeeper(dir, master, New(master)).Change(func(found Ring) (Ring, error) { return withBlank(found), nil })
}

func newest(t *testing.T, dir disk.Dir) Ring {
	rings, err := Read(dir)
	must(t, err)
	return rings[0]
}

func TestChangeIsWholeOrAbsentAfterAnyPowerCut(t *testing.T) {
	older := withBlank(withBlank(withBlank(withBlank(New(master)))))
	before := withBlank(older)
	for _, spoilt := range names {
		for _, spoil := range []func(path string) error{
			func(string) error { return nil },
			os.Remove,
			func(path string) error { return os.WriteFile(path, older.Encode(), 0o600) },
		} {
			path := newData(t, before).Path(".")
			must(t, spoil(path+"/"+spoilt))
			dir, err := disktest.New(path)
			must(t, err)
			cuts := uint64(0)
			cut := func(oldest uint64) {
				for range 6 {
					image := t.TempDir()
					cuts++
					must(t, dir.PowerCut(image, rand.New(rand.NewPCG(cuts, 0)), 0.5))
					if ring := newest(t, disk.OS(image)); !ring.IsOf(master) || ring.Revision < oldest {
						t.Fatalf("cut %d leaves revision %d", cuts, ring.Revision)
					}
				}
			}
			dir.BeforeStep = func(string) error {
				cut(before.Revision)
				return nil
			}
			must(t, addBlank(dir))
			cut(before.Revision + 1)
		}
	}
}

func TestChangeTakesNoNewBlockAndLeavesNoOldSlot(t *testing.T) {
	ring := withBlank(withBlank(New(master)))
	dir, err := disktest.New(newData(t, ring).Path("."))
	must(t, err)
	dir.BeforeStep = func(step string) error {
		if strings.HasPrefix(step, "create") {
			return syscall.ENOSPC
		}
		return nil
	}
	must(t, NewKeeper(dir, master, ring).Change(func(found Ring) (Ring, error) { return found.Without(master, 2) }))
	for _, name := range names {
		contents, err := os.ReadFile(dir.Path(name))
		if must(t, err); len(contents) != fileBytes || bytes.Contains(contents, ring.Slots[1].salt[:]) || !bytes.Contains(contents, ring.Slots[0].salt[:]) {
			t.Errorf("%s has %d bytes, and not just the first slot", name, len(contents))
		}
	}
}

func TestChangesAtOnceAreAllKept(t *testing.T) {
	dir := newData(t, New(master))
	var changing sync.WaitGroup
	for range MaxSlots {
		changing.Go(func() {
			if err := addBlank(dir); err != nil {
				t.Error(err)
			}
		})
	}
	changing.Wait()
	if ring := newest(t, dir); len(ring.Slots) != MaxSlots {
		t.Errorf("there are %d slots", len(ring.Slots))
	}
}

func TestEitherCopyMendsTheOther(t *testing.T) {
	ring := withBlank(New(master))
	for _, name := range names {
		dir := newData(t, ring)
		spoilt := ring.Encode()
		spoilt[40]++
		must(t, os.WriteFile(dir.Path(name), spoilt, 0o600))
		found := newest(t, dir)
		if !found.Equal(ring) {
			t.Errorf("without %s it reads another ring", name)
		}
		for _, want := range []int{1, 0} {
			if damage, err := NewKeeper(dir, master, found).Scrub(true); err != nil || len(damage) != want {
				t.Errorf("a scrub finds %v, want %d: %v", damage, want, err)
			}
		}
	}
}

func FuzzRing(f *testing.F) {
	body, _ := seal.OpenObject(withBlank(New(master)).Encode(), 0)
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		encoded := seal.Object(slices.Clone(body), 0)
		if ring, err := Decode(encoded); err == nil && (!bytes.HasPrefix(encoded, ring.Encode()) || len(ring.Slots) > MaxSlots) {
			t.Errorf("%q is read as %+v", encoded, ring)
		}
	})
}
