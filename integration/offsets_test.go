package integration

import (
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Not every kernel runs 32-bit programs, so this checks what their C library does before it gives EOVERFLOW.
func TestListingsFit32BitPrograms(t *testing.T) {
	s := mounted(t)
	want := strings.Fields(s.sh(`mkdir mnt/dir; cd mnt/dir; seq 500 | xargs touch; seq 500 | sort`))
	for _, cache := range []string{"cold", "warm"} {
		dir := s.open("mnt/dir", os.O_RDONLY)
		defer dir.Close()
		var entry unix.Dirent
		var names []string
		for buffer := unsafe.Slice((*byte)(unsafe.Pointer(&entry)), unsafe.Sizeof(entry)); ; {
			n, err := unix.Getdents(int(dir.Fd()), buffer)
			if s.must(err); n == 0 {
				break
			}
			if entry.Off != int64(int32(entry.Off)) || entry.Ino>>32 != 0 {
				t.Fatalf("%s: inode %d has the offset %d", cache, entry.Ino, entry.Off)
			}
			_, _, names = unix.ParseDirent(buffer[:entry.Reclen], 1, names)
			_, err = unix.Seek(int(dir.Fd()), entry.Off, io.SeekStart)
			s.must(err)
		}
		if slices.Sort(names); !slices.Equal(names, want) {
			t.Errorf("%s: the listing is %v", cache, names)
		}
	}
}
