package index

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openForTest(t testing.TB, dir disk.Dir) *DB {
	db, err := Open(dir, Options{SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	return db
}

func put(key, value string) func(*Tx) error {
	return func(tx *Tx) error {
		tx.Put(key, []byte(value))
		return nil
	}
}

func expectRange(t *testing.T, db *DB, want map[string]string, from, to string) {
	t.Helper()
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(key string) bool { return key < from || key >= to })
	must(t, db.View(func(tx *Tx) error {
		for key, value := range tx.Scan(from, to) {
			if len(keys) == 0 || key != keys[0] || string(value) != want[key] || string(tx.Get(key)) != want[key] {
				return fmt.Errorf("scanning from %q gives %q out of turn or with another value", from, key)
			}
			keys = keys[1:]
		}
		if _, exists := want[from]; len(keys) > 0 || from != "" && exists != (tx.Get(from) != nil) {
			return fmt.Errorf("scanning from %q leaves out %d keys", from, len(keys))
		}
		return nil
	}))
}

func TestIndexFollowsAMap(t *testing.T) {
	dir, random := disk.OS(t.TempDir()), rand.New(rand.NewPCG(1, 2))
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	current, committed := map[string]string{}, map[string]string{}
	key := func(n int) string { return fmt.Sprintf("k%04d", n) }
	for range 1500 {
		next, first, deleting := maps.Clone(current), random.IntN(3000), random.IntN(3) == 0
		var refusal error
		if random.IntN(10) == 0 {
			next, refusal = map[string]string{}, errors.New("undo")
		}
		err := db.Update(func(tx *Tx) error {
			for n := range random.IntN(200) {
				if k := key(first + n*random.IntN(3)); deleting {
					tx.Delete(k)
					delete(next, k)
				} else {
					value := bytes.Repeat([]byte{byte(n)}, random.IntN(5000>>random.IntN(4)>>random.IntN(9)+1))
					tx.Put(k, value)
					next[k] = string(value)
				}
			}
			return refusal
		})
		if !errors.Is(err, refusal) {
			t.Fatal(err)
		} else if err == nil {
			current = next
		}

		switch random.IntN(20) {
		case 0, 1, 2, 3, 4:
			must(t, db.Commit())
			committed = current
		case 5, 6, 7:
			must(t, db.Checkpoint())
		case 8:
			must(t, db.Tidy(Effort(random.IntN(3))))
		case 9:
			must(t, db.Close())
			if random.IntN(4) == 0 {
				must(t, os.Remove(dir.Path(treeName)))
			}
			db, current = openForTest(t, dir), committed
			expectRange(t, db, current, "", lastKey)
		}
		expectRange(t, db, current, key(first), key(first+random.IntN(300)))
	}
	must(t, errors.Join(db.tree.verify(), db.Close()))
}

func TestEmptiedIndexShrinks(t *testing.T) {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	defer db.Close()
	different := func(n int) []byte { return fmt.Appendf(nil, "%100d", n) }
	for _, value := range []func(int) []byte{different, func(int) []byte { return nil }} {
		must(t, db.Update(func(tx *Tx) error {
			for n := range 50000 {
				tx.set(fmt.Sprint(n), value(n))
			}
			return nil
		}))
		must(t, errors.Join(db.Commit(), db.Tidy(Routine)))
	}
	names, err := dir.List(".")
	must(t, err)
	for _, name := range names {
		if info, _ := dir.Stat(name); info.Allocated > 64<<10+2*minTreeSpare {
			t.Errorf("%s still takes %d bytes", name, info.Allocated)
		}
	}
}

func FuzzChanges(f *testing.F) {
	f.Add([]byte(appendChanges(nil, []Change{{"a", []byte("1")}, {"ab", nil}, {"b", []byte{}}})))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		changes, err := decodeChanges(encoded)
		if err != nil {
			return
		}
		run := appendChanges(nil, changes)
		// Only the journal has deletions.
		if !slices.ContainsFunc(changes, func(c Change) bool { return c.Value == nil }) {
			run, _ = new(runWriter).encode(changes, noLimits)
		}
		b, err := decodeBlock([]byte(lastKey), withChecksum(lastKey, encodeBody("", run)))
		must(t, err)
		again, err := decodeRun(b.records)
		same := func(a, b Change) bool {
			return a.Key == b.Key && bytes.Equal(a.Value, b.Value) && (a.Value == nil) == (b.Value == nil)
		}
		if err != nil || !slices.EqualFunc(again, changes, same) {
			t.Fatalf("%q is read back as %q, %v", changes, again, err)
		}
	})
}

func FuzzFrames(f *testing.F) {
	f.Add([]byte("bczf torn"), []byte("payload"))
	f.Fuzz(func(t *testing.T, junk, payload []byte) {
		file := append(slices.Clone(junk), seal.Frame(append(newFrame(), payload...), int64(len(junk)))...)
		frames := frameReader{file: bytes.NewReader(file), size: int64(len(file))}
		var last []byte
		for more := true; more && frames.offset < frames.size; {
			var err error
			if last, err = frames.next(); err != nil {
				more, _ = frames.skipToFrame()
			}
		}
		if !bytes.Equal(last, payload) {
			t.Fatalf("the frame after %q reads as %q", junk, last)
		}
	})
}

// Between a checkpoint's transaction and its end, a scan can meet blocks from before and after it.
func TestScanDuringACheckpointGivesEachRecordOnce(t *testing.T) {
	dir, random := disk.OS(t.TempDir()), rand.New(rand.NewPCG(3, 4))
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	defer db.Close()
	want := map[string]string{}
	key := func() string { return fmt.Sprintf("k%03d", random.IntN(300)) }
	for range 100 {
		must(t, db.Update(func(tx *Tx) error {
			for range 100 {
				set, deleted := key(), key()
				want[set] = string(make([]byte, random.IntN(100)))
				tx.Put(set, []byte(want[set]))
				delete(want, deleted)
				tx.Delete(deleted)
			}
			return nil
		}))
		must(t, db.Commit())
		from := key()
		expectRange(t, db, want, from, successor(from))
		must(t, db.tree.apply(LastPerKey(slices.Clone(db.logged)), db.tree.state.applied))
		expectRange(t, db, want, "", lastKey)
		must(t, db.Checkpoint())
	}
}

// The collector has the tree brought up to date whenever it frees space.
func TestRoutineTidyingKeepsTheJournalShortBetweenCheckpoints(t *testing.T) {
	db := openForTest(t, newTightDisk(t))
	defer db.Close()
	for round := range 40 {
		must(t, db.Update(func(tx *Tx) error {
			tx.Put("key", bytes.Repeat([]byte{byte(round)}, 60_000))
			return nil
		}))
		must(t, errors.Join(db.Commit(), db.Checkpoint(), db.Tidy(Routine)))
	}
	if journalBytes, _, err := db.backupBytes(); err != nil || journalBytes > 1<<20 {
		t.Errorf("the journal has %d bytes, %v", journalBytes, err)
	}
}
