package source

import (
	"archive/tar"
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/internal/parcel"
	"bczfs/store"
)

func TestBothTarsListsGiveTheKernelsForm(t *testing.T) {
	const want = "02000000" + "01000600ffffffff" + "0200050000000000" + "02000100d2040000" + "04000400ffffffff" + "10000700ffffffff" + "20000000ffffffff"
	for _, text := range []string{
		"user::rw-\nuser:root:r-x\nuser:1234:--x\t#effective:---\ngroup::r--\nmask::rwx\nother::---\n",
		"user::rw-,group::r--,other::---,user:no-such-user:--x:1234,user:root:r-x:55,mask::rwx",
	} {
		if got := hex.EncodeToString(accounts{}.encodeACL(text)); got != want {
			t.Errorf("%q gave %s", text, got)
		}
	}
}

// FuzzArchive checks that whatever an archive has, its stream is well formed and stays under the top.
func FuzzArchive(f *testing.F) {
	f.Add("/a/./b", "../c", byte(tar.TypeLink), "user::rw-,user:x:r:7,group::r,other::")
	f.Add("a//b/", "", byte(tar.TypeReg), "mask")
	f.Fuzz(func(t *testing.T, name, target string, kind byte, list string) {
		var archive, stream bytes.Buffer
		w := tar.NewWriter(&archive)
		records := map[string]string{"SCHILY.acl.access": list, "LIBARCHIVE.xattr." + target: list}
		if errors.Join(w.WriteHeader(&tar.Header{Name: name, Linkname: target, Typeflag: kind, PAXRecords: records}), w.Close()) != nil {
			archive = *bytes.NewBufferString(list)
		}
		s := &Source{Hear: func(store.ImportNews) {}, buffer: make([]byte, parcel.MaxRunBytes), out: parcel.NewWriter(&stream, func() (int64, error) { return 0, nil })}
		_ = s.sendMembers(bufio.NewReader(&archive)) // It may refuse.
		if err := s.out.Close(); err != nil {
			t.Fatal(err)
		}
		for r := parcel.NewReader(&stream); ; {
			e, err := r.Next()
			if errors.Is(err, io.EOF) {
				return
			} else if err != nil {
				t.Fatal(err)
			}
			if e.Kind == parcel.Link {
				e.Path += "/" + e.Target
			}
			if slices.Contains(strings.Split(e.Path, "/"), "..") {
				t.Fatalf("it sent the path %q", e.Path)
			}
			for more := e.Kind == parcel.Inode && e.Mode&syscall.S_IFMT == syscall.S_IFREG; more; {
				_, length, err := r.NextRun()
				if err = errors.Join(err, r.Fill(make([]byte, length))); err != nil && !errors.Is(err, parcel.ErrAbandoned) {
					t.Fatal(err)
				}
				more = length > 0
			}
		}
	})
}
