package control

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

// An ioctl shows only that its caller could open something. So an import or a clone begins with a challenge:
// a name that the caller must try to make in the directory that is to be written to. The kernel passes that on
// only if the caller may write there, through a mount that is writable. All under it is for the store to check.

// CopyRequest has the fields of Import and Clone. Request.Path leads to a clone's source, and Request.Names has its snapshot.
type CopyRequest struct {
	store.ImportOptions
	// To leads to the destination from the directory of the challenge, and Name is as in store.CloneRequest.
	To, Name []byte
}

// CopyReply has one of its fields.
type CopyReply struct {
	Challenge string
	// Ready says that an import takes its stream.
	Ready  bool
	News   *store.ImportNews
	Copied store.Copied
}

// copying is what a job needs for an import or a clone.
type copying struct {
	caller store.Caller
	sight  store.Sight
	stream io.Reader
	// inlet is nil, and there is no challenge, for a store that this process has open.
	inlet *inlet
}

// prepareCopy must be called while the asker waits.
func (j *job) prepareCopy(asker quirks.Asker) {
	caller, known := asker.Rights()
	if !known && j.authority == writer && asker.Uid == 0 {
		caller = store.Caller{GID: asker.Gid}
	}
	in := &inlet{ctx: j.replies.ctx, parts: make(chan *part, maxUnreadParts)}
	copying := &copying{caller: caller, sight: asker.Sight(), stream: in, inlet: in}
	copying.sight.Strict = j.authority != writer
	j.copying.Store(copying)
}

func (c *Server) runCopy(ctx context.Context, j *job, r Request, tell func(Reply) error) (answer Reply, err error) {
	how, to := j.copying.Load(), store.Place{Dir: store.Root, Path: string(r.Copy.To)}
	if how == nil {
		return answer, errViewIsReadOnly
	}
	if how.inlet != nil {
		how.inlet.reading = ctx
		if to.Dir, err = c.challenge(ctx, tell); err != nil {
			return answer, err
		}
	}
	if r.Operation == Clone {
		// Others reach a snapshot through the kernel, which knows what their mounts show.
		if r.name(0) != "" && j.viewer.Restricted {
			return answer, errNoAuthority
		}
		answer.Copy.Copied, err = c.Store.CloneTree(tellWaits(ctx, tell), store.CloneRequest{
			From: store.Place{Dir: j.ino, Path: string(r.Path)}, Snapshot: r.name(0), To: to, Name: string(r.Copy.Name), Caller: how.caller, Sight: how.sight,
		})
		return answer, err
	}
	if err := tell(Reply{Copy: CopyReply{Ready: true}}); err != nil {
		return answer, err
	}
	answer.Copy.Copied, err = c.Store.Import(ctx, store.ImportRequest{
		ImportOptions: r.Copy.ImportOptions, To: to, Caller: how.caller, Sight: how.sight, Stream: how.stream,
		Hear: func(news store.ImportNews) {
			// Either fails only once ctx has ended, which the import sees too.
			if j.replies == nil || j.replies.awaitRoom(ctx) == nil {
				_ = tell(Reply{Copy: CopyReply{News: &news}})
			}
		},
	})
	return answer, err
}

func (c *Server) challenge(ctx context.Context, tell func(Reply) error) (dir uint64, err error) {
	name, met, end := c.Store.Challenge()
	defer end()
	if err := tell(Reply{Copy: CopyReply{Challenge: name}}); err != nil {
		return 0, err
	}
	select {
	case dir = <-met:
	case <-ctx.Done():
	}
	return dir, ctx.Err()
}

// An import's stream comes by a second ioctl, which is as large as one can be and has no answer.
// Each has the job's number, a length, and that many bytes.
const (
	feedBytes       = 1<<14 - 1
	feedHeaderBytes = 10
	// feedCommand is _IOW('z', 0xbd, [feedBytes]byte).
	feedCommand = 1<<30 | feedBytes<<16 | 'z'<<8 | 0xbd
	// maxUnreadParts lets the caller read on while a batch is being placed.
	maxUnreadParts = 128
)

type part struct {
	buffer [feedBytes - feedHeaderBytes]byte
	unread []byte
}

var spareParts = sync.Pool{New: func() any { return new(part) }}

