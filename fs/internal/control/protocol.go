// Package control carries commands to a mount's daemon, and runs them there.
package control

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"
	"syscall"

	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

// Commands reach the daemon by an ioctl on the file or directory that they are
// about. So the kernel has checked that the caller may open it, and says who that is.
//
// The first calls carry a request, most often in one part, and start a job. Each call is
// answered with the job's number and the next part of its replies, until the last part.
const (
	packetBytes                  = 8192
	packetHeaderBytes            = 11
	payloadBytes                 = packetBytes - packetHeaderBytes - proofBytes
	lastFlag, moreFlag, stopFlag = 1, 2, 4
	// maxRequestBytes has room for the names of all snapshots.
	maxRequestBytes = 4 << 20
	// controlCommand is _IOWR('z', 0xbc, packet).
	controlCommand = 3<<30 | packetBytes<<16 | 'z'<<8 | 0xbc
)

// packet is the ioctl's buffer, in both directions.
type packet struct {
	job uint64
	// last ends the replies, more says that the request goes on, and stop that the caller is leaving.
	last, more, stop bool
	payload          []byte
	// proof is at the very end.
	proof proof
}

func (p packet) encode(into []byte) {
	clear(into)
	binary.LittleEndian.PutUint64(into, p.job)
	binary.LittleEndian.PutUint16(into[8:], uint16(len(p.payload)))
	if p.last {
		into[10] |= lastFlag
	}
	if p.more {
		into[10] |= moreFlag
	}
	if p.stop {
		into[10] |= stopFlag
	}
	copy(into[packetHeaderBytes:], p.payload)
	copy(into[packetBytes-proofBytes:], p.proof[:])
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
	flags := buffer[10]
	return packet{
		job: binary.LittleEndian.Uint64(buffer), last: flags&lastFlag != 0, more: flags&moreFlag != 0, stop: flags&stopFlag != 0,
		payload: buffer[packetHeaderBytes:end], proof: proof(buffer[packetBytes-proofBytes:]),
	}, nil
}

type Operation string

const (
	Stats     Operation = "stats"
	Policy    Operation = "policy"
	Policies  Operation = "policies"
	Optimize  Operation = "optimize"
	Scrub     Operation = "scrub"
	Optimiser Operation = "optimiser"
	Sync      Operation = "sync"
	Describe  Operation = "describe"
	Flags     Operation = "flags"
	// MayFreeze goes before a remount to read-only, which would stop the commands that are at work.
	MayFreeze Operation = "may freeze"

	CreateSnapshot  Operation = "snapshot create"
	Snapshots       Operation = "snapshot list"
	Diff            Operation = "snapshot diff"
	History         Operation = "snapshot history"
	Restore         Operation = "snapshot restore"
	DeleteSnapshots Operation = "snapshot delete"
	Schedule        Operation = "snapshot schedule"
	SetSchedule     Operation = "snapshot schedule set"

	Import Operation = "import"
	Clone  Operation = "clone"

	Quotas   Operation = "quota list"
	SetQuota Operation = "quota set"

	RemoteStatus Operation = "remote status"
	SyncRemote   Operation = "remote sync"
	Detach       Operation = "remote detach"
)

// MaxTop keeps a report's cost bounded.
const MaxTop = 10000

// Request comes from any user, so it is JSON, whose decoder is made for that.
type Request struct {
	Operation  Operation
	Depth, Top int
	Workers    int
	Paused     bool
	// Flags are those of mount(2), after a remount.
	Flags uintptr
	// Names are snapshots'. Neither they nor Path need be UTF-8.
	Names    [][]byte
	Path     []byte
	Schedule store.Schedule
	Past     PastRequest
	Quota    QuotaRequest
	Copy     CopyRequest
}

// name returns "" for one that is not given.
func (r Request) name(i int) string {
	if i < len(r.Names) {
		return string(r.Names[i])
	}
	return ""
}

func decodeRequest(payload []byte) (r Request, err error) {
	if err := json.Unmarshal(payload, &r); err != nil || r.Depth < 0 || r.Top < 0 || r.Top > MaxTop {
		return Request{}, refuse(syscall.EINVAL)
	}
	return r, nil
}

// Reply is sent as a gob, which keeps names that are not UTF-8. A job sends one or more.
type Reply struct {
	Error string
	Errno syscall.Errno
	// Kind is the text of the one of kinds that Error wraps.
	Kind      string
	Stats     store.Stats
	Policy    store.PolicyInForce
	Policies  []store.Assignment
	Snapshots []store.Snapshot
	Changes   []store.Change
	Schedule  store.Schedule
	Scrub     store.ScrubReport
	Past      PastReply
	Quota     QuotaReply
	Copy      CopyReply
	Trouble   store.SnapshotTrouble
	// Remote is nil for a store that has no bucket.
	Remote   *store.RemoteStatus
	Progress *Progress
	// Waiting says what holds the job up. Such a reply has nothing else.
	Waiting string
	// Scrubbing says that a scrub that a user has asked for is under way.
	Scrubbing bool
	// PID is the daemon's, within PIDNamespace.
	PID          int
	PIDNamespace string
	// Data is where DATA is now, and ReadOnly says that the store was opened so.
	Data     string
	ReadOnly bool
	// View says that the mount shows a snapshot.
	View bool
	// DataDescriptor is the daemon's for DATA.
	DataDescriptor int
	// Restricted says that the caller has no authority over the store.
	Restricted bool
}

// RemoteError is a failure in the daemon.
type RemoteError struct {
	text  string
	errno syscall.Errno
	kind  string
}

// kinds are the errors that errors.Is still finds once they have crossed to the caller.
var kinds = []error{store.ErrTakenOver, store.ErrUnavailable, store.ErrNoRemote, quirks.ErrLost}

func failure(err error) Reply {
	answer := Reply{Error: err.Error()}
	answer.Errno, _ = errors.AsType[syscall.Errno](err)
	if i := slices.IndexFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }); i >= 0 {
		answer.Kind = kinds[i].Error()
	}
	return answer
}

func (e RemoteError) Is(target error) bool {
	return e.kind == target.Error() && slices.Contains(kinds, target)
}

func (e RemoteError) Error() string { return e.text }

func (e RemoteError) Unwrap() error { return e.errno }
