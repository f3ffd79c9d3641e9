package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"bczfs/store/internal/disk/disktest"
)

func (f *fixture) cloneTree(ctx context.Context, from, to string) error {
	_, err := f.CloneTree(ctx, CloneRequest{From: Place{Dir: Root, Path: from}, To: Place{Dir: Root, Path: to}})
	return err
}

// inosPerStep is more than a clone makes in one step.
const inosPerStep = 128

// under returns the part of a tree that is under a directory.
func (all tree) under(dir string) tree {
	part := tree{}
	for name, contents := range all {
		if rest, ok := strings.CutPrefix(name, dir+"/"); ok {
			part[rest] = contents
		}
	}
	return part
}

// putTree makes a directory of so many files, in ten of its own.
func (f *fixture) putTree(top string, files int) tree {
	f.mkdir(top, "")
	for i := range files {
		if i < 10 {
			f.mkdir(fmt.Sprint(top, "/", i), "")
		}
		f.put(fmt.Sprint(top, "/", i%10, "/f", i), prose(uint64(i), 10+i%100))
	}
	f.must(f.SyncAll())
	return f.tree().under(top)
}

// inodes counts those that are left once the orphans have gone.
func (f *fixture) inodes() int64 {
	f.must(errors.Join(f.snapshots.Sweep(f.t.Context()), f.orphans.Reap(f.t.Context()), f.orphans.Reap(f.t.Context())))
	counters, err := f.catalog.Counters()
	f.must(err)
	return counters.Inodes
}

// interrupted is a context that calls work the nth time that it is asked, which a clone does between its steps.
type interrupted struct {
	context.Context
	n    int
	work func()
}

func (c *interrupted) Err() error {
	if c.n--; c.n == 0 {
		c.work()
	}
	return c.Context.Err()
}

func TestCloneIsOfOneInstantAndHoldsUpNoChange(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.take("earlier")
	want := f.putTree("src", 500)
	f.must(f.Write(f.ino("src/9/f9"), 0, []byte("buffered")))
	want["9/f9"] = "buffered" + want["9/f9"][8:]
	ctx := &interrupted{t.Context(), 3, func() {
		if all := f.tree(); all["copy"] != "" || len(all.under(snapshotsPath)) != 1 {
			t.Error("the clone or its instant shows before it is whole")
		}
		f.overwrite("src/9/f499", []byte("later"))
		f.remove("src/8/f8")
		f.must(f.move("src/7", "src/0/moved", Replace))
		f.optimize()
	}}
	f.must(f.cloneTree(ctx, "src", "copy"))
	if ctx.n > 0 || !maps.Equal(f.tree().under("copy"), want) {
		t.Errorf("the copy is not what the source was (%d steps short of the changes)", max(ctx.n, 0))
	}
	if counters, _ := f.catalog.Counters(); counters.LastSnapshot != 1 {
		t.Errorf("the clone has used up snapshot number %d", counters.LastSnapshot)
	}
	f.verify()
}

func TestCloneSharesSettledDataAndGoesInSteps(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("top", "hot,effort=quick")
	f.putTree("top/src", crowd/4)
	f.putFragmented("top/src/fragments", prose(1, crowd))
	f.records("a clone", func() { f.must(f.cloneTree(t.Context(), "top/src", "top/early")) })
	if all := f.tree(); !maps.Equal(all.under("top/early"), all.under("top/src")) {
		t.Error("the copy differs")
	}
	f.remove("top/src/fragments")
	f.remove("top/early/fragments")
	f.must(errors.Join(f.orphans.Reap(t.Context()), f.commit(), f.index.Checkpoint()))
	f.optimize()
	appended := f.segments.Appended()
	f.must(f.cloneTree(t.Context(), "top/src", "top/copy"))
	if pending := f.stats("top").PendingBytes; pending > 0 || f.segments.Appended() != appended {
		t.Errorf("the clone stored %d bytes, and left %d pending", f.segments.Appended()-appended, pending)
	}
	f.must(f.cloneTree(t.Context(), "top/src", "elsewhere"))
	if f.stats("elsewhere").PendingBytes == 0 {
		t.Error("a clone under another policy is not pending")
	}
	f.verify()
}

func TestAFailedCloneLeavesNothing(t *testing.T) {
	t.Parallel()
	f := limited(t, 1<<30, 1000)
	f.putTree("src", 600)
	f.must(f.cloneTree(t.Context(), "src", "q/first"))
	before := f.inodes()
	if err := f.cloneTree(t.Context(), "src", "q/second"); !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("past a quota: got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if err := f.cloneTree(&interrupted{ctx, 5, cancel}, "src", "stopped"); !errors.Is(err, context.Canceled) {
		t.Errorf("interrupted: got %v", err)
	}
	err := f.cloneTree(&interrupted{t.Context(), 5, func() { f.put("taken", nil) }}, "src", "taken")
	f.refused(err, syscall.EEXIST)
	if f.remove("taken"); f.inodes() != before {
		t.Errorf("%d inodes have become %d", before, f.inodes())
	}
	f.expectRecount("after the failures")
	f.verify()
}

// atEachPowerCut runs work, and calls check with what a power cut would leave before each of the disk's steps, and at the end.
func atEachPowerCut(t *testing.T, prepare, work, check func(*fixture)) {
	dir, err := disktest.New(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	r := &crashRun{workload: &workload{fixture: openFixture(t, dir)}, disk: dir}
	prepare(r.fixture)
	cut := func(step string) error {
		after := r.afterPowerCut(step, 0.5)
		defer after.discard()
		after.verify()
		check(after)
		return nil
	}
	dir.BeforeStep = cut
	work(r.fixture)
	dir.BeforeStep = func(string) error { return nil }
	r.must(cut("at the end"))
}

func TestAPowerCutLeavesACloneWholeOrAbsent(t *testing.T) {
	t.Parallel()
	var want tree
	var before int64
	var hidden, whole bool
	atEachPowerCut(t, func(f *fixture) {
		want, before = f.putTree("src", 400), f.inodes()
	}, func(f *fixture) {
		f.must(f.cloneTree(&interrupted{t.Context(), 6, func() { f.must(f.commit()) }}, "src", "copy"))
	}, func(after *fixture) {
		left, err := after.orphans.HasHidden()
		after.must(err)
		all := after.tree()
		hidden, whole = hidden || left, all["copy"] != ""
		after.take("next")
		if left, _ := after.orphans.HasHidden(); left {
			t.Fatal("a snapshot has been taken of a hidden tree")
		}
		switch inodes := after.inodes(); {
		case whole && (!maps.Equal(all.under("copy"), want) || inodes != 2*before-1), !whole && inodes != before:
			t.Fatalf("with the copy there (%v), %d inodes have become %d", whole, before, inodes)
		case len(all.under(snapshotsPath)) > 0:
			t.Fatal("the instant has stayed")
		}
		after.verify()
	})
	if !hidden || !whole {
		t.Errorf("some cut left a hidden tree: %v; the last left the copy: %v", hidden, whole)
	}
}
