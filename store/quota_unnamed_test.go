package store

import (
	"fmt"
	"syscall"
	"testing"
)

func (f *fixture) unnamedIn(dir string) uint64 {
	f.t.Helper()
	file, err := f.CreateUnnamed(f.ino(dir), NewInode{Mode: syscall.S_IFREG})
	f.must(err)
	return file.Ino
}

func TestAFileMadeWithoutANameStopsAtItsQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	file := f.unnamedIn("q")
	f.must(f.Write(file, 0, prose(1, 1000)))
	f.refused(f.Write(file, 1000, []byte{1}), syscall.EDQUOT)
	_, err := f.Link(file, Root, "outside")
	f.must(err)
	f.must(f.Write(file, 1000, []byte{1}))
	f.expectUse("q", 0, 0)
}

func TestFilesWithoutNamesShareAQuota(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	a, b, source := f.unnamedIn("q"), f.unnamedIn("q"), f.put("source", prose(1, 401))
	resize := func(ino uint64, size int64) error {
		_, err := f.SetAttr(ino, AttrChange{Size: &size})
		return err
	}
	f.must(f.Write(a, 0, prose(1, 600)))
	for range 2 {
		f.refused(f.Write(b, 0, prose(1, 401)), syscall.EDQUOT)
		f.refused(resize(b, 401), syscall.EDQUOT)
		f.refused(f.Allocate(b, 0, 401, AllocateMode{KeepSize: true}), syscall.EDQUOT)
		_, err := f.Clone(source, 0, b, 0, 401)
		f.refused(err, syscall.EDQUOT)
		f.must(f.SyncAll())
	}
	f.must(f.Allocate(b, 0, 400, AllocateMode{}))
	f.expectUse("q", 1000, 0)
	f.must(resize(a, 100))
	f.must(resize(b, 900))
	_, err := f.Link(b, f.ino("q"), "b")
	f.must(err)
	f.expectUse("q", 1000, 1)
	f.Release(a, 1)
	f.expectUse("q", 900, 1)
	f.verify()
}

func TestADeletedFileCountsUntilItIsClosed(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	f.mkdir("q/inner", "")
	f.setQuota("q/inner", 5000, 0)
	log, next := f.put("q/inner/log", prose(1, 600)), f.put("q/next", nil)
	f.Retain(log)
	f.remove("q/inner/log")
	f.must(f.Rmdir(f.split("q/inner")))
	f.refused(f.Write(next, 0, prose(1, 401)), syscall.EDQUOT)
	f.must(f.Write(log, 600, prose(1, 400)))
	f.refused(f.Write(log, 1000, []byte{1}), syscall.EDQUOT)
	f.Release(log, 1)
	f.must(f.Write(next, 0, prose(1, 1000)))

	f.Retain(next)
	f.remove("q/next")
	f.must(f.UnsetQuota(f.ino("q")))
	f.must(f.Write(next, 1000, []byte{1}))
}

func TestReplacedFilesThatStayOpenCannotPileUp(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	replace := func() error {
		f.Retain(f.ino("q/a"))
		f.put("staged", prose(1, 900))
		return f.move("staged", "q/a", Replace)
	}
	f.put("q/a", prose(1, 900))
	f.must(replace())
	f.refused(replace(), syscall.EDQUOT)
}

func TestAFileGrowsOnlyAsFarAsEachOfItsNamesHasRoom(t *testing.T) {
	t.Parallel()
	f := limited(t, 1000, 0)
	var files []uint64
	for i := range 2 {
		files = append(files, f.put(fmt.Sprint(i), nil))
		_, err := f.Link(files[i], f.ino("q"), fmt.Sprint(i))
		f.must(err)
	}
	f.refused(f.Write(files[0], 0, prose(1, 1001)), syscall.EDQUOT)
	f.refused(f.resize("0", 1001), syscall.EDQUOT)
	f.must(f.Write(files[0], 0, prose(1, 900)))
	f.remove("0")
	f.refused(f.Write(files[1], 0, prose(1, 101)), syscall.EDQUOT)
	f.must(f.Write(files[1], 0, prose(1, 100)))
	f.setQuota("q", 10, 0)
	f.must(f.resize("1", 50))
}
