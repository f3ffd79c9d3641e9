package control

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"bczfs/store"
)

// prove returns the best proof of authority that the caller has for an operation, which holds until release.
// data is where DATA was when it was mounted, or "" if only the key is to be tried.
func prove(ctx context.Context, file *os.File, data string, operation Operation) (shown proof, release func()) {
	if n, err := unix.Fgetxattr(int(file.Fd()), KeyXattr, shown[:]); err == nil && n == proofBytes || data == "" {
		return shown, func() {}
	}
	// The daemon's own descriptor leads to DATA even if that has been renamed or deleted.
	_ = run(ctx, file, proof{}, Request{Operation: Describe}, func(daemon Reply) error {
		if dir := fmt.Sprint("/proc/", daemon.PID); daemon.PIDNamespace == PIDNamespace() && isSameFile(dir+"/ns/mnt", "/proc/self/ns/mnt") && isSameFile(dir+"/root", "/") {
			data = fmt.Sprint(dir, "/fd/", daemon.DataDescriptor)
		}
		return nil
	}) // The call that follows meets any failure too.

	flags, kind := unix.O_RDONLY|unix.O_DIRECTORY, int16(unix.F_RDLCK)
	if operation.needs() == writer || operation.copies() {
		data, flags, kind = data+"/"+store.LabelName, unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY, unix.F_WRLCK
	}
	fd, err := unix.Open(data, flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return proof{}, func() {}
	}
	shown = randomProof()
	_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, shown.lock(kind)) // Without it the daemon refuses, and says why.
	return shown, func() { _ = unix.Close(fd) }
}

func isSameFile(path, other string) bool {
	a, errA := os.Stat(path)
	b, errB := os.Stat(other)
	return errA == nil && errB == nil && os.SameFile(a, b)
}
