package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestACloneOfDamagedFilesIsAsUnreadableAndNoMore(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("src", "")
	f.put("src/damaged", noise(1, 50000))
	f.reopen()
	f.put("src/sound", noise(2, 50000))
	f.take("s")
	f.ruinAndRepair("src/damaged")
	f.must(f.cloneTree(t.Context(), in("s", "src"), "copy"))
	f.expect("copy/sound", noise(2, 50000))
	if _, err := f.readAll(f.attr("copy/damaged")); !errors.Is(err, ErrUnreadable) {
		t.Errorf("reading what is lost gives %v", err)
	}
	f.close()
	if named := pathsOf(f.fsck(false).Problems); !slices.Equal(named, []string{"/copy/damaged"}) {
		t.Errorf("fsck names %v", named)
	}
}

func TestACloneFetchesNothingFromTheBucketAndKeepsItsData(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	want := m.putTree("src", 50)
	m.publish()
	m.evictAll()
	m.traffic()
	m.must(m.cloneTree(t.Context(), "src", "copy"))
	if requests, _, _ := m.traffic(); requests > 0 || m.localBytes() > 0 {
		t.Errorf("it took %d requests, and DATA has %d bytes", requests, m.localBytes())
	}
	for name, contents := range want {
		if contents != "/" {
			m.remove("src/" + name)
		}
	}
	m.inodes()
	m.publish()
	m.must(m.sweepBucket())
	next := site.follower()
	for name, contents := range want {
		if contents != "/" {
			next.expect("copy/"+name, []byte(contents))
		}
	}
	m.verify()
}

func TestACloneOnAFullDiskSaysSoAndLeavesNothing(t *testing.T) {
	t.Parallel()
	f, dir := newSmallFixture(t)
	f.putTree("src", 500)
	before := f.inodes()
	fillsMidway := &interrupted{t.Context(), 3, func() {
		dir.takeEveryBlock()
		f.space.Forget()
	}}
	for _, ctx := range []context.Context{fillsMidway, t.Context()} {
		err := f.cloneTree(ctx, "src", "copy")
		if f.refused(err, syscall.ENOSPC); !strings.Contains(err.Error(), "nothing was made; free some") {
			t.Errorf("it says %q", err)
		}
	}
	dir.taken.Store(0)
	if f.space.Forget(); f.inodes() != before {
		t.Errorf("%d inodes have become %d", before, f.inodes())
	}
	f.verify()
}
