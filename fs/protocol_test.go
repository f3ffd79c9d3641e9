package fs

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/store"
)

func TestOnlyRefusalsKeepTheirErrno(t *testing.T) {
	a := &adapter{log: slog.New(slog.DiscardHandler)}
	for err, want := range map[error]syscall.Errno{
		errors.Join(&store.Refusal{Errno: syscall.ENOTEMPTY}):   syscall.ENOTEMPTY,
		&os.PathError{Op: "open segment", Err: syscall.ENOENT}:  syscall.EIO,
		fmt.Errorf("write journal: %w", syscall.ENOSPC):         syscall.ENOSPC,
		fmt.Errorf("%w: %w", store.ErrUnreadable, os.ErrClosed): syscall.EIO,
	} {
		if got := a.status(err); got != fuse.Status(want) {
			t.Errorf("%v gives %v, want %v", err, got, want)
		}
	}
}

func TestResolveFollowsLinksIntoWhatDoesNotExist(t *testing.T) {
	dir := resolve(t.TempDir())
	t.Chdir(dir)
	if err := errors.Join(os.MkdirAll("real/sub", 0o755), os.Symlink("real/sub", "link"), os.Symlink("absent", "dangling"), os.Symlink("loop/x", "loop")); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"link/new/": "real/sub/new", "link/../new": "real/new", "dangling/new": "absent/new", "loop": "loop"} {
		if got := resolve(path); got != filepath.Join(dir, want) {
			t.Errorf("%s resolves to %s, want %s", path, got, want)
		}
	}
}

func FuzzControlPacket(f *testing.F) {
	seed := make([]byte, 64)
	packet{payload: []byte(`{"Operation":"stats","Top":3}`)}.encode(seed)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, start []byte) {
		buffer := make([]byte, packetBytes)
		copy(buffer, start)
		first, err := decodePacket(buffer)
		if err != nil {
			return
		}
		again := make([]byte, packetBytes)
		first.encode(again)
		if second, err := decodePacket(again); err != nil || second.job != first.job || second.last != first.last || !bytes.Equal(second.payload, first.payload) {
			t.Fatalf("%+v is read back as %+v, %v", first, second, err)
		}
		if r, err := decodeRequest(first.payload); err == nil && (r.Top > maxTop || r.Top < 0 || r.Depth < 0) {
			t.Fatalf("accepted %+v", r)
		}
	})
}
