package relay

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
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

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newIndex(t *testing.T) *index.DB {
	dir := disk.OS(t.TempDir())
	must(t, index.Create(dir, nil))
	db, err := index.Open(dir, index.Options{SyncData: func() error { return nil }, NeedsTidy: func() {}, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func newWithClock(t *testing.T) (*index.DB, *Clock) {
	db := newIndex(t)
	clock, err := StartClock(db, func(uint64) {})
	must(t, err)
	return db, clock
}

func put(key, value string) func(*index.Tx) error {
	return func(tx *index.Tx) error {
		tx.Put(key, []byte(value))
		return nil
	}
}

func TestReceiverFollowsCuts(t *testing.T) {
	from, clock := newWithClock(t)
	to, random := newIndex(t), rand.New(rand.NewPCG(1, 2))
	want, ways := map[string]string{}, map[string]int{}
	change := func(tx *index.Tx) error {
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
		cut, err := clock.Cut(change)
		must(t, err)
		atCut := maps.Clone(want)
		// None of this may show in the cut.
		must(t, errors.Join(from.Update(change), from.Commit()))
		if random.IntN(5) == 0 {
			must(t, from.Tidy(index.Thorough))
		}

		told := map[string]bool{}
		announce := index.Switch{During: func(*index.Tx) error { return nil }, Changed: func(key string, _ []byte) { told[key] = true }}
		var more sent
		if err = cut.SendChanges(mark, more.add); err == nil {
			changes = append(changes, more...)
			err = Incoming{Changes: more.runs, Own: index.Change{Key: "own"}}.Advance(to, 50<<10, announce)
		} else if base, changes = nil, nil; errors.Is(err, index.ErrNoHistory) {
			must(t, cut.SendWhole(base.add, changes.add))
		}
		if ways[fmt.Sprint(err)]++; errors.Is(err, index.ErrNoHistory) || errors.Is(err, ErrTooMuch) {
			err = to.Replace(Incoming{Base: base.runs, Changes: changes.runs, Own: index.Change{Key: "own"}}.Image(), announce)
		}
		must(t, errors.Join(err, to.Checkpoint()))
		cut.Close()
		got := map[string]string{}
		must(t, to.View(func(tx *index.Tx) error {
			for key, value := range tx.Scan("k", "l") {
				got[key] = string(value)
			}
			return nil
		}))
		if !maps.Equal(got, atCut) {
			t.Fatalf("the receiver has %d records that differ from the cut's %d", len(got), len(atCut))
		}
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
	_, clock := newWithClock(t)
	first, err := clock.Cut(put("a", "1"))
	must(t, err)
	first.Close()
	// On a full disk a commit is stamped, and goes straight into the tree.
	clock.Stamp([]string{"b"})
	clock.Committed()
	second, err := clock.Cut(put("c", "3"))
	must(t, err)
	defer second.Close()
	if err := second.SendChanges(first.Mark, new(sent).add); !errors.Is(err, index.ErrNoHistory) {
		t.Errorf("got %v", err)
	}
}

func TestLedgerIsNoChange(t *testing.T) {
	db, clock := newWithClock(t)
	must(t, errors.Join(db.Update(put("a", "1")), db.Commit(), db.Update(put(record.ProgressKey, "1")), db.Commit(), db.Commit()))
	if clock := clock.Read(); clock != (record.Clock{Commit: 2, Change: 1}) {
		t.Errorf("the clock says %+v", clock)
	}
}

func FuzzReceived(f *testing.F) {
	var seeds sent
	_ = (&changeSender{emit: seeds.add}).write([]index.Change{{Key: "a", Value: []byte("1")}, {Key: "b"}})
	f.Add(seeds[0])
	f.Add([]byte{2, 1})
	f.Fuzz(func(t *testing.T, input []byte) {
		for changes, err := range (Incoming{Changes: sent{input}.runs}).commits {
			if !reflect.DeepEqual(index.LastPerKey(slices.Clone(changes)), changes) || err != nil && !errors.Is(err, index.ErrDamaged) {
				t.Errorf("got %v and %v", changes, err)
			}
		}
		if clock, err := record.DecodeClock(input); err == nil {
			if again, _ := record.DecodeClock(clock.Encode()); again != clock {
				t.Errorf("%+v comes back as %+v", clock, again)
			}
		}
		r := wire.NewReader(input)
		mark, w := ReadMark(&r), wire.Writer(nil)
		mark.AppendTo(&w)
		if r = wire.NewReader(w); ReadMark(&r) != mark {
			t.Errorf("%+v does not come back", mark)
		}
	})
}
