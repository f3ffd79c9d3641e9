package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

func (f *fixture) setQuota(dir string, bytes, files int64) {
	f.t.Helper()
	_, err := f.SetQuota(f.t.Context(), f.ino(dir), bytes, files)
	f.must(err)
}

func (f *fixture) expectUse(dir string, bytes, files int64) {
	f.t.Helper()
	if got, ok := f.quotas()[dir]; !ok || got.UsedBytes != bytes || got.UsedFiles != files {
		f.t.Errorf("%s has %+v, want %d bytes in %d files", dir, got, bytes, files)
	}
}

func (f *fixture) resize(name string, size int64) error {
	_, err := f.SetAttr(f.ino(name), AttrChange{Size: &size})
	return err
}

// limited returns a store with a quota on the directory q.
func limited(t *testing.T, bytes, files int64) *fixture {
	f := newFixture(t)
	f.mkdir("q", "")
	f.setQuota("q", bytes, files)
	return f
}

func TestAQuotaCanBeFilledToTheByte(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 3)
	a, b := f.put("q/a", prose(1, 600)), f.put("q/b", nil)
	f.refused(f.Write(b, 0, prose(2, 401)), syscall.EDQUOT)
	f.must(f.Write(b, 0, prose(2, 400)))
	f.must(f.Write(a, 0, prose(3, 600)))
	f.refused(f.Write(a, 600, []byte{1}), syscall.EDQUOT)
	f.mkdir("q/c", "")
	_, err := f.Create(f.ino("q/c"), "d", NewInode{Mode: syscall.S_IFLNK, Target: "a"})
	f.refused(err, syscall.EDQUOT)
	f.expectUse("q", 1000, 3)

	// Writes that never reach the index give their room back.
	f.must(f.resize("q/b", 0))
	f.remove("q/a")
	f.expectUse("q", 0, 2)
}

func TestAllThatFreesWorksOverAQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1<<20, 0)
	f.mkdir("q/sub", "")
	f.mkdir("q/empty", "")
	for _, name := range []string{"q/a", "q/b", "q/c", "q/d", "q/sub/e", "outside"} {
		f.put(name, prose(1, 1000))
	}
	f.setQuota("q", 10, 1)
	f.must(f.Write(f.ino("q/a"), 0, prose(2, 1000)))
	f.must(f.resize("q/a", 900))
	f.must(f.move("q/b", "q/sub/b", NoReplace))
	f.must(f.move("q/sub", "q/empty/sub", NoReplace))
	f.refused(f.move("outside", "q/a", Replace), syscall.EDQUOT)
	f.must(f.move("outside", "q/c", Replace))
	f.must(f.move("q/empty/sub", "sub", NoReplace))
	f.must(f.Rmdir(f.split("q/empty")))
	f.remove("q/d")
	f.expectUse("q", 1900, 2)
}

func TestLinksAndNamelessFilesUnderAQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	q := f.ino("q")
	link := func(ino uint64, name string) error {
		_, err := f.Link(ino, q, name)
		return err
	}
	f.refused(link(f.put("large", prose(1, 1001)), "large"), syscall.EDQUOT)
	f.must(link(f.put("small", prose(1, 900)), "small"))
	f.must(link(f.put("q/own", prose(1, 800)), "again"))
	f.expectUse("q", 800, 3)
	f.remove("small")
	f.expectUse("q", 1700, 3)
	f.remove("q/small")

	nameless, err := f.CreateUnnamed(q, NewInode{Mode: syscall.S_IFREG})
	f.must(err)
	f.must(f.Write(nameless.Ino, 0, prose(1, 200)))
	f.must(link(nameless.Ino, "late"))
	f.expectUse("q", 1000, 3)
	stranger := f.unnamedIn(".")
	f.must(f.Write(stranger, 0, []byte{1}))
	f.refused(link(stranger, "later"), syscall.EDQUOT)
}