// inlet reads as what has been fed to a job.
type inlet struct {
	// ctx is the job's, and reading that of its import, which a remount can end sooner.
	ctx, reading context.Context
	parts        chan *part
	current      *part
}

func (in *inlet) Read(into []byte) (int, error) {
	if in.current == nil {
		select {
		case in.current = <-in.parts:
		case <-in.reading.Done():
			return 0, in.reading.Err()
		}
	}
	n := copy(into, in.current.unread)
	if in.current.unread = in.current.unread[n:]; len(in.current.unread) == 0 {
		spareParts.Put(in.current)
		in.current = nil
	}
	return n, nil
}

func decodeFeed(input []byte) (job uint64, data []byte, ok bool) {
	if len(input) != feedBytes {
		return 0, nil, false
	}
	end := feedHeaderBytes + int(binary.LittleEndian.Uint16(input[8:]))
	return binary.LittleEndian.Uint64(input), input[feedHeaderBytes:min(end, feedBytes)], end <= feedBytes
}

// feed fails with EAGAIN if the job has no room for a while.
func (c *Server) feed(uid uint32, input []byte) error {
	id, data, ok := decodeFeed(input)
	c.mu.Lock()
	j := c.jobs[id]
	c.mu.Unlock()
	if !ok || j == nil || j.viewer.UID != uid || j.copying.Load() == nil {
		return refuse(syscall.ESRCH)
	}
	in, next := j.copying.Load().inlet, spareParts.Get().(*part)
	next.unread = next.buffer[:copy(next.buffer[:], data)]
	select {
	case in.parts <- next:
		return nil
	default:
	}
	select {
	case in.parts <- next:
		return nil
	case <-in.ctx.Done():
		return refuse(syscall.ESRCH)
	case <-time.After(PollTime):
		return refuse(syscall.EAGAIN)
	}
}

// feeder is the caller's end of an inlet. Its writer is not waited for, so the file may be closed at any time.
type feeder struct {
	file   syscall.RawConn
	buffer [feedBytes]byte
}

func (f *feeder) Write(data []byte) (sent int, err error) {
	for sent < len(data) {
		n := copy(f.buffer[feedHeaderBytes:], data[sent:])
		binary.LittleEndian.PutUint16(f.buffer[8:], uint16(n))
		var errno syscall.Errno
		if err := f.file.Control(func(fd uintptr) {
			_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, feedCommand, uintptr(unsafe.Pointer(&f.buffer[0])))
		}); err != nil {
			return sent, err
		}
		switch errno {
		case 0:
			sent += n
		case unix.EINTR, unix.EAGAIN:
		default:
			return sent, fmt.Errorf("hand the files to the daemon: %w", errno)
		}
	}
	return sent, nil
}

// CallCopy is Call for an import or a clone into a directory, which may be open as a path only. hear also gets where an import's stream goes.
func CallCopy(ctx context.Context, file *os.File, data string, into *os.File, r Request, hear func(CopyReply, io.Writer)) error {
	shown, release := prove(ctx, file, data, r.Operation)
	defer release()
	raw, _ := file.SyscallConn() // It fails only for nil.
	c, stream := &call{ctx: ctx, file: file, proof: shown}, &feeder{file: raw}
	return c.run(r, HearWaits(ctx, func(answer Reply) error {
		if answer.Copy.Challenge == "" {
			hear(answer.Copy, stream)
			return nil
		}
		binary.LittleEndian.PutUint64(stream.buffer[:], c.answer.job)
		err := unix.Mkdirat(int(into.Fd()), answer.Copy.Challenge, 0)
		if errors.Is(err, unix.EALREADY) {
			return nil
		}
		return fmt.Errorf("cannot write to %q: %w", into.Name(), err)
	}))
}

// CallStoreCopy is CallCopy for the root of a store that this process has open.
func CallStoreCopy(ctx context.Context, opened *store.Store, r Request, hear func(CopyReply, io.Writer)) error {
	from, stream := io.Pipe()
	defer from.Close()
	defer context.AfterFunc(ctx, func() { stream.CloseWithError(ctx.Err()) })()
	j := &job{ino: store.Root, authority: writer}
	j.copying.Store(&copying{caller: quirks.OwnRights(), stream: from})
	last, err := runAlone(ctx, opened, j, r, func(answer Reply) error {
		hear(answer.Copy, stream)
		return nil
	})
	hear(last.Copy, stream)
	return err
}
