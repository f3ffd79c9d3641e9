package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

// testdata/format1 is a store of format 1, left as by a crash. Every later version must
// open it, so it is never written again. A new format gets a new directory, with -golden.
var newGolden = flag.String("golden", "", "write a store of the current format to this new directory")

var goldenTime = time.Unix(1_700_000_000, 123_456_789)

func goldenContents() map[string][]byte {
	overwritten := prose(5, 20000)
	copy(overwritten[7000:], "overwritten")
	return map[string][]byte{
		"hot/packed": prose(1, 3000), "hot/neighbour": prose(2, 3000), "hot/twin": prose(1, 3000),
		"archive/large": prose(3, 40000), "archive/link": prose(3, 40000), "archive/random": noise(1, 20000),
		"none/raw": prose(4, 500), "missed": prose(6, 5000), "timed": prose(7, 5000),
		"overwritten": overwritten, "clone": prose(3, 40000)[100:30000], "empty": {},
		"sparse": append(make([]byte, 1<<20), "end"...), "\xff\n": []byte("fresh"), "moved/file": prose(8, 2000),
	}
}

var goldenACL = encodeACL([3]uint32{1, 6}, [3]uint32{2, 4, 77}, [3]uint32{4, 4}, [3]uint32{0x10, 4}, [3]uint32{0x20, 0})

var goldenSpecials = map[string]NewInode{
	"symlink": {Mode: syscall.S_IFLNK | 0o777, Target: "hot/packed"},
	"char":    {Mode: syscall.S_IFCHR | 0o600, Device: 0x103, UID: 1000, GID: 100},
	"block":   {Mode: syscall.S_IFBLK | 0o660, Device: 0x801},
	"fifo":    {Mode: syscall.S_IFIFO | 0o644},
	"socket":  {Mode: syscall.S_IFSOCK | 0o755},
}

func writeGolden(t *testing.T, dir string) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	f, contents := openFixture(t, disk.OS(dir)), goldenContents()
	for name, policy := range map[string]string{"hot": "hot", "archive": "archive,extent=16KiB", "none": "none", "moved": ""} {
		f.mkdir(name, policy)
	}
	for name, data := range contents {
		if !slices.Contains([]string{"archive/link", "overwritten", "clone", "sparse", "\xff\n"}, name) {
			f.put(name, data)
		}
	}
	for name, inode := range goldenSpecials {
		_, err := f.Create(Root, name, inode)
		f.must(err)
	}
	// The attribute makes the journal long enough to be folded into the copy.
	f.must(f.SetXattr(f.put("hot/deleted", prose(9, 300)), "user.bulk", make([]byte, 8000), XattrAny))
	overwritten := f.put("overwritten", prose(5, 20000))
	f.setPolicy("missed", "size=1%")
	f.setPolicy("timed", "time=1ms")
	f.optimize()
	f.remove("hot/deleted")
	f.optimize()

	// These reach the journal and index.db, but not the copy.
	large := f.ino("archive/large")
	_, linkErr := f.Link(large, f.ino("archive"), "link")
	_, cloneErr := f.Clone(large, 100, f.put("clone", nil), 0, 29900)
	f.must(errors.Join(linkErr, cloneErr, f.Write(overwritten, 7000, []byte("overwritten")), f.Write(f.put("sparse", nil), 1<<20, []byte("end"))))
	f.must(errors.Join(f.SyncAll(), f.index.Checkpoint()))

	// These reach only the journal.
	f.put("\xff\n", contents["\xff\n"])
	f.setPolicy("moved", "speed=1GB/s")
	f.Retain(f.put("orphan", []byte("open when the crash came")))
	f.remove("orphan")
	f.must(errors.Join(f.SetXattr(large, "user.note", []byte("\x00kept"), XattrAny), f.SetXattr(large, acl.Access, goldenACL, XattrAny)))
	_, err := f.SetAttr(large, AttrChange{Mtime: &goldenTime, Atime: new(time.Unix(-5, 6)), UID: new(uint32(1234)), GID: new(uint32(5678))})
	f.must(errors.Join(err, f.SyncAll(), os.Remove(dir+"/reserve"))) // A store must open without it.
}

func TestStoreOfFormat1OpensWhole(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	if *newGolden != "" {
		writeGolden(t, *newGolden)
	}
	golden := &fixture{t: t, data: "testdata/format1"}
	for _, without := range []string{"", "index.db"} {
		f := golden.clone()
		if without != "" {
			f.must(os.Remove(f.data + "/" + without))
		} else if problems := f.fsck(false).Problems; len(problems) > 0 {
			t.Errorf("fsck finds %+v", problems)
		}
		f.open(disk.OS(f.data))
		f.expectEveryKindOfRecord()
		f.expectGolden()
		f.optimize()
		f.reopen()
		f.expectGolden()
		f.expectSettled()
		f.verify()
	}
}

func (f *fixture) expectEveryKindOfRecord() {
	kinds := map[string]bool{}
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		for key, value := range tx.All() {
			_, rest, _ := record.CutNumber(key[1:])
			if kinds[key[:1]] = true; rest != "" && strings.ContainsAny(key[:1], "ngx") {
				kinds[key[:1]+rest[:1]] = true
			} else if extent, err := record.DecodeExtent(value); key[0] == 'x' && err == nil {
				kinds[fmt.Sprint("coding", extent.Coding)] = true
			}
		}
		return nil
	}))
	for kind := range strings.FieldsSeq("c d g gm h n ne ns nx o p q t u w x xh xr coding0 coding1") {
		if !kinds[kind] {
			f.t.Errorf("the store has no record of kind %s", kind)
		}
	}
}

func (f *fixture) expectGolden() {
	contents := goldenContents()
	for name, want := range contents {
		f.expect(name, want)
	}
	for name, want := range goldenSpecials {
		attr := f.attr(name)
		target, _ := f.Readlink(attr.Ino)
		if got := (NewInode{Mode: attr.Mode, UID: attr.UID, GID: attr.GID, Device: attr.Device, Target: target}); got != want {
			f.t.Errorf("%s is %+v, want %+v", name, got, want)
		}
	}
	large := f.attr("archive/link")
	note, noteErr := f.Xattr(large.Ino, "user.note")
	list, listErr := f.Xattr(large.Ino, acl.Access)
	assignments, err := f.Policies(f.t.Context(), Root, Viewer{})
	f.must(errors.Join(noteErr, listErr, err))
	got := fmt.Sprintf("%o %d %d:%d %d %d %q %v", large.Mode, large.Links, large.UID, large.GID, large.Mtime.UnixNano(), large.Atime.UnixNano(), note, assignments)
	want := `100640 2 1234:5678 1700000000123456789 -4999999994 "\x00kept" ` +
		`[{archive archive,extent=16KiB} {hot hot} {missed size=1%} {moved speed=1GB/s} {none none} {timed time=1ms}]`
	if stats := f.stats("."); got != want || !bytes.Equal(list, goldenACL) || stats.Files != int64(len(contents)-1) || stats.MissedBytes != 5000 {
		f.t.Errorf("got %s and %+v, want %s", got, stats.Totals, want)
	}
}
