package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// ruin damages extents beyond mending, and leaves the store closed.
func (f *fixture) ruin(ids ...uint64) {
	f.t.Helper()
	f.must(f.SyncAll())
	var all []*record.Extent
	for _, id := range ids {
		extent, err := f.catalog.Extent(record.ExtentID(id))
		f.must(err)
		for unit := range extent.Units(0, extent.Length) {
			all = append(all, &unit.Extent)
		}
	}
	f.ruinAt(all...)
}

func (f *fixture) ruinAt(all ...*record.Extent) {
	f.t.Helper()
	f.close()
	f.dropParity()
	for _, extent := range all {
		f.spoil(segments.Name(extent.Segment), extent.Offset, noise(99, int(min(extent.Stored, 16))))
	}
}

func (f *fixture) ruinAndRepair(names ...string) {
	f.t.Helper()
	f.must(f.SyncAll())
	f.ruin(convertEach(names, func(name string) uint64 { return f.extentsOf(name)[0] })...)
	f.fsck(true)
	f.open(disk.OS(f.data))
	f.verify()
}

func (f *fixture) link(from, to string) {
	dir, base := f.split(to)
	_, err := f.Link(f.ino(from), dir, base)
	f.must(err)
}

func TestFsckCountsEachFileOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 5000))
	f.link("file", "link")
	f.put("old", noise(2, 6000))
	f.must(f.SyncAll())
	ids, segment := slices.Concat(f.extentsOf("file"), f.extentsOf("old")), f.segmentOf("file")
	for i := range 3 {
		f.take(fmt.Sprint("day", i))
		f.must(errors.Join(f.Write(f.ino("old"), int64(i), []byte{1}), f.SyncAll()))
	}
	f.remove("old")
	f.must(f.orphans.Reap(t.Context()))
	f.ruin(ids...)
	got := convertEach(f.fsck(false).Problems, func(p Problem) string {
		return fmt.Sprint(p.IsDamagedFile, p.InSnapshotsOnly, p.Segment == segment, p.LostBytes, len(p.OtherPaths))
	})
	if want := []string{"true false true 5000 2", "true true true 6000 2"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLostAndFoundKeepsPathsAndPrivacy(t *testing.T) {
	t.Parallel()
	f, long := newFixture(t), "a/b/"+strings.Repeat("n", 255)
	f.mkdir("a", "")
	f.create("a/b", syscall.S_IFDIR|0o750)
	f.chown("a/b", 1000)
	list := []byte("\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x00\x00\xe9\x03\x00\x00" +
		"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")
	f.must(f.SetXattr(f.ino("a/b"), acl.Access, list, XattrAny))
	first := f.put(long, noise(1, 5000))
	f.link(long, "link")
	f.ruinAndRepair(long)
	twin := f.attr("lost+found/a/b")
	if got, err := f.Xattr(twin.Ino, acl.Access); err != nil || !bytes.Equal(got, list) || twin.UID != 1000 || twin.Mode != syscall.S_IFDIR|0o750 {
		t.Errorf("the directory is %+v, with %x and %v", twin, got, err)
	}

	// The same path again, a file that is there already, and a directory where a file is.
	second := f.put(long, noise(2, 5000))
	f.must(f.Write(first, 0, noise(3, 5000)))
	f.mkdir("link", "")
	third := f.put("link/f", noise(4, 5000))
	f.ruinAndRepair(long, "lost+found/link", "link/f")

	// A directory that has become private does not share the open one's place.
	_, err := f.SetAttr(f.ino("a"), AttrChange{Mode: new(uint32(0o700))})
	f.must(err)
	fourth := f.put("a/secret", noise(5, 5000))
	f.ruinAndRepair("a/secret")
	for name, want := range map[string]uint64{long: first, "link": first, long[:len(long)-2] + "~2": second, "link~2/f": third, "a~2/secret": fourth} {
		if got := f.ino("lost+found/" + name); got != want {
			t.Errorf("%s is inode %d, want %d", name, got, want)
		}
	}
}

func TestLostAndFoundKeepsAVeryDeepPath(t *testing.T) {
	t.Parallel()
	f, deep := newFixture(t), strings.Repeat("deep/", 3000)+"f"
	for dir, depth := Root, 0; depth < 3000; depth++ {
		attr, err := f.Create(dir, "deep", NewInode{Mode: syscall.S_IFDIR | 0o755})
		f.must(err)
		dir = attr.Ino
	}
	ino := f.put(deep, noise(1, 5000))
	if f.ruinAndRepair(deep); f.ino("lost+found/"+deep) != ino {
		t.Error("another file has its place")
	}
}

func TestRestoreLeavesARepairedFileOutOfItsOldPlace(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("d", "")
	f.put("d/f", noise(1, 5000))
	f.take("s")
	f.ruinAndRepair("d/f")
	if err := f.Restore(t.Context(), Root, ".", "s", func(Snapshot) {}); !errors.Is(err, syscall.EIO) {
		t.Errorf("the restore gives %v", err)
	}
	_, err := f.Lookup(f.ino("d"), "f")
	f.refused(err, syscall.ENOENT)
}

func TestRepairAndExportKeepAllThatCouldBeRead(t *testing.T) {
	t.Parallel()
	f, old := newFixture(t), prose(1, 40<<10)
	f.setPolicy(".", versionsPolicy)
	f.put("old", old)
	f.optimize()
	data := slices.Concat(prose(2, 3000), old[:20<<10], prose(3, 500), old[20<<10:])
	ino := f.put("new", data)
	f.optimize()
	f.take("s")
	f.ruin(f.extentsOf("old")[0])
	f.open(disk.OS(f.data))
	readable := func(ino uint64) (all []byte, count int) {
		all = make([]byte, len(data))
		for i := range all {
			if i < 3100 || i > 23000 && i < 24100 {
				n, _ := f.Read(t.Context(), ino, int64(i), all[i:i+1])
				count += n
			}
		}
		return all, count
	}
	want, count := readable(ino)
	if count < 3400 || count > 3500 {
		t.Fatalf("%d bytes can be read", count)
	}
	f.close()
	out := t.TempDir()
	_, err := Export(t.Context(), f.data, out, ExportOptions{Unlocker: unlockerFor(t)})
	if got, _ := os.ReadFile(out + "/new.damaged"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the export differs from what could be read: %v", err)
	}
	if problems := f.fsck(true).Problems; len(problems) != 2 || problems[0].LostBytes+problems[1].LostBytes != int64(len(old)+len(data)-count) {
		t.Errorf("fsck finds %+v", problems)
	}
	f.open(disk.OS(f.data))
	f.verify()
	f.expect("lost+found/new", want)
	if got, _ := readable(f.ino(in("s", "new"))); !bytes.Equal(got, want) {
		t.Error("the snapshot has lost more")
	}
}
