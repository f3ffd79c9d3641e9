package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/record"
)

// recount is the live tree as its entries show it.
type recount struct {
	dirs, files []string
	use         map[string]record.Use
}

func (f *fixture) recount() recount {
	f.t.Helper()
	r := recount{use: map[string]record.Use{}}
	counted := map[uint64]bool{}
	var walk func(dir uint64, at string) record.Use
	walk = func(dir uint64, at string) (use record.Use) {
		r.dirs = append(r.dirs, at)
		entries, err := f.ReadDir(dir, 0, 1<<20)
		f.must(err)
		slices.SortFunc(entries[2:], func(a, b DirEntry) int { return strings.Compare(a.Name, b.Name) })
		for _, entry := range entries[2:] {
			use.Files++
			switch name, attr := path.Join(at, entry.Name), entry.Attr; attr.Mode & syscall.S_IFMT {
			case syscall.S_IFDIR:
				use = use.Plus(walk(attr.Ino, name), 1)
			case syscall.S_IFREG:
				r.files = append(r.files, name)
				f.must(f.catalog.ViewNode(attr.Ino, func(_ *catalog.Tx, file *catalog.Node) error {
					if file.Home() == dir && !counted[attr.Ino] {
						counted[attr.Ino], use.Bytes = true, use.Bytes+max(attr.Size, file.Charged())
					}
					return nil
				}))
			}
		}
		r.use[at] = use
		return use
	}
	walk(Root, ".")
	return r
}

func (f *fixture) quotas() map[string]Quota {
	f.t.Helper()
	list, err := f.Quotas(f.t.Context(), Root, Viewer{})
	f.must(err)
	all := map[string]Quota{}
	for _, q := range list {
		all[q.Path] = q
	}
	return all
}

// expectRecount compares each quota's use with a recount.
func (f *fixture) expectRecount(when string) (recount, map[string]Quota) {
	f.t.Helper()
	r, quotas := f.recount(), f.quotas()
	for at, q := range quotas {
		if got := (record.Use{Bytes: q.UsedBytes, Files: q.UsedFiles}); got != r.use[at] {
			f.t.Fatalf("%s: the quota of %s has %+v, and a recount %+v", when, at, got, r.use[at])
		}
	}
	return r, quotas
}

// quotaStep does something at random to a tree. mayPass says that it is allowed to end up past a limit.
func (f *fixture) quotaStep(random *rand.Rand, r recount) (name string, mayPass bool, err error) {
	pick := func(from []string) string { return from[random.IntN(len(from))] }
	dir, size := pick(r.dirs), random.Int64N(3000)
	parent, base := f.ino(dir), fmt.Sprint("n", random.IntN(4))
	kind := random.IntN(20)
	if len(r.files) == 0 || len(r.dirs) == 1 {
		kind = random.IntN(4)
	}
	if kind < 4 {
		_, err = f.Create(parent, base, NewInode{Mode: [...]uint32{syscall.S_IFDIR, syscall.S_IFREG, syscall.S_IFREG, syscall.S_IFIFO}[kind]})
		return "create", false, err
	}
	file, subdir := pick(r.files), pick(r.dirs[1:])
	ino := f.ino(file)
	// Taking a name from a file that has others may move its home.
	target, _ := f.Lookup(parent, base)
	linked := f.attr(file).Links > 1 || target.Mode == syscall.S_IFREG && target.Links > 1
	switch kind {
	case 4, 5, 6:
		return "write", false, f.Write(ino, size, prose(1, 1+random.IntN(500)))
	case 7:
		return "accepted write", true, f.WriteAccepted(f.t.Context(), ino, size, prose(2, 100))
	case 8:
		_, err = f.SetAttr(ino, AttrChange{Size: &size})
		return "truncate", false, err
	case 9:
		return "allocate", false, f.Allocate(ino, size, 500, AllocateMode{KeepSize: random.IntN(2) == 0})
	case 10:
		_, err = f.Clone(f.ino(pick(r.files)), 0, ino, size, 2000)
		return "clone", false, err
	case 11:
		_, err = f.Link(ino, parent, base)
		return "link", false, err
	case 12:
		f.remove(file)
		return "unlink", linked, nil
	case 13:
		if err = f.Rmdir(f.split(subdir)); errors.Is(err, syscall.EDQUOT) {
			f.t.Fatalf("rmdir is refused: %v", err)
		}
		return "rmdir", false, err
	case 14:
		return "move a file", linked, f.move(file, path.Join(dir, base), RenameMode(random.IntN(3)))
	case 15, 16:
		return "move a directory", linked, f.move(subdir, path.Join(dir, base), RenameMode(random.IntN(3)))
	case 17:
		use := r.use[dir]
		_, err = f.SetQuota(f.t.Context(), parent, use.Bytes+1+2*size, random.Int64N(2)*(use.Files+random.Int64N(9)))
		return "set", true, err
	case 18:
		return "unset", false, f.UnsetQuota(parent)
	}
	f.must(f.Punch(ino, size, 2000))
	return "punch", false, f.SyncAll()
}

