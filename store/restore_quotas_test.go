package store

import (
	"maps"
	"syscall"
	"testing"
)

func TestARestoreIsAdmittedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	f := limited(t, 3000, 4)
	f.mkdir("q/sub", "")
	f.put("q/sub/old", prose(1, 2000))
	f.put("q/kept", prose(2, 1000))
	_, err := f.Link(f.ino("q/kept"), f.ino("q/sub"), "link")
	f.must(err)
	_, err = f.CreateSnapshot("s")
	f.must(err)
	f.remove("q/sub/old")
	f.remove("q/sub/link")
	f.must(f.move("q/sub", "q/renamed", NoReplace))
	f.put("q/new", prose(3, 1500))
	refused := func(path string) {
		t.Helper()
		before := f.tree()
		f.refused(f.Restore(t.Context(), Root, path, "s", func(Snapshot) {}), syscall.EDQUOT)
		if !maps.Equal(f.tree(), before) {
			t.Errorf("a refused restore of %s has changed something", path)
		}
	}
	refused("q/sub/old")
	refused("q/sub")
	f.setQuota("q", 2999, 4)
	refused("q")
	refused(".")
	f.setQuota("q", 3000, 3)
	refused(".")
	f.setQuota("q", 3000, 4)
	f.setQuota("q/renamed", 1999, 0)
	refused(".")
	f.setQuota("q/renamed", 2000, 0)

	// On its way it holds both the old and the new.
	f.restore(".", "s")
	f.expectUse("q", 3000, 4)
	f.expectUse("q/sub", 2000, 2)
	f.verify()
}

// A restore must be refused exactly if the tree that it makes is too large.
func TestARestoreKnowsWhatItAdds(t *testing.T) {
	t.Parallel()
	refusals := 0
	for seed := range uint64(12) {
		f, random := newFixture(t), seeded(seed)
		steps := func(n int) {
			for range n {
				_, _, _ = f.quotaStep(random, f.recount()) // Any outcome will do.
			}
			for at := range f.quotas() {
				f.must(f.UnsetQuota(f.ino(at)))
			}
			// A restore does not bring back what was reserved past the end.
			for _, name := range f.recount().files {
				f.must(f.resize(name, f.attr(name).Size))
			}
		}
		steps(120)
		_, err := f.CreateSnapshot("s")
		f.must(err)
		then := f.recount().use["."]
		steps(40)
		if f.recount().use["."].Bytes < then.Bytes {
			refusals++
			f.setQuota(".", then.Bytes-1, 0)
			f.refused(f.Restore(t.Context(), Root, ".", "s", func(Snapshot) {}), syscall.EDQUOT)
		}
		f.setQuota(".", then.Bytes, then.Files)
		f.restore(".", "s")
		f.expectUse(".", then.Bytes, then.Files)
		f.verify()
	}
	if refusals == 0 {
		t.Error("no restore had anything to add")
	}
}
