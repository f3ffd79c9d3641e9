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
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	bolt "go.etcd.io/bbolt"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

var testKey = seal.RandomKey()

func openSealed(dir disk.Dir) (*DB, error) {
	return Open(dir, Options{Key: testKey, SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: slog.New(slog.DiscardHandler)})
}

func newSealed(t *testing.T) (*DB, disk.Dir) {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir, testKey))
	return reopenSealed(t, dir), dir
}

func reopenSealed(t *testing.T, dir disk.Dir) *DB {
	db, err := openSealed(dir)
	must(t, err)
	return db
}

func copyOfDir(t *testing.T, dir disk.Dir) disk.Dir {
	to := t.TempDir()
	must(t, os.CopyFS(to, os.DirFS(dir.Path("."))))
	return disk.OS(to)
}

func contentsOf(t *testing.T, dir disk.Dir, name string) []byte {
	data, err := os.ReadFile(dir.Path(name))
	must(t, err)
	return data
}

func entriesOf(t *testing.T, db *DB) map[string]string {
	all := map[string]string{}
	must(t, db.tree.bolt.View(func(tx *bolt.Tx) error {
		return tx.Bucket([]byte(bucketName)).ForEach(func(key, value []byte) error {
			all[string(key)] = string(value)
			return nil
		})
	}))
	return all
}

func nodesUnder(t *testing.T, r *treeReader, height int, at pointer) int {
	if height == blockHeight {
		return 1
	}
	children, err := r.children(height, at)
	must(t, err)
	records, err := decodeChildren(children)
	must(t, err)
	count := 1
	for _, c := range records {
		count += nodesUnder(t, r, height-1, c.pointer)
	}
	return count
}

// Long keys make branches narrow, so that a small tree is a tall one.
func longKey(n int) string {
	return fmt.Sprintf("k%03d%s%02d", n/100, strings.Repeat("secret", 10), n%100)
}

func TestSealedTreeFollowsAMapBesideReaders(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	random, want, tallest := rand.New(rand.NewPCG(3, 4)), map[string]string{"a": "stays"}, 0
	must(t, db.Update(put("a", "stays")))
	for round := range 60 {
		var readers sync.WaitGroup
		var isOver atomic.Bool
		readers.Go(func() {
			for !isOver.Load() {
				if err := db.View(func(tx *Tx) error { tx.Get("a"); tx.Get(longKey(rand.IntN(8000))); return nil }); err != nil {
					t.Error(err)
					return
				}
			}
		})
		first, count, deleting := random.IntN(6000), 1+random.IntN(2500), round > 8 && random.IntN(5) < 2
		must(t, db.Update(func(tx *Tx) error {
			for n := first; n < first+count; n++ {
				if delete(want, longKey(n)); deleting {
					tx.Delete(longKey(n))
				} else {
					want[longKey(n)] = strings.Repeat("v", random.IntN(700))
					tx.Put(longKey(n), []byte(want[longKey(n)]))
				}
			}
			return nil
		}))
		must(t, errors.Join(db.Commit(), db.Checkpoint()))
		isOver.Store(true)
		readers.Wait()
		if tallest = max(tallest, db.tree.state.root.height); round%10 < 9 {
			continue
		}
		entries := entriesOf(t, db)
		must(t, db.tree.read(func(r *treeReader) error {
			if nodes := nodesUnder(t, r, r.root.height, r.root.pointer); nodes != len(entries)-1 {
				t.Errorf("the root leads to %d nodes, and bbolt has %d", nodes, len(entries)-1)
			}
			return nil
		}))
		must(t, errors.Join(db.tree.verify(), db.Tidy(Effort(random.IntN(3))), db.Close()))
		if bytes.Contains(contentsOf(t, dir, treeName), []byte("secret")) {
			t.Fatal("a key is in the clear")
		}
		db = reopenSealed(t, dir)
		expectRange(t, db, want, "", lastKey)
	}
	if must(t, db.Close()); tallest < 3 {
		t.Errorf("the tree grew only %d branches tall", tallest)
	}
}

