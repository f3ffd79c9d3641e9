package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/datapath"
)

func TestRefusals(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("dir", "")
	f.mkdir("dir/sub", "")
	f.mkdir("empty", "")
	file, dir := f.put("file", []byte("data")), f.ino("dir")
	f.must(f.SetXattr(file, "user.a", nil, XattrCreate))
	create := func(dir uint64, name string, inode NewInode) error {
		_, err := f.Create(dir, name, inode)
		return err
	}
	regular := NewInode{Mode: syscall.S_IFREG}
	before := f.tree()

	f.refused(create(Root, "file", regular), syscall.EEXIST)
	f.refused(create(file, "x", regular), syscall.ENOTDIR)
	f.refused(create(999, "x", regular), syscall.ENOENT)
	f.refused(create(Root, strings.Repeat("x", 256), regular), syscall.ENAMETOOLONG)
	f.refused(create(Root, "link", NewInode{Mode: syscall.S_IFLNK, Target: strings.Repeat("x", 4096)}), syscall.ENAMETOOLONG)
	for _, name := range []string{"", ".", "..", "a/b", "a\x00"} {
		f.refused(create(Root, name, regular), syscall.EINVAL)
	}
	f.refused(f.Unlink(Root, "dir"), syscall.EISDIR)
	f.refused(f.Rmdir(Root, "file"), syscall.ENOTDIR)
	f.refused(f.Rmdir(Root, "dir"), syscall.ENOTEMPTY)
	f.refused(f.move("dir", "dir/sub/x", Replace), syscall.EINVAL)
	f.refused(f.move("dir/sub", "dir", Exchange), syscall.EINVAL)
	f.refused(f.move("empty", "dir", Replace), syscall.ENOTEMPTY)
	f.refused(f.move("file", "empty", Replace), syscall.EISDIR)
	f.refused(f.move("empty", "file", Replace), syscall.ENOTDIR)
	f.refused(f.move("file", "dir", NoReplace), syscall.EEXIST)
	f.refused(f.move("file", "absent", Exchange), syscall.ENOENT)
	f.refused(f.RenameWithWhiteout(Root, "file", Root, "dir", Exchange, 0, 0), syscall.EINVAL)
	f.refused(f.RenameWithWhiteout(Root, "file", Root, "dir", NoReplace, 0, 0), syscall.EEXIST)
	f.refused(f.Write(dir, 0, []byte("x")), syscall.EISDIR)
	f.refused(f.Write(file, datapath.MaxFileBytes, []byte("x")), syscall.EFBIG)
	f.refused(f.Allocate(file, 0, datapath.MaxFileBytes+1, AllocateMode{}), syscall.EFBIG)
	f.refused(f.SetXattr(file, "user.a", nil, XattrCreate), syscall.EEXIST)
	f.refused(f.SetXattr(file, "user.b", nil, XattrReplace), syscall.ENODATA)
	f.refused(f.SetXattr(file, "user.b", make([]byte, 65537), XattrAny), syscall.E2BIG)
	f.refused(f.SetXattr(dir, policies.Xattr, []byte("level=2"), XattrAny), syscall.EINVAL)
	f.refused(f.SetXattr(dir, acl.Access, []byte("junk"), XattrAny), syscall.EINVAL)
	f.refused(f.RemoveXattr(dir, policies.Xattr), syscall.ENODATA)

	if after := f.tree(); fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("the tree went from %v to %v", before, after)
	}
	f.verify()
}

func TestXattrNamesAlwaysFitAListing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	file := f.put("file", nil)
	var err error
	for i := 0; err == nil; i++ {
		err = f.SetXattr(file, fmt.Sprintf("user.\xff%0200d", i), nil, XattrCreate)
	}
	f.refused(err, syscall.ENOSPC)
	f.setPolicy("file", "hot")
	names, err := f.XattrNames(file)
	if size := len(strings.Join(names, " ")) + 1; err != nil || size > 65536 || size < 65000 {
		t.Errorf("the listing takes %d bytes, %v", size, err)
	}
	f.remove("file")
	f.reopen()
	f.verify()
}

func TestTimesKeepEveryNanosecond(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	file := f.put("file", []byte("buffered"))
	for _, when := range []time.Time{time.Unix(-1<<40, 1), time.Unix(0, 0), time.Unix(1<<62, 999999999)} {
		_, err := f.SetAttr(file, AttrChange{Mtime: &when, Atime: new(when.Add(-1))})
		f.must(err)
		f.reopen()
		if attr := f.attr("file"); !attr.Mtime.Equal(when) || !attr.Atime.Equal(when.Add(-1)) {
			t.Errorf("set %v, got %v and %v", when, attr.Mtime, attr.Atime)
		}
	}
}

func TestListingResumesAcrossChanges(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range 300 {
		f.put(fmt.Sprint("old", i), nil)
	}
	seen := map[string]int{}
	for cookie, round := uint64(0), 0; ; round++ {
		entries, err := f.ReadDir(Root, cookie, 7)
		if f.must(err); len(entries) == 0 {
			break
		}
		for _, entry := range entries {
			if cookie = entry.Cookie; strings.HasPrefix(entry.Name, "old") {
				seen[entry.Name]++
				f.remove(entry.Name)
			}
		}
		if f.put(fmt.Sprint("new", round), nil); round%10 == 0 {
			f.reopen()
		}
	}
	if len(seen) != 300 {
		t.Errorf("saw %d of the 300 names that were there throughout", len(seen))
	}
}

func encodeACL(entries ...[3]uint32) []byte {
	encoded := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range entries {
		encoded = binary.LittleEndian.AppendUint32(encoded, entry[0]|entry[1]<<16)
		encoded = binary.LittleEndian.AppendUint32(encoded, entry[2])
	}
	return encoded
}

