package fs

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"syscall"

	"bczfs/store"
)

// Commands reach the daemon by an ioctl on the file or directory that they are
// about. So the kernel has checked that the caller may open it, and says who that is.
//
// The first call carries a request and starts a job. Each call is answered with
// the job's number and the next part of its reply, until the last part.
const (
	packetBytes       = 8192
	packetHeaderBytes = 11
	// controlCommand is _IOWR('z', 0xbc, packet).
	controlCommand = 3<<30 | packetBytes<<16 | 'z'<<8 | 0xbc
)

// packet is the ioctl's buffer, in both directions.
type packet struct {
	job     uint64
	last    bool
	payload []byte
}

func (p packet) encode(into []byte) {
	clear(into)
	binary.LittleEndian.PutUint64(into, p.job)
	binary.LittleEndian.PutUint16(into[8:], uint16(len(p.payload)))
	if p.last {
		into[10] = 1
	}
	copy(into[packetHeaderBytes:], p.payload)
}

var errBadPacket = errors.New("malformed control packet")

func decodePacket(buffer []byte) (packet, error) {
	if len(buffer) != packetBytes {
		return packet{}, errBadPacket
	}
	end := packetHeaderBytes + int(binary.LittleEndian.Uint16(buffer[8:]))
	if end > len(buffer) {
		return packet{}, errBadPacket
	}
	return packet{job: binary.LittleEndian.Uint64(buffer), last: buffer[10] != 0, payload: buffer[packetHeaderBytes:end]}, nil
}

type operation string

const (
	statsOperation     operation = "stats"
	policyOperation    operation = "policy"
	policiesOperation  operation = "policies"
	optimizeOperation  operation = "optimize"
	optimiserOperation operation = "optimiser"
	syncOperation      operation = "sync"
	describeOperation  operation = "describe"
	flagsOperation     operation = "flags"
)

// maxTop keeps a report's cost bounded.
const maxTop = 10000

// request comes from any user, so it is JSON, whose decoder is made for that.
type request struct {
	Operation  operation
	Depth, Top int
	Workers    int
	Paused     bool
	// Flags are those of mount(2), after a remount.
	Flags uintptr
}

func decodeRequest(payload []byte) (r request, err error) {
	if err := json.Unmarshal(payload, &r); err != nil || r.Depth < 0 || r.Top < 0 || r.Top > maxTop {
		return request{}, refuse(syscall.EINVAL)
	}
	return r, nil
}

// reply is sent as a gob, which keeps names that are not UTF-8.
type reply struct {
	Error    string
	Errno    syscall.Errno
	Stats    store.Stats
	Policy   store.PolicyInForce
	Policies []store.Assignment
	// PID is the daemon's, within PIDNamespace.
	PID          int
	PIDNamespace string
	// Data is where DATA is now, and ReadOnly says that the store was opened so.
	Data     string
	ReadOnly bool
}

// remoteError is a failure in the daemon.
type remoteError struct {
	text  string
	errno syscall.Errno
}

func (e remoteError) Error() string { return e.text }

func (e remoteError) Unwrap() error { return e.errno }