func fill(t *testing.T, db *DB, value string) {
	must(t, db.Update(func(tx *Tx) error {
		for n := range 300 {
			tx.Put(longKey(n), bytes.Repeat([]byte(value), 100))
		}
		return nil
	}))
	must(t, errors.Join(db.Commit(), db.Checkpoint()))
}

// expectOnly wants each read to give a value or to fail, and some to fail. It does not verify the tree first.
func expectOnly(t *testing.T, tr *tree, value string) {
	t.Helper()
	failures := 0
	for n := range 300 {
		err := tr.read(func(r *treeReader) error {
			r.branches = new(branchCache)
			b, err := r.find(longKey(n))
			if records, _ := decodeRun(b.records); err == nil && !bytes.HasPrefix(records[0].Value, []byte(value)) {
				t.Fatalf("a read gives %q", records[0].Value)
			}
			return err
		})
		if errors.Is(err, ErrDamaged) {
			failures++
		}
	}
	if failures == 0 {
		t.Error("no read has failed")
	}
}

func TestNoOlderBlockOrBranchIsRead(t *testing.T) {
	t.Parallel()
	db, _ := newSealed(t)
	defer db.Close()
	fill(t, db, "old")
	old := entriesOf(t, db)
	fill(t, db, "new")
	now := entriesOf(t, db)
	set := func(key, value string) {
		must(t, db.tree.write(func(w *treeWriter) error { return w.bucket.Put([]byte(key), []byte(value)) }))
	}
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(now)), func(key string) bool { return key == stateKey || old[key] == "" })
	if db.tree.state.root.height < 2 {
		t.Fatal("there are no branches but the root")
	}
	for _, key := range slices.Concat(keys[:3], keys[len(keys)-3:]) {
		for _, other := range []string{old[key], now[keys[5]]} {
			set(key, other)
			expectOnly(t, db.tree, "new")
			set(key, now[key])
		}
	}
	must(t, db.tree.verify())
}

func TestTreeThatIsSetBackWhileOpenIsNotRead(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	defer db.Close()
	fill(t, db, "old")
	old := entriesOf(t, db)
	fill(t, db, "new")
	// bbolt's own number of the transaction is no proof, so the old contents come under the newest.
	must(t, db.tree.write(func(w *treeWriter) error {
		for key, value := range old {
			must(t, w.bucket.Put([]byte(key), []byte(value)))
		}
		return nil
	}))
	expectOnly(t, db.tree, "new")
	must(t, db.Sound())
	if _, err := db.Scrub(t.Context(), true); err != nil || len(contentsOf(t, dir, treeName)) == 0 {
		t.Fatal(err)
	}
	must(t, db.View(func(tx *Tx) error {
		if got := tx.Get(longKey(7)); !bytes.HasPrefix(got, []byte("new")) {
			t.Errorf("after a scrub it has %q", got)
		}
		return nil
	}))
}

// rewriteJournal gives a journal without a head these payloads, with checksums that are right.
func rewriteJournal(t *testing.T, dir disk.Dir, payloads ...[]byte) {
	file := make([]byte, narrow.headBytes())
	seal.Frame(file, 0)
	for _, payload := range payloads {
		file = append(file, seal.Frame(append(newFrame(), payload...), int64(len(file)))...)
	}
	must(t, os.WriteFile(dir.Path(journalName(1)), file, 0o600))
}

func payloadsOf(t *testing.T, dir disk.Dir) (payloads [][]byte) {
	f, file, err := openJournalFile(dir, 1)
	must(t, err)
	defer file.Close()
	for frames := f.frames(narrow.headBytes()); ; {
		payload, err := frames.next()
		if err != nil {
			return payloads
		}
		payloads = append(payloads, payload)
	}
}

func commitEach(t *testing.T, db *DB, values ...string) {
	for i, value := range values {
		must(t, errors.Join(db.Update(put(fmt.Sprint("k", i), value)), db.Commit()))
	}
	must(t, db.Close())
}

