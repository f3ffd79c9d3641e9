package index

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/wire"
)

type sent [][]byte

func (s *sent) add(run []byte) error {
	*s = append(*s, run)
	return nil
}

func (s sent) runs(yield func([]byte, error) bool) {
	for _, run := range s {
		if !yield(run, nil) {
			return
		}
	}
}

func newWithClock(t *testing.T) *DB {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir))
	db := openForTest(t, dir)
	t.Cleanup(func() { must(t, db.Close()) })
	must(t, db.StartClock())
	return db
}

func put(key, value string) func(*Tx) error {
	return func(tx *Tx) error {
		tx.Put(key, []byte(value))
		return nil
	}
}

func TestReceiverFollowsCuts(t *testing.T) {
	from, to, random := newWithClock(t), newWithClock(t), rand.New(rand.NewPCG(1, 2))
	to.StopClock()
	want, ways := map[string]string{}, map[string]int{}
	change := func(tx *Tx) error {
		for range 1 + random.IntN(300>>random.IntN(6)) {
			if key := fmt.Sprint("k", random.IntN(2000)); random.IntN(3) == 0 {
				tx.Delete(key)
				delete(want, key)
			} else {
				want[key] = strings.Repeat("v", random.IntN(200))
				tx.Put(key, []byte(want[key]))
			}
		}
		return nil
	}
	var mark Mark
	var base, changes sent
	var had map[string]string
	for range 60 {
		cut, err := from.Cut(change)
		must(t, err)
		atCut := maps.Clone(want)
		// None of this may show in the cut.
		must(t, errors.Join(from.Update(change), from.Commit()))
		if random.IntN(5) == 0 {
			must(t, from.Tidy(Thorough))
		}

		told := map[string]bool{}
		announce := Switch{During: func(*Tx) error { return nil }, Changed: func(key string, _ []byte) { told[key] = true }}
		var more sent
		if err = cut.Changes(mark, more.add); err == nil {
			changes = append(changes, more...)
			err = to.Advance(Incoming{Changes: more.runs, OwnKey: "own"}, 50<<10, announce)
		} else if base, changes = nil, nil; errors.Is(err, ErrNoHistory) {
			must(t, cut.Whole(base.add, changes.add))
		}
		if ways[fmt.Sprint(err)]++; errors.Is(err, ErrNoHistory) || errors.Is(err, ErrTooMuch) {
			err = to.Replace(Incoming{Base: base.runs, Changes: changes.runs, OwnKey: "own"}, announce)
		}
		must(t, errors.Join(err, to.Checkpoint()))
		cut.Close()
		expectRange(t, to, atCut, "k", "l")
		for _, key := range slices.Concat(slices.Collect(maps.Keys(had)), slices.Collect(maps.Keys(atCut))) {
			if had[key] != atCut[key] && !told[key] {
				t.Fatalf("nothing was said of %s", key)
			}
		}
		mark, had = cut.Mark, atCut
	}
	if problems := to.Check(); len(ways) != 3 || len(problems) > 0 {
		t.Errorf("it went these ways: %v, and has the problems %v", ways, problems)
	}
}

func TestCommitThatPassedTheJournalByIsNoticed(t *testing.T) {
	db := newWithClock(t)
	first, err := db.Cut(put("a", "1"))
	must(t, err)
	first.Close()
	must(t, errors.Join(db.Update(put("b", "2")), db.commit(db.writeToTree)))
	second, err := db.Cut(put("c", "3"))
	must(t, err)
	defer second.Close()
	if err := second.Changes(first.Mark, new(sent).add); !errors.Is(err, ErrNoHistory) {
		t.Errorf("got %v", err)
	}
}

func TestLedgerIsNoChange(t *testing.T) {
	db := newWithClock(t)
	must(t, errors.Join(db.Update(put("a", "1")), db.Commit(), db.Update(put(record.ProgressKey, "1")), db.Commit(), db.Commit()))
	if clock := db.Clock(); clock != (Clock{Commit: 2, Change: 1}) {
		t.Errorf("the clock says %+v", clock)
	}
}

func FuzzReceived(f *testing.F) {
	var seeds sent
	_ = (&changeSender{emit: seeds.add}).write([]change{{"a", []byte("1")}, {"b", nil}})
	f.Add(seeds[0])
	f.Add([]byte{2, 1})
	f.Fuzz(func(t *testing.T, input []byte) {
		if changes, err := receiveRun(input); err == nil && !ascends(changes) || err != nil && !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v and %v", changes, err)
		}
		if clock, err := decodeClock(input); err == nil {
			if again, _ := decodeClock(record.Numbers(clock.Commit, clock.Change)); again != clock {
				t.Errorf("%+v comes back as %+v", clock, again)
			}
		}
		r := wire.NewReader(input)
		if mark := ReadMark(&r); mark.at.offset < 0 {
			t.Errorf("got %+v", mark)
		}
	})
}
