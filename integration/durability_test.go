package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/integration/internal/harness"
)

// killAndMount loses what is not durable. The daemon's own first commit comes a second after it starts.
func (s *site) killAndMount() {
	s.Helper()
	s.daemon.Kill()
	s.mount(s.flags...)
}

// expectAfterKill changes mnt/file through a descriptor, and kills the daemon before closing it.
func (s *site) expectAfterKill(what string, flags int, want []byte, change func(fd int) error) {
	s.Helper()
	file := s.open("mnt/file", os.O_RDWR|flags)
	defer file.Close()
	if err := change(int(file.Fd())); err != nil {
		s.Fatalf("%s: %v", what, err)
	}
	s.killAndMount()
	if got, err := os.ReadFile(s.path("mnt/file")); !bytes.Equal(got, want) {
		s.Errorf("%s is lost in a kill: %d bytes of %d, %v", what, len(got), len(want), err)
	}
}

const durableBytes = 256 << 10

func TestSynchronousWritesSurviveAKill(t *testing.T) {
	s := mounted(t)
	data, seed := s.pages(durableBytes), uint64(0)
	// An asynchronous write that extends a file is done synchronously, which would hide a fault.
	s.sh(`truncate -s "$1" mnt/file; sync mnt/file`, fmt.Sprint(len(data)))
	for _, way := range []struct {
		name, option string
		open, write  int
	}{
		{name: "O_SYNC", open: unix.O_SYNC}, {name: "O_DSYNC", open: unix.O_DSYNC},
		{name: "RWF_SYNC", write: unix.RWF_SYNC}, {name: "RWF_DSYNC", write: unix.RWF_DSYNC},
		{name: "-o sync", option: "sync"},
	} {
		s.flags = []string{"-o", way.option}
		s.remount()
		for name, write := range writers {
			for _, direct := range []int{0, unix.O_DIRECT} {
				seed++
				copy(data, text(seed, len(data)))
				what := fmt.Sprintf("%s by %s (direct: %v)", way.name, name, direct != 0)
				s.expectAfterKill(what, way.open|direct, data, func(fd int) error { return write(fd, data, way.write) })
			}
		}
	}
}

func TestOtherSynchronousChangesSurviveAKill(t *testing.T) {
	s := mounted(t)
	old, fresh := text(1, durableBytes), text(2, durableBytes)
	s.must(os.WriteFile(s.path("mnt/source"), fresh, 0o644))
	fromSource := func(transfer func(source, fd int) (int, error)) func(int) error {
		return func(fd int) error {
			source := s.open("mnt/source", os.O_RDONLY)
			_, err := transfer(int(source.Fd()), fd)
			return errors.Join(err, source.Close())
		}
	}
	allocate := func(mode uint32, length int64) func(int) error {
		return func(fd int) error { return unix.Fallocate(fd, mode, 0, length) }
	}
	changes := map[string]struct {
		want   []byte
		change func(fd int) error
	}{
		"ftruncate":  {old[:100], func(fd int) error { return unix.Ftruncate(fd, 100) }},
		"fallocate":  {append(bytes.Clone(old), 0), allocate(0, durableBytes+1)},
		"punch hole": {make([]byte, durableBytes), allocate(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, durableBytes)},
		"zero range": {make([]byte, durableBytes+1), allocate(unix.FALLOC_FL_ZERO_RANGE, durableBytes+1)},
		"sendfile":   {fresh, fromSource(func(source, fd int) (int, error) { return unix.Sendfile(fd, source, nil, durableBytes) })},
		"copy_file_range": {fresh, fromSource(func(source, fd int) (int, error) {
			return unix.CopyFileRange(source, nil, fd, nil, durableBytes, 0)
		})},
	}
	reset := func() {
		s.must(errors.Join(os.WriteFile(s.path("mnt/file"), old, 0o644), syncFile(s.path("mnt/file"))))
	}
	for option, flags := range map[string][]int{"async": {unix.O_SYNC, unix.O_DSYNC | unix.O_DIRECT}, "sync": {0}} {
		s.flags = []string{"-o", option}
		s.remount()
		for _, flag := range flags {
			for name, c := range changes {
				reset()
				s.expectAfterKill(fmt.Sprintf("%s (-o %s, flags %#o)", name, option, flag), flag, c.want, c.change)
			}
		}
	}
}