func TestJournalTakesNoFrameOutOfItsPlace(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	fork := copyOfDir(t, dir)
	commitEach(t, db, "a", "b", "c")
	commitEach(t, reopenSealed(t, fork), "x", "y", "z")
	own, other := payloadsOf(t, dir), payloadsOf(t, fork)
	changed := slices.Clone(own[1])
	changed[len(changed)-20]++
	for name, payloads := range map[string][][]byte{
		"": own, "left out": {own[0], own[2]}, "swapped": {own[1], own[0], own[2]}, "twice": {own[0], own[1], own[2], own[1]},
		"of a copy": {own[0], other[1], other[2]}, "changed": {own[0], changed},
	} {
		victim := copyOfDir(t, dir)
		rewriteJournal(t, victim, payloads...)
		switch db, err := openSealed(victim); {
		case name == "":
			must(t, err)
			expectRange(t, db, map[string]string{"k0": "a", "k1": "b", "k2": "c"}, "", lastKey)
			must(t, db.Close())
		case !errors.Is(err, ErrDamaged):
			t.Errorf("a frame that is %s gives %v", name, err)
		}
	}
}

func TestCommitThatPassedTheJournalByCannotBeLeftOut(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	before := contentsOf(t, dir, treeName)
	must(t, errors.Join(db.Update(put("direct", "a")), db.giveUpCopy(), db.commit(db.writeToTree)))
	commitEach(t, db, "later")
	whole := reopenSealed(t, copyOfDir(t, dir))
	expectRange(t, whole, map[string]string{"direct": "a", "k0": "later"}, "", lastKey)
	must(t, errors.Join(whole.Close(), os.WriteFile(dir.Path(treeName), before, 0o600)))
	if _, err := openSealed(dir); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestHalfCheckpointFitsOnlyItsOwnJournal(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	fork := copyOfDir(t, dir)
	must(t, errors.Join(db.Update(put("k0", "a")), db.Commit()))
	_, err := db.tree.applySome(db.logged, 1, db.journal.end, false)
	must(t, errors.Join(err, db.Close()))
	commitEach(t, reopenSealed(t, fork), "x", "y")
	must(t, reopenSealed(t, copyOfDir(t, dir)).Close())
	must(t, os.WriteFile(dir.Path(journalName(1)), contentsOf(t, fork, journalName(1)), 0o600))
	if _, err := openSealed(dir); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestCopyOfAnotherHistoryIsFoundAndReplaced(t *testing.T) {
	t.Parallel()
	db, dir := newSealed(t)
	fork := copyOfDir(t, dir)
	must(t, errors.Join(db.Update(put("k0", "a")), db.Commit(), db.Checkpoint(), db.Close()))
	commitEach(t, reopenSealed(t, fork), "x")
	must(t, os.WriteFile(dir.Path(journalName(1)), contentsOf(t, fork, journalName(1)), 0o600))
	db = reopenSealed(t, dir)
	checked := db.Check()
	scrubbed, err := db.Scrub(t.Context(), true)
	if must(t, errors.Join(err, db.Close(), os.Remove(dir.Path(treeName)))); len(checked) != 1 || len(scrubbed) != 1 {
		t.Errorf("a check finds %v, and a scrub %v", checked, scrubbed)
	}
	db = reopenSealed(t, dir)
	expectRange(t, db, map[string]string{"k0": "a"}, "", lastKey)
	must(t, db.Close())
}

func FuzzSealedState(f *testing.F) {
	example := treeState{applied: Position{1, 2, seal.ID{3}}, reached: Position{4, 5, seal.ID{6}}, blockBytes: 7, root: root{pointer{8, seal.ID{9}}, 2, 10}}
	body, _, _ := testKey.Open(example.encode(testKey), []byte(stateRole))
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		value, _ := testKey.Seal(nil, body, []byte(stateRole))
		state, err := decodeTreeState(testKey, value)
		if again, againErr := decodeTreeState(testKey, state.encode(testKey)); err == nil && (againErr != nil || again != state) {
			t.Errorf("%+v comes back as %+v: %v", state, again, againErr)
		}
	})
}