func TestQuotasAgreeWithARecount(t *testing.T) {
	t.Parallel()
	refused := map[string]int{}
	for seed := range uint64(6) {
		f, random := newFixture(t), seeded(seed)
		r, quotas := f.expectRecount("at first")
		for i := range 700 {
			before := map[uint64]Quota{}
			for at, q := range quotas {
				before[f.ino(at)] = q
			}
			was := r
			name, mayPass, err := f.quotaStep(random, r)
			when := fmt.Sprintf("seed %d, step %d, %s", seed, i, name)
			if _, isRefusal := errors.AsType[*Refusal](err); err != nil && !isRefusal {
				t.Fatalf("%s: %v", when, err)
			}
			if r, quotas = f.expectRecount(when); errors.Is(err, syscall.EDQUOT) {
				if refused[name]++; !maps.Equal(r.use, was.use) {
					t.Fatalf("%s is refused, and has changed %v to %v", when, was.use, r.use)
				}
			}
			for at, q := range quotas {
				old := before[f.ino(at)]
				if !mayPass && (q.UsedBytes > max(q.LimitBytes, old.UsedBytes) || q.LimitFiles > 0 && q.UsedFiles > max(q.LimitFiles, old.UsedFiles)) {
					t.Fatalf("%s has taken %+v to %+v", when, old, q)
				}
			}
			if i%233 == 232 {
				f.verify()
				f.reopen()
			}
		}
	}
	for _, name := range []string{"create", "write", "truncate", "allocate", "clone", "link", "move a file", "move a directory"} {
		if refused[name] == 0 {
			t.Errorf("no %s was refused: %v", name, refused)
		}
	}
	if refused["accepted write"]+refused["punch"]+refused["set"] > 0 {
		t.Errorf("too much was refused: %v", refused)
	}
}

func TestQuotasSurvivePowerCuts(t *testing.T) {
	t.Parallel()
	dir, err := disktest.New(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	f, random := openFixture(t, dir), seeded(3)
	run, seen := &crashRun{workload: &workload{fixture: f}, disk: dir}, 0
	f.mkdir("d", "")
	f.setQuota(".", 1<<20, 0)
	cut := func(when string, survival float64) map[string]Quota {
		after := run.afterPowerCut(when, survival)
		defer after.discard()
		after.verify()
		_, quotas := after.expectRecount("after a power cut " + when)
		seen = max(seen, len(quotas))
		return quotas
	}
	dir.BeforeStep = func(step string) error {
		cut("before "+step, 0.6)
		return nil
	}
	for range 250 {
		if name, _, err := f.quotaStep(random, f.recount()); err == nil && name == "set" {
			if got, want := cut("after "+name, 0), f.quotas(); !maps.Equal(got, want) {
				t.Fatalf("a power cut has turned the quotas %v into %v", want, got)
			}
		}
	}
	if f.close(); seen < 2 {
		t.Errorf("the cuts have met only %d quotas", seen)
	}
}

// wideTree makes a tree that takes a census many steps, and returns its directories.
func (f *fixture) wideTree(top string, random *rand.Rand, count int) []uint64 {
	dirs := []uint64{f.create(top, syscall.S_IFDIR|0o755)}
	for i := range count {
		attr, err := f.Create(dirs[random.IntN(len(dirs))], fmt.Sprint("d", i), NewInode{Mode: syscall.S_IFDIR | 0o755})
		f.must(err)
		dirs = append(dirs, attr.Ino)
	}
	return dirs
}

// churn changes a wide tree at random. Its failures are those of names that have gone.
func (f *fixture) churn(random *rand.Rand, dirs []uint64) {
	i, other := 1+random.IntN(len(dirs)-1), dirs[random.IntN(len(dirs))]
	// Those made early hold much, and are often on a census's path.
	if random.IntN(2) == 0 {
		i, other = 1+random.IntN(40), dirs[random.IntN(40)]
	}
	name := fmt.Sprint("d", i-1)
	var home uint64
	_ = f.catalog.ViewNode(dirs[i], func(_ *catalog.Tx, dir *catalog.Node) error {
		home = dir.Home()
		return nil
	})
	switch random.IntN(5) {
	case 0, 1:
		_ = f.Rename(home, name, other, name, NoReplace)
	case 2:
		if f.Rmdir(home, name) != nil {
			_ = f.Unlink(other, "file")
		}
	default:
		if file, err := f.Create(other, "file", NewInode{Mode: syscall.S_IFREG}); err == nil {
			_ = f.Allocate(file.Ino, 0, 1+random.Int64N(999), AllocateMode{KeepSize: random.IntN(2) == 0})
		} else {
			_ = f.Rename(other, "file", dirs[i], "file", Replace)
		}
	}
}

func TestLargeTreesAreCountedInStepsBesideChanges(t *testing.T) {
	t.Parallel()
	f, random := newFixture(t), seeded(1)
	dirs := f.wideTree("tree", random, 3000)
	// Changes also move directories in and out of the tree.
	dirs[0] = Root
	f.mkdir("limited", "")
	f.setQuota("limited", 1<<40, 0)
	var mu sync.Mutex
	most, changes := 0, 0
	f.catalog.Observe = func(records int) {
		mu.Lock()
		defer mu.Unlock()
		most = max(most, records)
	}
	for round := range 12 {
		done := make(chan error, 1)
		go func() {
			if round%2 == 0 {
				done <- f.Rename(Root, "tree", f.ino("limited"), "tree", NoReplace)
				return
			}
			tree := f.ino("limited/tree")
			_, err := f.SetQuota(t.Context(), tree, 1<<40, 0)
			done <- errors.Join(err, f.Rename(f.ino("limited"), "tree", Root, "tree", NoReplace))
		}()
		for ; len(done) == 0; changes++ {
			f.churn(random, dirs)
		}
		f.must(<-done)
		if f.expectRecount(fmt.Sprint("round ", round)); round%2 == 1 {
			f.must(f.UnsetQuota(f.ino("tree")))
		}
	}
	if f.verify(); most > 1500 || changes < 12 {
		t.Errorf("a transaction took %d records, beside %d changes", most, changes)
	}
}