func TestDefaultACLOverridesUmask(t *testing.T) {
	t.Parallel()
	list := func(owner, mask, other uint32) []byte {
		return encodeACL([3]uint32{1, owner}, [3]uint32{2, 7, 1000}, [3]uint32{4, 5}, [3]uint32{0x10, mask}, [3]uint32{0x20, other})
	}
	f := newFixture(t)
	f.must(f.SetXattr(Root, acl.Default, list(7, 7, 0), XattrAny))
	attr, err := f.Create(Root, "file", NewInode{Mode: syscall.S_IFREG | 0o666, Umask: 0o077})
	f.must(err)
	if got, _ := f.Xattr(attr.Ino, acl.Access); attr.Mode&0o777 != 0o660 || !slices.Equal(got, list(6, 6, 0)) {
		t.Errorf("a new file has mode %o and ACL %x", attr.Mode, got)
	}
	_, err = f.SetAttr(attr.Ino, AttrChange{Mode: new(uint32(0o641))})
	f.must(err)
	if got, _ := f.Xattr(attr.Ino, acl.Access); !slices.Equal(got, list(6, 4, 1)) {
		t.Errorf("after chmod the ACL is %x", got)
	}
}

func TestRestrictedViewerLearnsNothingHidden(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("open", "")
	f.put("open/file", []byte("public"))
	f.mkdir("closed", "archive")
	f.put("closed/secret", prose(1, 5000))
	private := f.put("open/private", nil)
	f.setPolicy("open/private", "level=0.123")
	for ino, mode := range map[uint64]uint32{f.ino("closed"): 0o750, private: 0o600} {
		_, err := f.SetAttr(ino, AttrChange{Mode: &mode})
		f.must(err)
	}
	viewer := Viewer{Restricted: true, UID: 4321}
	stats, err := f.Stats(t.Context(), Root, StatsQuery{Depth: 5, Top: 5, Viewer: viewer})
	f.must(err)
	list, err := f.Policies(t.Context(), Root, viewer)
	f.must(err)
	report := fmt.Sprintf("%+v %+v", stats, list)
	for _, hidden := range []string{"closed", "secret", "archive", "0.123"} {
		if strings.Contains(report, hidden) {
			t.Errorf("the report gives away %q: %s", hidden, report)
		}
	}
	if stats.LogicalBytes != 6 || stats.Disk != nil || stats.Cache != nil {
		t.Errorf("got %+v", stats)
	}
}

func TestStatsByDirectoryAndLargestFiles(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("a", "none")
	f.mkdir("a/b", "")
	f.mkdir("a/b/c", "")
	f.put("a/b/c/big", noise(1, 3000))
	f.put("a/small", noise(2, 100))
	_, err := f.Link(f.put("top", noise(3, 500)), Root, "second name")
	f.must(err)
	stats, err := f.Stats(t.Context(), Root, StatsQuery{Depth: 2, Top: 2})
	f.must(err)
	var got []string
	for _, entry := range append(stats.Directories, stats.Largest[0]) {
		got = append(got, fmt.Sprint(entry.Path, " ", entry.Policy, " ", entry.Files, " ", entry.StoredBytes))
	}
	big, small, top := rawBytes(t, 3000), rawBytes(t, 100), rawBytes(t, 500)
	want := []string{fmt.Sprint(". balanced 3 ", big+small+top), fmt.Sprint("a none 2 ", big+small), fmt.Sprint("a/b none 1 ", big), fmt.Sprint("a/b/c/big none 1 ", big)}
	if !slices.Equal(got, want) || len(stats.Largest) != 2 || stats.Largest[1].StoredBytes != top {
		t.Errorf("got %q and %+v, want %q", got, stats.Largest, want)
	}
}

func TestOpenRefusesWhatIsNoStoreOfOurs(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		file, contents string
		want           error
	}{
		"other files":    {"notes.txt", "mine", ErrNotAStore},
		"another format": {formatName, "A4", ErrNotAStore},
		"newer":          {formatName, fmt.Sprint(formatPrefix, formatVersion+1, "\n"), ErrNewerFormat},
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, test.file), []byte(test.contents), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := Open(t.Context(), dir, Options{Unlocker: unlockerFor(t)})
		if left, _ := os.ReadDir(dir); !errors.Is(err, test.want) || len(left) != 1 {
			t.Errorf("%s: got %v and %d files, want %v and 1", name, err, len(left), test.want)
		}
	}
	f := newFixture(t)
	if _, err := Open(t.Context(), f.data, Options{ReadOnly: true, Unlocker: unlockerFor(t)}); !errors.Is(err, ErrInUse) {
		t.Errorf("a second Open gave %v", err)
	}
}

func FuzzParseFormat(f *testing.F) {
	f.Add(formatLine() + "\n")
	f.Fuzz(func(t *testing.T, text string) {
		if found, ok := parseFormat(text); ok && (found.version < 1 || !strings.HasPrefix(text, formatPrefix)) {
			t.Fatalf("%q is taken for version %d", text, found.version)
		}
	})
}

func TestAttributesAreTheSameBeforeAndAfterAReopen(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	before := map[string]Attr{}
	for _, fileType := range []uint32{syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFCHR} {
		name := fmt.Sprint(fileType)
		made, err := f.Create(Root, name, NewInode{Mode: fileType | 0o600, Device: 7, Target: "there"})
		f.must(err)
		_, err = f.SetAttr(made.Ino, AttrChange{Atime: new(time.Now().UTC())})
		f.must(err)
		before[name] = f.attr(name)
	}
	f.reopen()
	for name, want := range before {
		if got := f.attr(name); got != want {
			t.Errorf("%+v became %+v", want, got)
		}
	}
}
