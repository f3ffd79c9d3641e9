package adapter

import (
	"context"
	"errors"
	"log/slog"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/control"
	"bczfs/fs/internal/kernel"
	"bczfs/fs/internal/prefetch"
	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

// common answers what is the same for the live store and for a snapshot.
type common struct {
	fuse.RawFileSystem
	log        *slog.Logger
	control    *control.Server
	connection *kernel.Connection
	prefetcher *prefetch.Prefetcher
	// read is store.Store.Read.
	read    func(ctx context.Context, ino uint64, offset int64, into []byte) (int, error)
	waits   quirks.Waits
	offsets offsets
}

// connect returns what to ask of the kernel, with some capabilities more and some fewer.
func (c *common) connect(connection *kernel.Connection, chosen, refused uint64) *fuse.MountOptions {
	c.connection, c.waits.Connection = connection, connection
	return &fuse.MountOptions{
		MaxBackground: 64, EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		// A default ACL overrides the umask, and clearing setuid ourselves saves a round trip on every write.
		// CAP_ASYNC_DIO must stay out: with it the kernel neither syncs an asynchronous O_DSYNC write, nor drops the pages that it outdates.
		ExtraCapabilities:    fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_SETXATTR_EXT | chosen,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | refused,
		// It only tells of requests that the kernel has a fallback for.
		Logger: slog.NewLogLogger(c.log.Handler(), slog.LevelDebug),
		// The request may have left a lock held or a change half made. The next mount starts from the last commit.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	}
}

// status passes on the errno of a refusal only. That of a fault is about DATA:
// a missing segment must not read as a missing file.
func (c *common) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if refusal, ok := errors.AsType[*store.Refusal](err); ok {
		return fuse.Status(refusal.Errno)
	}
	for _, full := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if errors.Is(err, full) {
			return fuse.Status(full)
		}
	}
	if !errors.Is(err, store.ErrUnreadable) {
		c.log.Error("a request failed", "error", err)
	}
	return fuse.EIO
}

func refuse(errno syscall.Errno) error { return &store.Refusal{Errno: errno} }

// staleIfGone is for a request about an inode that the kernel has. Only another machine's writer can have
// deleted that. ESTALE says so, as on NFS, and makes the kernel look the path up again.
func staleIfGone(err error) error {
	if _, refused := errors.AsType[*store.Refusal](err); refused && errors.Is(err, syscall.ENOENT) {
		return refuse(syscall.ESTALE)
	}
	return err
}

func (c *common) String() string { return "bczfs" }

func (c *common) HasSpareWork() bool { return c.prefetcher.HasWork() }

func (c *common) DoSpareWork() { c.prefetcher.Work() }

// Flush tells the kernel never to ask again. It still writes changed pages back on close.
func (c *common) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (c *common) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, input []byte, _ *fuse.IoctlOut, output []byte) fuse.Status {
	return c.status(c.control.Answer(in.Cmd, in.NodeId, quirks.Asker{Caller: in.Caller, Device: c.connection.DeviceNumber()}, input, output))
}

func (c *common) Read(_ <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	if in.Offset == 0 && in.Flags&unix.O_DIRECT == 0 {
		c.prefetcher.Reading(in.Pid, in.NodeId)
	}
	wait := c.waits.ForRead(in)
	n, err := c.read(wait, in.NodeId, int64(in.Offset), buffer[:in.Size])
	if err = wait.End(err); err != nil {
		// go-fuse lets a result override the status, and the kernel would take it for the end of the file.
		return nil, c.status(staleIfGone(err))
	}
	return fuse.ReadResultData(buffer[:n]), fuse.OK
}
