package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"testing"
)

// pausedClone starts a clone, and returns once that is between two of its steps.
func (f *fixture) pausedClone(from, to string) (finish func() error) {
	paused, resume, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- f.cloneTree(&interrupted{f.t.Context(), 3, func() { close(paused); <-resume }}, from, to)
	}()
	select {
	case <-paused:
	case err := <-ended:
		f.t.Fatalf("the clone has ended too soon, with %v", err)
	}
	finish = sync.OnceValue(func() error { close(resume); return <-ended })
	f.t.Cleanup(func() { _ = finish() })
	return finish
}

// impatient returns a context that ends once its work has to wait, and has as its cause what for.
func impatient(t *testing.T) context.Context {
	ctx, cancel := context.WithCancelCause(t.Context())
	return OnWait(ctx, func(what string) { cancel(errors.New(what)) })
}

func TestAClonePassesALargerOneAndASnapshotThatWaitsForThat(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	want := f.putTree("src", 500)
	f.take("earlier")
	finish := f.pausedClone("src", "large")
	waits, taken := make(chan string, 2), make(chan error, 1)
	go func() {
		_, err := f.CreateSnapshot(OnWait(t.Context(), func(what string) { waits <- what }), "later")
		taken <- err
	}()
	<-waits
	f.overwrite("src/9/f9", []byte("changed"))
	f.must(errors.Join(f.cloneTree(impatient(t), "src/9/f9", "file"), f.cloneTree(impatient(t), snapshotsPath+"/earlier/src", "old")))
	f.must(errors.Join(finish(), <-taken))
	all := f.tree()
	if all["file"] != all["src/9/f9"] || !maps.Equal(all.under("large"), want) || !maps.Equal(all.under("old"), want) {
		t.Error("some copy is not of its own instant")
	}
	f.ino(snapshotsPath + "/later/large/9/f499")
	f.verify()
}

func TestWorkThatWaitsSaysWhatForAndCanBeInterrupted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.putTree("src", 500)
	f.take("s")
	f.put("new", nil)
	finish := f.pausedClone("src", "copy")
	expectWait := func(what string, work func(context.Context) error) {
		ctx := impatient(t)
		if err := work(ctx); !errors.Is(err, context.Canceled) || fmt.Sprint(context.Cause(ctx)) != what {
			t.Errorf("got %v after a wait for %v, and not for %s", err, context.Cause(ctx), what)
		}
	}
	var all sync.WaitGroup
	for _, work := range []func(context.Context) error{
		func(ctx context.Context) error { _, err := f.CreateSnapshot(ctx, "never"); return err },
		func(ctx context.Context) error { return f.DeleteSnapshots(ctx, "s") },
		func(ctx context.Context) error { return f.Restore(ctx, Root, ".", "s", func(Snapshot) {}) },
		func(ctx context.Context) error { return errors.Join(f.SetSchedule(ctx, Schedule{Daily: 1}), ctx.Err()) },
	} {
		all.Go(func() { expectWait("a clone to end", work) })
	}
	all.Wait()
	f.must(finish())
	if list, err := f.Snapshots(t.Context(), Viewer{}); err != nil || len(list) != 1 || f.trouble().MissedSchedule != nil && f.trouble().MissedSchedule.Cause != "" {
		t.Errorf("they have left %+v, with %v and %+v", list, err, f.trouble())
	}
	f.must(f.Restore(t.Context(), Root, ".", "s", func(Snapshot) {}))
	f.overwrite("src/9/f9", []byte("changed"))
	f.midRestore(func() {
		expectWait("a restore, or the taking or deleting of a snapshot, to end", func(ctx context.Context) error { return f.cloneTree(ctx, "src", "half") })
	})
	f.must(f.tryRestore())
	f.verify()
}

func TestOverlappingClonesEndInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range [][]int{{0, 1, 2}, {2, 1, 0}, {1, 0, 2}, {1, 2, 0}} {
		f := newFixture(t)
		f.putTree("src", 400)
		f.take("deleted")
		f.must(f.DeleteSnapshots(t.Context(), "deleted"))
		var wants []tree
		var finishes []func() error
		change := func(round int) {
			f.overwrite("src/9/f399", prose(uint64(round), 50))
			f.remove(fmt.Sprint("src/8/f", 8+10*round))
		}
		for i := range order {
			wants, finishes = append(wants, f.tree().under("src")), append(finishes, f.pausedClone("src", fmt.Sprint("copy", i)))
			change(i)
		}
		// This one is taken apart while its tree is in the others' instants.
		f.put("copy"+fmt.Sprint(order[0]), nil)
		for round, i := range order {
			err := finishes[i]()
			if got := f.tree().under(fmt.Sprint("copy", i)); round == 0 && err == nil || round > 0 && !maps.Equal(got, wants[i]) {
				t.Errorf("in the order %v, clone %d gives %v and %d names", order, i, err, len(got))
			}
			change(3 + round)
			f.verify()
		}
		if counters, _ := f.catalog.Counters(); counters.LastSnapshot != 1 || f.inodes() != int64(len(f.tree())+1) {
			t.Errorf("in the order %v, the last snapshot number is %d, and there are %d inodes for %d names", order, counters.LastSnapshot, f.inodes(), len(f.tree()))
		}
	}
}
