package store

import (
	"syscall"
	"testing"
)

func TestAFileMadeWithoutANameStopsAtItsQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	file, err := f.CreateUnnamed(f.ino("q"), NewInode{Mode: syscall.S_IFREG})
	f.must(err)
	f.must(f.Write(file.Ino, 0, prose(1, 1000)))
	f.refused(f.Write(file.Ino, 1000, []byte{1}), syscall.EDQUOT)
	_, err = f.Link(file.Ino, Root, "outside")
	f.must(err)
	f.must(f.Write(file.Ino, 1000, []byte{1}))
}
