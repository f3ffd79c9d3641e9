package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"testing"

	"bczfs/store/internal/catalog"
)

// putLinked makes files that have from one to three names in src, and half of them another outside it.
// It leaves clones the memory for only a few of them.
func (f *fixture) putLinked(files int) {
	for _, dir := range []string{"src", "src/0", "src/1", "src/2", "outside"} {
		f.mkdir(dir, "")
	}
	for i := range files {
		if i%100 == 0 {
			// Each run of numbers has a ledger of its own.
			f.must(f.catalog.Update(func(tx *catalog.Tx) error { tx.SkipInodeNumbers(700); return nil }))
		}
		first := fmt.Sprint("src/0/", i)
		f.put(first, prose(uint64(i), 20))
		for dir := 1; dir <= i%3; dir++ {
			f.link(first, fmt.Sprint("src/", dir, "/", i))
		}
		if i%2 == 0 {
			f.link(first, fmt.Sprint("outside/", i))
		}
	}
	f.must(f.SyncAll())
	f.memory.Buffers = 1000
}

func (f *fixture) expectLinksCopied(top string) {
	f.t.Helper()
	all := f.tree()
	if !maps.Equal(all.under(top), all.under("src")) {
		f.t.Fatal("the copy differs")
	}
	for name := range all.under(top) {
		var dir, i int
		if _, err := fmt.Sscanf(name, "%d/%d", &dir, &i); err != nil {
			continue
		}
		if got, first := f.attr(top+"/"+name), f.attr(fmt.Sprint(top, "/0/", i)); got.Ino != first.Ino || int(got.Links) != 1+i%3 {
			f.t.Fatalf("%s is inode %d with %d names, and should be %d with %d", name, got.Ino, got.Links, first.Ino, 1+i%3)
		}
	}
}

func TestACloneKeepsHardLinksThatItHasNoMemoryFor(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.putLinked(600)
	before, most := f.inodes(), int64(0)
	f.records("a clone", func() {
		f.must(f.cloneTree(watchedContext{t.Context(), func() { most = max(most, f.copies.LinkBytes.Load()) }}, "src", "copy"))
	})
	if left := f.copies.LinkBytes.Load(); most == 0 || most > f.memory.Buffers || left != 0 {
		t.Errorf("it took %d bytes of %d, and has kept %d", most, f.memory.Buffers, left)
	}
	if f.expectLinksCopied("copy"); f.inodes() != before+604 {
		t.Errorf("%d inodes have become %d", before, f.inodes())
	}
	f.verify()
}

func TestACloneOfHardLinksCanEndAtAnyStep(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.putLinked(300)
	for before, steps := f.inodes(), 1; ; steps++ {
		ctx, cancel := context.WithCancel(t.Context())
		err := f.cloneTree(&interrupted{ctx, steps, func() {
			// This is also what a crash would leave.
			f.verify()
			cancel()
		}}, "src", "copy")
		if cancel(); err == nil {
			break
		}
		if !errors.Is(err, context.Canceled) || f.inodes() != before {
			t.Fatalf("at step %d it gives %v, and %d inodes have become %d", steps, err, before, f.inodes())
		}
		f.verify()
	}
	f.expectLinksCopied("copy")
}
