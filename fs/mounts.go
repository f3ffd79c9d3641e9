package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/kernel"
)

// Mounted is a bczfs mount.
type Mounted struct {
	// Data is the store's directory and Point the mount point. Both are absolute.
	Data, Point string
	device      uint64
}

// Mounts lists the bczfs mounts, dead ones too, oldest first.
func Mounts() ([]Mounted, error) {
	infos, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + fsName))
	if err != nil {
		return nil, fmt.Errorf("list mounts: %w", err)
	}
	// A bind mount of a subdirectory is not a store's mount point, so it comes after those that are.
	slices.SortStableFunc(infos, func(a, b *mountinfo.Info) int { return len(a.Root) - len(b.Root) })
	mounts := make([]Mounted, len(infos))
	for i, info := range infos {
		mounts[i] = Mounted{Data: info.Source, Point: info.Mountpoint, device: unix.Mkdev(uint32(info.Major), uint32(info.Minor))}
	}
	return mounts, nil
}

func findMount(match func(Mounted) bool) (Mounted, error) {
	mounts, err := Mounts()
	if i := slices.IndexFunc(mounts, match); i >= 0 {
		return mounts[i], nil
	}
	return Mounted{}, errors.Join(err, ErrNotMounted)
}

func mountOfDevice(device uint64) (Mounted, error) {
	return findMount(func(m Mounted) bool { return m.device == device })
}

// mountAt returns the mount whose mount point is path, or ErrNotMounted.
func mountAt(path string) (Mounted, error) {
	point := resolve(path)
	return findMount(func(m Mounted) bool { return m.Point == point })
}

// MountOf returns a live mount of the store in the directory data, or ErrNotMounted.
func MountOf(data string) (Mounted, error) {
	data = resolve(data)
	return findMount(func(m Mounted) bool { return m.Data == data && m.alive() })
}

// alive uses statfs, which the kernel never answers from its cache.
func (m Mounted) alive() bool {
	var stat unix.Statfs_t
	return !isDead(unix.Statfs(m.Point, &stat))
}

// resolve makes a path absolute and free of symbolic links. Its last parts may be missing, or a dead mount.
func resolve(path string) string {
	if !filepath.IsAbs(path) {
		// Not filepath.Abs, which would drop "link/.." without following the link.
		if cwd, err := unix.Getwd(); err == nil {
			path = cwd + "/" + path
		}
	}
	for hops := 0; hops < 40; hops++ {
		resolved, err := filepath.EvalSymlinks(path)
		if err == nil {
			return resolved
		}
		// An error with no errno is a loop of links.
		dir, name := filepath.Split(strings.TrimRight(path, "/"))
		if _, hasErrno := errors.AsType[unix.Errno](err); dir == "" || !hasErrno {
			break
		}
		dir = resolve(dir)
		path = filepath.Join(dir, name)
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if path = target; !filepath.IsAbs(target) {
			path = filepath.Join(dir, target)
		}
	}
	return path
}

// Unmount unmounts a mount point, and returns once all is durable and the daemon has gone.
// If the data cannot be made durable, the mount stays.
func Unmount(ctx context.Context, path string) error {
	mount, err := mountAt(path)
	if errors.Is(err, ErrNotMounted) {
		return fmt.Errorf("%q is not a bczfs mount point; bczfs stats lists those that are: %w", path, err)
	}
	if err != nil {
		return err
	}
	if !mount.alive() {
		return kernel.Unmount(mount.Point, true)
	}
	daemon, err := syncDaemon(ctx, mount)
	if err != nil {
		return fmt.Errorf("%w; it stays mounted: put that right and try again, or give up unsaved changes with %s -u", err, kernel.Helper)
	}
	if daemon != nil {
		defer daemon.Close()
	}
	if err := kernel.Unmount(mount.Point, false); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%q is busy; close the files and leave the directories on it (fuser -vm lists them), then try again", path)
	} else if err != nil {
		return fmt.Errorf("unmount %q: %w", path, err)
	}
	// A bind mount keeps the daemon serving.
	if _, err := mountOfDevice(mount.device); err == nil || daemon == nil {
		return nil
	}
	return awaitExit(ctx, daemon)
}

// syncDaemon returns a pidfd for the daemon, or nil where it cannot be reached or seen.
func syncDaemon(ctx context.Context, mount Mounted) (*os.File, error) {
	client, err := Dial(mount.Point)
	if errors.Is(err, unix.EACCES) {
		return nil, nil // Root may unmount what only its owner may enter, and the daemon syncs as it ends.
	}
	if err != nil {
		return nil, err
	}
	defer client.Close()
	if err := unix.Syncfs(int(client.file.Fd())); err != nil {
		return nil, fmt.Errorf("write back mapped files: %w", err)
	}
	answer, err := client.call(ctx, request{Operation: syncOperation})
	if err != nil || answer.PIDNamespace != pidNamespace() {
		return nil, err
	}
	pidfd, err := unix.PidfdOpen(answer.PID, 0)
	if err != nil {
		return nil, fmt.Errorf("watch the daemon: %w", err)
	}
	return os.NewFile(uintptr(pidfd), "daemon"), nil
}

func awaitExit(ctx context.Context, pidfd *os.File) error {
	for ctx.Err() == nil {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd.Fd()), Events: unix.POLLIN}}, int(pollTime.Milliseconds()))
		if n > 0 || err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return ctx.Err()
}
