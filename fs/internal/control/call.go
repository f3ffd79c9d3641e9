package control

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Call runs a job about an open file or directory. If ctx ends, the daemon drops the job within a few seconds.
func Call(ctx context.Context, file *os.File, r Request) (answer Reply, err error) {
	next := packet{}
	if next.payload, err = json.Marshal(r); err != nil {
		return Reply{}, err
	}
	var encoded bytes.Buffer
	for buffer := make([]byte, packetBytes); !next.last; {
		if err := ctx.Err(); err != nil {
			return Reply{}, err
		}
		next.encode(buffer)
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), controlCommand, uintptr(unsafe.Pointer(&buffer[0])))
		switch errno {
		case 0:
		case unix.EINTR:
			continue
		case unix.ESRCH:
			return Reply{}, errors.New("the daemon gave up on this command while it was suspended; run it again")
		default:
			return Reply{}, fmt.Errorf("ask the daemon about %q: %w", file.Name(), errno)
		}
		if next, err = decodePacket(buffer); err != nil {
			return Reply{}, err
		}
		encoded.Write(next.payload)
		next.payload = nil
	}
	if err := gob.NewDecoder(&encoded).Decode(&answer); err != nil {
		return Reply{}, fmt.Errorf("read the daemon's reply: %w", err)
	}
	if answer.Error != "" {
		return Reply{}, fmt.Errorf("%q: %w", file.Name(), RemoteError{answer.Error, answer.Errno})
	}
	return answer, nil
}
