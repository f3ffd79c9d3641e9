package store

import (
	"context"
	"fmt"
	"maps"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

func differencesOf(before, after map[string]facts) map[string]ChangeKind {
	changes := map[string]ChangeKind{}
	for name, was := range before {
		if now, exists := after[name]; !exists {
			changes[name] = Removed
		} else if now.identity != was.identity {
			changes[name] = Changed
		}
	}
	for name := range after {
		if _, existed := before[name]; !existed {
			changes[name] = Added
		}
	}
	return changes
}

func (f *fixture) expectFacts(what string, got, want map[string]facts) {
	f.t.Helper()
	for name := range differencesOf(got, want) {
		f.t.Fatalf("%s: %s is %+v, want %+v", what, name, got[name], want[name])
	}
	for name := range want {
		if got[name] != want[name] {
			f.t.Fatalf("%s: %s is %+v, want %+v", what, name, got[name], want[name])
		}
	}
}

// restorable leaves out what a restore does not put back.
func restorable(all map[string]facts) map[string]facts {
	all = maps.Clone(all)
	for name, found := range all {
		found.rest = ""
		all[name] = found
	}
	return all
}

// The model knows only contents. Here each snapshot must also keep all else that the live tree showed when it was taken.
func TestSnapshotsFollowModel(t *testing.T) {
	t.Parallel()
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		size, count := 16<<10, 400
		if seed%5 == 4 {
			size, count = 3*record.ZoneBytes, 100
		}
		w := newWorkload(newFixture(t), 200+seed, size)
		w.restores, w.snapshotPercent = true, 20
		shown := map[string]map[string]facts{}
		for range steps(count) {
			op := w.step()
			w.compare(op.name)
			w.must(w.buffers.FlushAll())
			present := w.describe(".")
			if name, taken := strings.CutPrefix(op.name, "snapshot "); taken {
				shown[name] = present
			} else if name, restored := strings.CutPrefix(op.name, "restore . from "); restored {
				w.expectFacts("after "+op.name, restorable(present), restorable(shown[name]))
			}
			for name := range w.taken {
				w.expectFacts(name+" after "+op.name, w.describe(path.Join(snapshotsPath, name)), shown[name])
			}
			if w.verify(); len(w.taken) > 0 {
				from, to := w.pickSnapshot(), w.pickSnapshot()
				if shown[""] = present; from == to {
					to = ""
				}
				if got, want := w.diff(from, to), differencesOf(shown[from], shown[to]); !maps.Equal(got, want) {
					t.Fatalf("after %s, diff %s %s gives %v, want %v", op.name, from, to, got, want)
				}
				w.expectHistory(w.random, shown)
			}
			if w.random.IntN(60) == 0 {
				w.reopen()
			}
		}
		for len(w.taken) > 0 {
			name := w.pickSnapshot()
			delete(w.taken, name)
			w.expectFreed(name)
			w.compare("deleting " + name)
		}
		w.expectNothingKept()
	})
}

// usedBytes sums the parts of extents that something points at.
func (f *fixture) usedBytes() (used int64) {
	f.must(f.snapshots.Sweep(f.t.Context()))
	f.must(f.orphans.Reap(f.t.Context()))
	f.must(f.catalog.EachListed(record.ExtentTable, 64, func(ids []uint64) error {
		for _, id := range ids {
			dead, err := f.catalog.DeadBytes(f.t.Context(), record.ExtentID(id))
			f.must(err)
			f.must(f.catalog.View(func(tx *catalog.Tx) error {
				used += tx.Extent(record.ExtentID(id)).Stored - dead
				return nil
			}))
		}
		return nil
	}))
	return used
}

// expectFreed deletes a snapshot, which must free what the list said that it would.
func (f *fixture) expectFreed(name string) {
	f.t.Helper()
	before, exact := f.usedBytes(), len(f.patches()) == 0
	list, err := f.Snapshots(f.t.Context(), Viewer{})
	f.must(err)
	f.must(f.snapshots.Drop(f.t.Context(), name))
	after := f.usedBytes()
	for _, listed := range list {
		// What patches need of their bases is an estimate.
		if listed.Name == name && exact && listed.ExclusiveBytes != before-after {
			f.t.Errorf("deleting %s frees %d bytes, and the list said %d", name, before-after, listed.ExclusiveBytes)
		}
	}
}

func (f *fixture) expectNothingKept() {
	f.t.Helper()
	f.usedBytes()
	f.verify()
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		for key := range tx.All() {
			ino, _, _ := record.CutNumber(key[1:])
			if table := record.Table(key[0]); table == record.KeptTable || table == record.SnapshotTable || table == record.NodeTable && record.IsShadow(ino) {
				return fmt.Errorf("the record %q is left", key)
			}
		}
		return nil
	}))
}

func TestRestoreIsFinishedAfterAPowerCut(t *testing.T) {
	t.Parallel()
	cuts := 0
	eachSeed(t, 4, func(t *testing.T, seed uint64) {
		r := newCrashRun(t, 300+seed)
		r.snapshotPercent = 0
		change := func() map[string]facts {
			for range 90 {
				r.step()
			}
			r.must(r.SyncAll())
			return r.describe(".")
		}
		past := change()
		r.take("past")
		present := change()

		saved, told := "", make(chan struct{})
		cut := func() {
			<-told
			cuts++
			r.must(r.commit())
			after := r.afterPowerCut("during a restore", 0.5)
			defer after.discard()
			after.verify()
			after.expectFacts("the state saved", after.describe(path.Join(snapshotsPath, saved)), present)
			after.snapshots.ResumeRestore(t.Context())
			after.expectFacts("the resumed restore", restorable(after.describe(".")), restorable(past))
			after.restore(".", saved)
			after.expectFacts("undoing the restore", restorable(after.describe(".")), restorable(present))
			after.verify()
		}
		r.Watch(Watcher{Attributes: func(uint64) { cut() }})
		r.must(r.Restore(t.Context(), Root, ".", "past", func(s Snapshot) {
			saved = s.Name
			close(told)
		}))
		r.expectFacts("the restore", restorable(r.describe(".")), restorable(past))
	})
	if t.Logf("%d restores cut short", cuts); cuts < 20 {
		t.Error("too few to show anything")
	}
}

// A writer goes round its files in order, so at any instant their counts fall by one at most, and only once.
func TestConcurrentSnapshotIsOneInstant(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.optimiser.Settle = 0
	defer f.runUpkeep()()
	var inos []uint64
	for i := range 40 {
		inos = append(inos, f.put(fmt.Sprint(i), fmt.Appendf(nil, "%09d", 0)))
	}
	ctx, stop := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	defer writer.Wait()
	defer stop()
	writer.Go(func() {
		for round := 1; ctx.Err() == nil; round++ {
			for _, ino := range inos {
				if err := f.Write(ino, 0, fmt.Appendf(nil, "%09d", round)); err != nil {
					t.Error(err)
					return
				}
			}
		}
	})
	for n := range steps(40) {
		f.take(fmt.Sprint(n))
		var counts []int
		for i := range inos {
			data, err := f.readAll(f.attr(path.Join(snapshotsPath, fmt.Sprint(n), fmt.Sprint(i))))
			f.must(err)
			count, err := strconv.Atoi(string(data))
			if counts = append(counts, count); err != nil || count > counts[max(i-1, 0)] || count < counts[0]-1 {
				t.Fatalf("snapshot %d has the counts %v, %v", n, counts, err)
			}
		}
		if n%3 == 2 {
			f.must(f.DeleteSnapshots(t.Context(), fmt.Sprint(n-1)))
		}
	}
}
