package control

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"bczfs/fs/internal/quirks"
	"bczfs/store"
)

// A user id gives no authority over the store, since a container that was handed one directory can have any.
// A caller proves its authority in one of two ways, each of which the kernel checks:
//
//   - Root reads the daemon's key from KeyXattr. The kernel passes that request on only for CAP_SYS_ADMIN in the first user namespace.
//   - The user who mounted picks a secret, and locks the byte of DATA that its hash names. /proc/locks shows the hash to all, but not the secret.
//     A lock on the directory shows that the caller can read DATA, and a write lock on the label that it can change it.
//
// The key or the secret ends each of the caller's packets.

// KeyXattr is on every inode, and is never listed or stored.
const KeyXattr = "trusted.bczfs.key"

const proofBytes = 32

type proof [proofBytes]byte

func randomProof() (p proof) {
	_, _ = rand.Read(p[:]) // It never fails.
	return p
}

// lock returns the byte that a secret names, which is beyond those that mounts claim.
func (p proof) lock(kind int16) *unix.Flock_t {
	hash := sha256.Sum256(p[:])
	return &unix.Flock_t{Type: kind, Start: int64(1<<62 | binary.LittleEndian.Uint64(hash[:])>>2), Len: 1}
}

func (p proof) isLocked(file *os.File, kind int16) bool {
	found := p.lock(unix.F_WRLCK)
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, found) == nil && found.Type == kind && found.Start == p.lock(kind).Start
}

// authority is what a caller may do to the whole store.
type authority int

const (
	outsider authority = iota
	// A reader may see all, and have it saved.
	reader
	writer
)

// needs returns the authority without which an operation is refused.
func (o Operation) needs() authority {
	switch o {
	case Describe, Stats, Policy, Policies, Snapshots, Diff, History, Schedule, Quotas, Import, Clone:
		return outsider
	case Sync, Scrub, RemoteStatus, SyncRemote:
		return reader
	default:
		return writer
	}
}

func (o Operation) copies() bool { return o == Import || o == Clone }

// ShowsSnapshots reports whether an operation tells anyone of the snapshots of the place that they have opened.
func (o Operation) ShowsSnapshots() bool {
	return o == Snapshots || o == Diff || o == History || o == Schedule
}

// seesSnapshots reports whether the caller may know which snapshots there are, and of their schedule.
func (j *job) seesSnapshots() bool { return !j.viewer.Restricted || store.LeadsToSnapshots(j.ino) }

var (
	errNoAuthority = fmt.Errorf("only root and the user who mounted it may do this, which takes CAP_SYS_ADMIN or access to DATA; "+
		"run it outside any container, on the mount itself: %w", syscall.EPERM)
	errPartialView = fmt.Errorf("snapshots are of the whole store, and this mount shows only a part of it; "+
		"run it outside any container, on the mount itself: %w", syscall.EPERM)
)

// Key returns the value of KeyXattr.
var Key = sync.OnceValue(func() []byte { return new(randomProof())[:] })

// dataDir returns DATA, which stays open until Stop, or nil.
func (c *Server) dataDir() *os.File {
	c.dataMu.Lock()
	defer c.dataMu.Unlock()
	if c.data == nil {
		c.data, _ = c.openInData(".")
	}
	return c.data
}

// isMounter reports whether a caller is the user who mounted. Root without capabilities is less than that.
func isMounter(viewer store.Viewer) bool {
	return int(viewer.UID) == os.Geteuid() && (viewer.ReadsAll || !quirks.IsRealRoot())
}

func (c *Server) authorityOf(viewer store.Viewer, shown proof) authority {
	switch {
	case subtle.ConstantTimeCompare(shown[:], Key()) == 1:
		return writer
	case shown == proof{} || !isMounter(viewer):
		return outsider
	}
	if label, err := c.openInData(store.LabelName); err == nil {
		defer label.Close()
		if shown.isLocked(label, unix.F_WRLCK) {
			return writer
		}
	}
	if data := c.dataDir(); data != nil && shown.isLocked(data, unix.F_RDLCK) {
		return reader
	}
	return outsider
}

// describe tells an outsider of DATA's path only whether it is the one asked about.
func (c *Server) describe(j *job, asked string) Reply {
	answer := Reply{Restricted: j.authority == outsider}
	if answer.Data, answer.ReadOnly = c.Describe(); answer.Restricted && answer.Data != asked {
		answer.Data = ""
	}
	if data := c.dataDir(); data != nil && isMounter(j.viewer) {
		answer.PID, answer.PIDNamespace, answer.DataDescriptor = os.Getpid(), PIDNamespace(), int(data.Fd())
	}
	return answer
}