func TestWhatIsReservedCountsOnceAndCanBeWritten(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	a, b := f.put("q/a", nil), f.put("q/b", nil)
	f.must(f.Allocate(a, 0, 800, AllocateMode{KeepSize: true}))
	f.refused(f.Allocate(b, 0, 201, AllocateMode{KeepSize: true}), syscall.EDQUOT)
	f.setQuota("q", 10, 0)
	f.must(f.Write(a, 0, prose(1, 800)))
	f.must(f.SyncAll())
	f.expectUse("q", 800, 2)
}

func TestAcceptedWritesAreKeptPastAQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	data := prose(1, 5000)
	f.must(f.WriteAccepted(t.Context(), f.put("q/a", nil), 0, data))
	_, err := f.Create(f.ino("q"), "b", NewInode{Mode: syscall.S_IFREG})
	f.refused(err, syscall.EDQUOT)
	f.reopen()
	f.expect("q/a", data)
	f.expectUse("q", 5000, 1)
}

func TestWritersTogetherStopAtAQuota(t *testing.T) {
	t.Parallel()
	const piece, limit = 64 << 10, 24 << 20
	f, data := limited(t, limit, 0), prose(1, piece)
	var writers sync.WaitGroup
	for i := range 8 {
		ino := f.put(fmt.Sprint("q/", i), nil)
		writers.Go(func() {
			var err error
			for offset := int64(0); err == nil && offset <= limit; offset += piece {
				err = f.Write(ino, offset, data)
			}
			f.refused(err, syscall.EDQUOT)
		})
	}
	writers.Wait()
	f.must(f.SyncAll())
	f.expectRecount("at the end")
	f.expectUse("q", limit, 8)
}

func TestSpaceShowsTheTightestQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 10000, 50)
	f.mkdir("q/inner", "")
	f.setQuota("q/inner", 5000, 100)
	f.put("q/inner/file", prose(1, 1000))
	expect := func(name string, want Space) {
		t.Helper()
		if got, err := f.SpaceAt(f.ino(name)); err != nil || got != want {
			t.Errorf("%s has %+v, %v, want %+v", name, got, err, want)
		}
	}
	expect("q/inner/file", Space{CapacityBytes: 5000, UsedBytes: 1000, FreeBytes: 4000, Inodes: 2, MaxInodes: 50})
	f.put("q/other", prose(1, 8000))
	expect("q/inner", Space{CapacityBytes: 10000, UsedBytes: 9000, FreeBytes: 1000, Inodes: 3, MaxInodes: 50})
	if root, err := f.SpaceAt(Root); err != nil || root.MaxInodes != 0 || root.CapacityBytes <= 10000 {
		t.Errorf("the root has %+v, %v", root, err)
	}
}

func TestFsckMendsQuotas(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(f *fixture, tx *catalog.Tx, q uint64){
		"a wrong sum": func(_ *fixture, tx *catalog.Tx, q uint64) {
			tx.Put(record.QuotaKey(q), record.Quota{Limit: record.Use{Bytes: 1000, Files: 5}}.Encode())
		},
		"no directory": func(_ *fixture, tx *catalog.Tx, _ uint64) { tx.Put(record.QuotaKey(999), record.Quota{}.Encode()) },
		"malformed":    func(_ *fixture, tx *catalog.Tx, _ uint64) { tx.Put(record.QuotaKey(Root), []byte{0x80}) },
	} {
		f := limited(t, 1000, 5)
		f.put("q/a", prose(1, 700))
		f.must(f.SyncAll())
		q := f.ino("q")
		f.must(f.catalog.Update(func(tx *catalog.Tx) error {
			damage(f, tx, q)
			return nil
		}))
		if f.close(); len(f.fsck(true).Problems) == 0 || len(f.fsck(false).Problems) > 0 {
			t.Errorf("%s is not found, or not repaired", name)
		}
		f.open(disk.OS(f.data))
		if got, want := f.quotas(), (Quota{Path: "q", LimitBytes: 1000, LimitFiles: 5, UsedBytes: 700, UsedFiles: 1}); len(got) != 1 || got["q"] != want {
			t.Errorf("%s is repaired to %+v", name, got)
		}
	}
}

