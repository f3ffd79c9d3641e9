package control

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

func newServer(t *testing.T) (_ *Server, data string) {
	data = t.TempDir()
	opened, err := store.Open(t.Context(), data, store.Options{})
	if err != nil {
		t.Fatal(err)
	}
	server := &Server{Store: opened}
	t.Cleanup(func() {
		server.Stop()
		if err := opened.Close(); err != nil {
			t.Error(err)
		}
	})
	return server, data
}

var mounter = store.Viewer{Restricted: true, UID: uint32(os.Geteuid()), ReadsAll: true}

func TestOnlyTheKeyOrALockGivesAuthority(t *testing.T) {
	server, data := newServer(t)
	hold := func(name string, flags int, lock *unix.Flock_t) {
		file, err := os.OpenFile(filepath.Join(data, name), flags, 0)
		if err = errors.Join(err, unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, lock)); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = file.Close() })
	}
	expect := func(what string, viewer store.Viewer, shown proof, want authority) {
		t.Helper()
		if got := server.authorityOf(viewer, shown); got != want {
			t.Errorf("%s gives %d, not %d", what, got, want)
		}
	}
	other := store.Viewer{Restricted: true, UID: mounter.UID + 1}
	reading, writing, weak := proof{1}, proof{2}, proof{3}
	hold(".", os.O_RDONLY, reading.lock(unix.F_RDLCK))
	hold(store.LabelName, os.O_RDWR, writing.lock(unix.F_WRLCK))
	hold(store.LabelName, os.O_RDONLY, weak.lock(unix.F_RDLCK))
	expect("the key", other, proof(Key()), writer)
	expect("a lock on DATA", mounter, reading, reader)
	expect("a write lock on the label", mounter, writing, writer)
	expect("a read lock on the label", mounter, weak, outsider)
	expect("another user's secret", other, writing, outsider)
	expect("no proof", mounter, proof{}, outsider)
	hold(".", os.O_RDONLY, &unix.Flock_t{Type: unix.F_RDLCK})
	expect("someone's lock on all of DATA", mounter, proof{4}, outsider)
}

func TestAJobIsOnlyItsCallers(t *testing.T) {
	server, _ := newServer(t)
	send := func(p packet) (packet, error) {
		buffer := make([]byte, packetBytes)
		p.encode(buffer)
		if err := server.Answer(controlCommand, store.Root, quirks.Asker{Caller: fuse.Caller{Owner: *fuse.CurrentOwner(), Pid: uint32(os.Getpid())}}, buffer, buffer); err != nil {
			return packet{}, err
		}
		return decodePacket(buffer)
	}
	// An unfinished request keeps its job open.
	begun, err := send(packet{more: true, proof: proof(Key())})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := send(packet{job: begun.job, stop: true}); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("stopping it without its proof gives %v", err)
	}
	if stopped, err := send(packet{job: begun.job, stop: true, proof: proof(Key())}); err != nil || !stopped.last {
		t.Errorf("stopping it with its proof gives %+v, %v", stopped, err)
	}

	for range maxJobsPerUser {
		if _, err := server.open(store.Root, quirks.Asker{}, mounter, proof{}); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := send(packet{}); !errors.Is(err, syscall.EAGAIN) {
		t.Errorf("one job too many gives %v", err)
	}
	if _, err := send(packet{more: true, proof: proof(Key())}); err != nil {
		t.Errorf("outsiders with root's id keep root out: %v", err)
	}
}
