package store

import (
	"fmt"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
)

func TestSparseFilesCannotOverflowTheSums(t *testing.T) {
	t.Parallel()
	const most, fit = datapath.MaxFileBytes, catalog.MaxStoreBytes / datapath.MaxFileBytes
	f := limited(t, 0, 1<<20)
	for i := range fit {
		// The last of these is still buffered below.
		f.must(f.Write(f.put(fmt.Sprint("q/", i), nil), most-1, []byte{1}))
	}
	small := f.put("small", nil)
	f.refused(f.Write(small, most-1, []byte{1}), syscall.EFBIG)
	f.reopen()
	f.refused(f.Write(small, 0, []byte{1}), syscall.EFBIG)
	f.refused(f.resize("small", 1), syscall.EFBIG)
	f.refused(f.Allocate(small, 0, 1, AllocateMode{}), syscall.EFBIG)
	_, err := f.Clone(f.ino("q/0"), 0, small, 0, 1)
	f.refused(err, syscall.EFBIG)
	f.expectUse("q", catalog.MaxStoreBytes, fit)

	f.must(f.Write(f.ino("q/0"), 0, []byte("overwritten")))
	f.must(f.move("q/1", "moved", NoReplace))
	f.must(f.resize("moved", most-5))
	f.must(f.Write(small, 0, []byte("grown")))
	f.expect("small", []byte("grown"))
}
