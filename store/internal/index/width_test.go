package index

import (
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"sync"
	"syscall"
	"testing"

	"bczfs/store/internal/disk"
)

// changeWidth commits around the tidying that changes the head, with one step failing. It reports whether there was that step.
func changeWidth(t *testing.T, from, to width, failAt int) bool {
	dir, random := newTightDisk(t), rand.New(rand.NewPCG(uint64(failAt), 3))
	db := openWith(t, dir, from)
	defer db.Close()
	current := map[string]string{}
	commitSome(t, db, random, current, 3)
	committed, steps := maps.Clone(current), 0
	cut := func(what string, survival float64) {
		image := disk.OS(t.TempDir())
		must(t, dir.PowerCut(image.Path("."), random, survival))
		if found := expectIntact(t, what, image, db, committed, current); len(found) > 0 {
			t.Fatalf("%s is taken for damage: %v", what, found)
		}
		// The copy and the journal must do without the tree.
		must(t, image.Remove(treeName))
		expectIntact(t, what+", with no tree", image, db, committed, current)
	}
	dir.BeforeStep = func(step string) error {
		if steps++; failAt == 0 {
			cut("a power cut before "+step, 0)
			cut("a power cut before "+step, 0.5)
		} else if steps == failAt {
			return &os.PathError{Op: step, Err: syscall.ENOSPC}
		}
		return nil
	}
	db.Fit(map[width]int64{wide: largeBytes}[to])
	err := db.Tidy(Tight)
	if failAt == 0 || steps < failAt {
		must(t, err)
	}
	if steps < failAt {
		return false
	}
	changeAtRandom(t, db, random, current)
	must(t, db.Commit())
	committed = maps.Clone(current)
	cut("a power cut after a commit", 0)
	cut("a power cut after a commit", 0.5)
	if must(t, db.Tidy(Tight)); db.journal.width() != to {
		t.Fatalf("with step %d failed, the journal keeps %d stripes", failAt, db.journal.width())
	}
	return true
}

func TestPowerCutsAndAFullDiskAsTheHeadChangesWidth(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]width{{narrow, wide}, {wide, narrow}} {
		failAt := 0
		for changeWidth(t, c[0], c[1], failAt) {
			failAt++
		}
		if failAt < 5 {
			t.Errorf("going from %d to %d stripes has only %d steps", c[0], c[1], failAt-1)
		}
	}
}

func TestScrubsFindNothingBesideCommitsAndTidying(t *testing.T) {
	t.Parallel()
	dir, random, want := disk.OS(t.TempDir()), rand.New(rand.NewPCG(4, 4)), map[string]string{}
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	var scrubbing sync.WaitGroup
	next := make(chan struct{})
	scrubbing.Go(func() {
		for range next {
			if found, err := db.Scrub(t.Context(), true); len(found) > 0 || err != nil {
				t.Errorf("a scrub gives %v and %v", found, err)
			}
		}
	})
	for round := range 60 {
		next <- struct{}{}
		db.Fit(random.Int64N(2) * largeBytes)
		commitSome(t, db, random, want, 2)
		must(t, errors.Join(db.Checkpoint(), db.Tidy(Effort(round%3))))
	}
	close(next)
	scrubbing.Wait()
	must(t, db.Close())
	if found := expectIntact(t, "at last", dir, db, want); len(found) > 0 {
		t.Error(found)
	}
}
