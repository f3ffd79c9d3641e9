package control

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"bczfs/store"
)

// Call runs a job about an open file or directory, and passes on each of its replies.
// If ctx ends or hear fails, it returns once the job has stopped. The job also stops if the caller dies, but waits for one that is suspended.
// data is DATA's path in the mount table, or "" for a caller that is not to claim authority as the user who mounted.
func Call(ctx context.Context, file *os.File, data string, r Request, hear func(Reply) error) error {
	shown, release := prove(ctx, file, data, r.Operation)
	defer release()
	return run(ctx, file, shown, r, hear)
}

// CallStore is Call for the root of a store that this process has open.
func CallStore(ctx context.Context, opened *store.Store, r Request, hear func(Reply) error) error {
	last, err := runAlone(ctx, opened, &job{ino: store.Root, authority: writer}, r, hear)
	if err != nil {
		return err
	}
	return hear(last)
}

// runAlone runs a job with no mount.
func runAlone(ctx context.Context, opened *store.Store, j *job, r Request, tell func(Reply) error) (Reply, error) {
	c := &Server{Store: opened, Lost: func() error { return nil }, Describe: func() (string, bool) { return "", true }}
	defer c.Stop()
	return c.run(ctx, j, r, tell)
}

func run(ctx context.Context, file *os.File, shown proof, r Request, hear func(Reply) error) error {
	return (&call{ctx: ctx, file: file, proof: shown}).run(r, hear)
}

func (c *call) run(r Request, hear func(Reply) error) error {
	request, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if len(request) > maxRequestBytes {
		return errors.New("the command has too many names, or too long ones; give fewer at a time")
	}
	c.request, c.buffer = request, make([]byte, packetBytes)
	defer c.stop()
	for decoder, heard := gob.NewDecoder(c), false; ; heard = true {
		var answer Reply
		switch err := decoder.Decode(&answer); {
		case c.err != nil:
			return c.err
		case heard && errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("read the daemon's reply: %w", err)
		case answer.Error != "" && r.Operation.copies():
			return RemoteError{answer.Error, answer.Errno, answer.Kind}
		case answer.Error != "":
			return fmt.Errorf("%q: %w", c.file.Name(), RemoteError{answer.Error, answer.Errno, answer.Kind})
		}
		if err := hear(answer); err != nil {
			return err
		}
	}
}

// call sends a request, and reads as the replies.
type call struct {
	ctx      context.Context
	file     *os.File
	proof    proof
	request  []byte
	buffer   []byte
	answer   packet
	err      error
	stopping bool
}

func (c *call) Read(into []byte) (int, error) {
	for len(c.answer.payload) == 0 && c.err == nil {
		if c.answer.last {
			return 0, io.EOF
		}
		if c.err = c.ctx.Err(); c.err == nil {
			c.err = c.exchange()
		}
	}
	n := copy(into, c.answer.payload)
	c.answer.payload = c.answer.payload[n:]
	return n, c.err
}

func (c *call) stop() {
	for c.stopping = true; c.answer.job != 0 && !c.answer.last && c.exchange() == nil; {
		c.request = nil
	}
}

func (c *call) exchange() (err error) {
	part := min(len(c.request), payloadBytes)
	packet{job: c.answer.job, more: part < len(c.request), stop: c.stopping, payload: c.request[:part], proof: c.proof}.encode(c.buffer)
	switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, c.file.Fd(), controlCommand, uintptr(unsafe.Pointer(&c.buffer[0]))); errno {
	case 0:
		c.request = c.request[part:]
		c.answer, err = decodePacket(c.buffer)
		return err
	case unix.EINTR:
		return nil
	case unix.ESRCH:
		return errors.New("the daemon, which cannot see this process, gave up on it while it was suspended; run the command again")
	case unix.EAGAIN:
		return fmt.Errorf("you have %d commands running or suspended on this mount, which is the most; let one end first: %w", maxJobsPerUser, errno)
	case unix.EPERM:
		return fmt.Errorf("%q: %w", c.file.Name(), errNoAuthority)
	default:
		return fmt.Errorf("ask the daemon about %q: %w", c.file.Name(), errno)
	}
}
