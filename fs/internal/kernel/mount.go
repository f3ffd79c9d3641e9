// Package kernel mounts a FUSE filesystem and carries its requests. go-fuse decodes and encodes them.
package kernel

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"bczfs/fs/internal/errand"

	"golang.org/x/sys/unix"
)

const (
	// Device is the kernel's end of every connection.
	Device = "/dev/fuse"
	// Helper mounts and unmounts for ordinary users.
	Helper = "fusermount3"
	// One request reads or writes at most an amount between these.
	minRequestBytes, maxRequestBytes = 128 << 10, 1 << 20
)

// Mount says what to mount where. The kernel checks permissions.
type Mount struct {
	Source, Point, Subtype string
	// Flags are those of mount(2).
	Flags      uintptr
	AllowOther bool
	// OnlyRoot narrows AllowOther to root and the user who mounts.
	OnlyRoot bool
	// Memory is how much the requests in progress may take.
	Memory int64
	// Unchanging has changes refused even once mount(2) has made the mount writable. Those that need an open file are the filesystem's to refuse.
	Unchanging bool
	// TryFirst may make root's mount in a way of its own, with the options of mount(2).
	TryFirst func(m Mount, options string) (mounted bool)
}

// requestBytes leaves each worker room for a request, its answer, and as much again to decode from.
func (m Mount) requestBytes() int {
	bytes := maxRequestBytes
	for bytes > minRequestBytes && int64(bytes)*maxWorkers*3 > m.Memory {
		bytes /= 2
	}
	return bytes
}

// attach mounts, and returns the descriptor that the mount's requests arrive on.
func (m Mount) attach() (fd int, err error) {
	options := fmt.Sprintf("default_permissions,max_read=%d", m.requestBytes())
	if m.AllowOther {
		options += ",allow_other"
	}
	if os.Geteuid() != 0 {
		return m.attachByHelper(options)
	}
	if fd, err = unix.Open(Device, unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, &os.PathError{Op: "open", Path: Device, Err: err}
	}
	options += fmt.Sprintf(",fd=%d,rootmode=%o,user_id=0,group_id=%d", fd, unix.S_IFDIR, os.Getegid())
	if m.TryFirst(m, options) {
		return fd, nil
	}
	if err := unix.Mount(m.Source, m.Point, "fuse."+m.Subtype, m.Flags, options); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// helperFlags leaves out nosuid and nodev, which the helper always sets.
var helperFlags = map[uintptr]string{
	unix.MS_RDONLY: "ro", unix.MS_NOATIME: "noatime", unix.MS_NOEXEC: "noexec",
	unix.MS_SYNCHRONOUS: "sync", unix.MS_DIRSYNC: "dirsync", unix.MS_NOSYMFOLLOW: "nosymfollow",
}

// attachByHelper has the helper mount, and receives the descriptor over a socket.
func (m Mount) attachByHelper(options string) (int, error) {
	options += ",subtype=" + m.Subtype + ",fsname=" + strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(m.Source)
	for flag, name := range helperFlags {
		if m.Flags&flag != 0 {
			options += "," + name
		}
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	if err := errors.Join(runHelper(theirs, "-o", options, "--", m.Point), theirs.Close()); err != nil {
		return 0, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, fmt.Errorf("hear from %s: %w", Helper, err)
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return 0, fmt.Errorf("%s sent no connection", Helper)
}

func runHelper(socket *os.File, args ...string) error {
	command := exec.Command(Helper, args...)
	command.Env = append(os.Environ(), "LC_ALL=C", "_FUSE_COMMFD=3")
	command.ExtraFiles = []*os.File{socket}
	output, err := command.CombinedOutput()
	switch said := strings.TrimSpace(string(output)); {
	case err == nil:
		return nil
	case strings.Contains(said, "resource busy"):
		return unix.EBUSY
	case strings.Contains(said, "unknown option"):
		return fmt.Errorf("%s; leave it out, mount as root, or upgrade the package fuse3", said)
	case said != "":
		return errors.New(said)
	}
	return err
}

// Connected reports whether the kernel still has the filesystem.
func (c *Connection) Connected() bool {
	c.closeMu.RLock()
	defer c.closeMu.RUnlock()
	for !c.closed {
		// With no events asked for, only the error of an ended connection counts.
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.device)}}, 0); !errors.Is(err, unix.EINTR) {
			return err == nil && n == 0
		}
	}
	return false
}

// Unmount fails with EBUSY if the mount is in use, unless it is lazy.
func Unmount(point string, lazy bool) error {
	switch root := os.Geteuid() == 0; {
	case root && lazy:
		// The caller may be the daemon, for which the kernel would wait.
		return errand.Outcome(detachErrand.Command(nil, point).Run())
	case root:
		return unix.Unmount(point, unix.UMOUNT_NOFOLLOW)
	case lazy:
		return runHelper(nil, "-uz", "--", point)
	}
	return runHelper(nil, "-u", "--", point)
}

var detachErrand = errand.Define("detach", func() error { return unix.Unmount(os.Args[1], unix.UMOUNT_NOFOLLOW|unix.MNT_DETACH) })

// holdNamespaceAround moves a connection's descriptor between two of the mount namespace, which it also returns.
//
// The last process in a namespace unmounts all as it ends, and a mount that hears of syncs then waits for its daemon.
// Held so, the namespace outlasts the connection, from whichever end the kernel closes descriptors.
func holdNamespaceAround(device int) (moved int, held [2]int, err error) {
	if held[0], err = unix.Open("/proc/self/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return device, [2]int{-1, -1}, err
	}
	if moved, err = unix.FcntlInt(uintptr(device), unix.F_DUPFD_CLOEXEC, held[0]); err != nil {
		return device, [2]int{held[0], -1}, err
	}
	held[1], err = unix.FcntlInt(uintptr(held[0]), unix.F_DUPFD_CLOEXEC, moved)
	return moved, held, errors.Join(err, unix.Close(device))
}