func TestQuotasRefuseWhatIsNoLiveDirectory(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	set := func(ctx context.Context, ino uint64, bytes int64) error {
		_, err := f.SetQuota(ctx, ino, bytes, 0)
		return err
	}
	_, err := f.CreateSnapshot(f.t.Context(), "s")
	f.must(err)
	f.refused(set(t.Context(), f.put("file", nil), 1), syscall.ENOTDIR)
	f.refused(set(t.Context(), f.ino(snapshotsPath+"/s/q"), 1), syscall.EROFS)
	f.refused(set(t.Context(), Root, -1), syscall.EINVAL)
	f.refused(f.UnsetQuota(Root), syscall.ENODATA)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := set(ended, Root, 1); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted count gives %v", err)
	}
	if f.must(f.Rmdir(Root, "q")); len(f.quotas()) > 0 {
		t.Errorf("these are left: %v", f.quotas())
	}
	f.verify()
}

func TestViewersSeeOnlyTheirQuotasAndOwners(t *testing.T) {
	t.Parallel()
	f := limited(t, 5000, 0)
	for _, dir := range []string{"q/closed", "q/closed/inner", "q/open", "q/open/sub"} {
		f.mkdir(dir, "")
	}
	for name, uid := range map[string]uint32{"q/closed/inner/a": 7, "q/open/b": 8, "q/open/c": 8} {
		_, err := f.SetAttr(f.put(name, prose(1, 1000)), AttrChange{UID: &uid})
		f.must(err)
	}
	_, err := f.SetAttr(f.ino("q/closed"), AttrChange{Mode: new(uint32(0o700))})
	f.must(err)
	f.setQuota("q/closed/inner", 2000, 0)
	f.setQuota("q/open", 2500, 0)
	outsider := Viewer{Restricted: true, UID: 9}
	for _, c := range []struct {
		at     string
		viewer Viewer
		want   []string
	}{
		{".", Viewer{}, []string{"q 5000", "q/closed/inner 2000", "q/open 2500"}},
		{".", outsider, []string{"q 5000", "q/open 2500"}},
		{"q/open/sub", Viewer{}, []string{"../.. 5000", ".. 2500"}},
		{"q/open/sub", outsider, []string{" 2500"}},
		{"q/open", outsider, []string{". 2500"}},
	} {
		list, err := f.Quotas(t.Context(), f.ino(c.at), c.viewer)
		if got := convertEach(list, func(q Quota) string { return fmt.Sprint(q.Path, " ", q.LimitBytes) }); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v sees %q, %v at %s, want %q", c.viewer, got, err, c.at, c.want)
		}
	}
	for want, viewer := range map[string]Viewer{"[8:2:2000 7:1:1000]": {}, "[8:2:2000]": outsider} {
		list, err := f.Owners(t.Context(), Root, viewer)
		got := convertEach(list, func(o OwnerStats) string { return fmt.Sprint(o.UID, ":", o.Files, ":", o.LogicalBytes) })
		if err != nil || fmt.Sprint(got) != want {
			t.Errorf("%+v sees the owners %v, %v, want %s", viewer, got, err, want)
		}
	}
}

func BenchmarkSmallWrites(b *testing.B) {
	for _, quotas := range []int{0, 2} {
		b.Run(fmt.Sprint("quotas=", quotas), func(b *testing.B) {
			f, page := newFixture(b), prose(1, 4096)
			f.mkdir("q", "")
			for _, dir := range []string{".", "q"}[:quotas] {
				f.setQuota(dir, 1<<40, 0)
			}
			ino := f.put("q/file", nil)
			b.ReportAllocs()
			for offset := int64(0); b.Loop(); offset += int64(len(page)) {
				f.must(f.Write(ino, offset, page))
			}
		})
	}
}

func TestQuotasAreCarriedToABucket(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	m := site.writer()
	m.mkdir("q", "")
	m.publish()
	follower := site.follower()
	m.setQuota("q", 1000, 0)
	m.put("q/a", prose(1, 700))
	m.publish()
	follower.publish()
	follower.expectUse("q", 700, 1)
	m.close()
	next := site.successor()
	next.refused(next.Write(next.ino("q/a"), 700, prose(1, 301)), syscall.EDQUOT)
}