func TestExplicitSyncsSurviveAKill(t *testing.T) {
	s := mounted(t)
	s.sh(`truncate -s "$1" mnt/file; sync mnt/file`, fmt.Sprint(durableBytes))
	for i, sync := range []func(fd int) error{unix.Fsync, unix.Fdatasync, func(int) error { return syncFile(s.path("mnt")) }} {
		want := text(uint64(i), durableBytes)
		s.expectAfterKill(fmt.Sprint("a write before sync ", i), 0, want, func(fd int) error {
			return errors.Join(writeNow(fd, want, 0), sync(fd))
		})
	}
	want := text(9, durableBytes)
	var mapped []byte
	s.expectAfterKill("msync", 0, want, func(fd int) (err error) {
		if mapped, err = unix.Mmap(fd, 0, len(want), unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
			return err
		}
		copy(mapped, want)
		return unix.Msync(mapped, unix.MS_SYNC)
	})
	s.must(unix.Munmap(mapped))
}

func TestSynchronousMountsSurviveAKill(t *testing.T) {
	names := []string{"mkdir d", ": >d/a", "mkfifo fifo", "ln -s d/a symlink", "ln d/a b", "mv b d/c", "rm d/c", "mkdir e", "mv e d", "rmdir d/e"}
	inodes := []string{"chmod 600 d/a", "chown 7:8 d/a", "touch -c -d @9 d/a", "setfattr -n user.a d/a", "setfattr -x user.a d/a", "setfacl -m u:7:r d", "echo x >d/a", ": >d/a"}
	const describe = `find . -printf '%p %y %m %U %G %s %n %T@\n' | sort; getfattr -Rhdm- .`
	for option, changes := range map[string][]string{"dirsync": names, "sync": append(names, inodes...)} {
		t.Run(option, func(t *testing.T) {
			s := mounted(t, "-o", option)
			for _, change := range changes {
				want := s.sh(`cd mnt; ` + change + `; ` + describe)
				s.killAndMount()
				if got := s.sh(`cd mnt; ` + describe); got != want {
					t.Fatalf("after %s:\n%s\nand after a kill:\n%s", change, want, got)
				}
			}
		})
	}
}

func TestTheKernelLearnsOfAChangeThatCouldNotBeSynced(t *testing.T) {
	s := newSite(t)
	s.must(harness.MountLoop(s.path("disk"), "ext4", "64M", "rw"))
	s.data = s.path("disk/data")
	s.mount("-o", "dirsync")
	// An immutable journal takes no commit.
	s.sh(`echo data >mnt/old; sync mnt; [ ! -e mnt/new ]; chattr +i disk/data/journal-*`)
	if err := unix.Rename(s.path("mnt/old"), s.path("mnt/new")); !errors.Is(err, unix.EIO) {
		t.Fatalf("a rename that is not durable gives %v", err)
	}
	s.eventually("the names are the store's", func() bool {
		return s.sh(`stat -c %n mnt/new mnt/old 2>/dev/null || true`) == "mnt/new"
	})
}

func TestReadsSeeDirectWrites(t *testing.T) {
	s := mounted(t)
	data := s.pages(2 * durableBytes)
	s.must(os.WriteFile(s.path("mnt/file"), data, 0o644))
	direct, plain := s.open("mnt/file", os.O_WRONLY|unix.O_DIRECT), s.open("mnt/file", os.O_RDONLY)
	defer direct.Close()
	defer plain.Close()
	// This reader brings old pages back into the kernel's cache while a write is on its way.
	var done atomic.Bool
	var reader sync.WaitGroup
	defer reader.Wait()
	defer done.Store(true)
	reader.Go(func() {
		for buffer := make([]byte, len(data)); !done.Load(); time.Sleep(50 * time.Microsecond) {
			if _, err := plain.ReadAt(buffer, 0); err != nil {
				t.Error(err)
				return
			}
		}
	})
	got, versions := make([]byte, len(data)), [][]byte{text(1, len(data)), text(2, len(data))}
	for name, write := range writers {
		for round := range 300 {
			copy(data, versions[round%2])
			s.must(write(int(direct.Fd()), data, 0))
			if _, err := plain.ReadAt(got, 0); !bytes.Equal(got, data) {
				t.Fatalf("old bytes after write %d by %s, %v", round, name, err)
			}
		}
	}
}
