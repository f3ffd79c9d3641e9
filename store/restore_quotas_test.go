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
	_, err = f.CreateSnapshot(f.t.Context(), "s")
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
		_, err := f.CreateSnapshot(f.t.Context(), "s")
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

func TestARestoreBringsBackTheQuotasOfDeletedDirectories(t *testing.T) {
	t.Parallel()
	// With no want, the quotas are to be as they were at the snapshot.
	for name, c := range map[string]struct {
		meanwhile func(*fixture)
		path      string
		held      bool
		want      map[string]Quota
	}{
		"all":           {path: "."},
		"the directory": {path: "q"},
		"a file in it": {path: "q/file", want: map[string]Quota{
			"q": {Path: "q", LimitBytes: 1000, LimitFiles: 9, UsedBytes: 700, UsedFiles: 1},
		}},
		"while it is held": {path: "q", held: true},
		"over a new one": {path: "q", meanwhile: func(f *fixture) {
			f.mkdir("q", "")
			f.put("q/new", prose(3, 5000))
		}},
		"over a new one with a quota": {path: "q", meanwhile: func(f *fixture) {
			f.mkdir("q", "")
			f.setQuota("q", 5000, 0)
		}, want: map[string]Quota{
			"q":     {Path: "q", LimitBytes: 5000, UsedBytes: 1300, UsedFiles: 3},
			"q/sub": {Path: "q/sub", LimitFiles: 1, UsedBytes: 600, UsedFiles: 1},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := limited(t, 2000, 0)
			f.mkdir("q/sub", "")
			f.put("q/file", prose(1, 700))
			f.put("q/sub/file", prose(2, 600))
			// A tree that was over its limit comes back whole.
			f.setQuota("q", 1000, 9)
			f.setQuota("q/sub", 0, 1)
			if c.want == nil {
				c.want = f.quotas()
			}
			_, err := f.CreateSnapshot(f.t.Context(), "s")
			f.must(err)
			f.setQuota("q", 1, 1)
			f.must(f.UnsetQuota(f.ino("q/sub")))
			if c.held {
				f.Retain(f.ino("q"))
			}
			f.remove("q/sub/file")
			f.remove("q/file")
			for _, name := range []string{"q/sub", "q"} {
				f.must(f.Rmdir(f.split(name)))
			}
			if c.meanwhile != nil {
				c.meanwhile(f)
			}
			f.restore(c.path, "s")
			if got := f.quotas(); !maps.Equal(got, c.want) {
				t.Errorf("the quotas are %+v, want %+v", got, c.want)
			}
			f.refused(f.resize("q/file", 5000), syscall.EDQUOT)
			f.verify()
		})
	}
}

func TestARestoreLeavesTheQuotaOfADirectoryThatStayed(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	f.mkdir("q/sub", "")
	f.setQuota("q/sub", 500, 0)
	_, err := f.CreateSnapshot(f.t.Context(), "s")
	f.must(err)
	f.setQuota("q", 2000, 0)
	f.must(f.UnsetQuota(f.ino("q/sub")))
	want := f.quotas()
	for _, path := range []string{".", "q", "q/sub"} {
		if f.restore(path, "s"); !maps.Equal(f.quotas(), want) {
			t.Errorf("after a restore of %s the quotas are %+v", path, f.quotas())
		}
	}
	f.verify()
}
