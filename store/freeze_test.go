package store

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"bczfs/store/internal/index"
)

func TestFrozenStoreIsDurableAndRefusesChanges(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ino := f.put("file", prose(1, 5000))
	f.must(f.Freeze())
	f.clone().expectWhole(tree{"file": string(prose(1, 5000))})
	f.refused(f.Write(ino, 0, []byte("x")), syscall.EROFS)
	f.refused(f.Unlink(Root, "file"), syscall.EROFS)
	f.refused(f.Optimize(t.Context(), Root), syscall.EROFS)
	f.Thaw()
	f.put("more", []byte("data"))
	f.expect("more", []byte("data"))
}

func TestScrubLeavesAFrozenStoreAsItIs(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"index.copy", "index.db"} {
		f := newFixture(t)
		f.put("file", prose(1, 5000))
		f.must(f.Freeze())
		if name == "index.db" {
			// Only the meta pages stay.
			f.spoil(name, 2*4096, noise(1, 1<<20))
		} else {
			f.spoil(name, 0, noise(1, 100))
		}
		before := f.contentsOfData()
		report, err := f.Scrub(t.Context(), nil)
		isTold := errors.Is(err, index.ErrDamaged) || err == nil && len(report.Mends) == 1 && !report.Mends[0].Done
		if !isTold || !maps.Equal(f.contentsOfData(), before) {
			t.Errorf("with %s damaged, a scrub gives %+v and %v, or has changed DATA", name, report.Mends, err)
		}
		f.Thaw()
		f.scrub()
		f.close()
		f.expectClean("once thawed")
	}
}

func TestStoreFollowsItsDirectory(t *testing.T) {
	t.Parallel()
	for _, moved := range []string{"parent", "parent/data"} {
		top := t.TempDir()
		path := filepath.Join(top, "parent/data")
		openAtPath := func() *fixture {
			s, err := Open(t.Context(), path, Options{Paused: true, Unlocker: unlockerFor(t)})
			f := &fixture{Store: s, t: t, data: path}
			f.must(err)
			return f
		}
		old := openAtPath()
		old.put("deleted", noise(1, 1<<20))
		old.must(old.SyncAll())
		old.must(os.Rename(filepath.Join(top, moved), filepath.Join(top, "moved")))
		old.data = filepath.Join(top, "moved", map[string]string{"parent": "data"}[moved])

		other := openAtPath()
		other.put("kept", noise(2, 1<<20))
		other.close()
		before := other.contentsOfData()

		old.remove("deleted")
		old.putSmallFiles(".", 300)
		old.optimize()
		want := old.tree()
		old.close()
		old.expectWhole(want)
		if !maps.Equal(other.contentsOfData(), before) {
			t.Errorf("after %s moved, the store at the old path has changed", moved)
		}
	}
}

func (f *fixture) contentsOfData() map[string]string {
	all := map[string]string{}
	for _, name := range append(f.dataFiles("*"), f.dataFiles("segments/*")...) {
		data, _ := os.ReadFile(name) // A directory counts as empty.
		all[name] = string(data)
	}
	return all
}
