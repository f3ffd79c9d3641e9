package fs

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/control"
)

// Remount changes the flags of the mount at path, and keeps those that are not named. They are ro, rw and
// those of Options.Flags. After ro all is durable, and DATA does not change until rw. Only root may remount.
func Remount(ctx context.Context, path string, names ...string) error {
	mount, err := namedMount(path)
	if err != nil {
		return err
	}
	before := flagsOf(mount) | flagsIn(mount.Options)
	after, err := withFlags(before, names)
	switch {
	case err != nil:
		return err
	case os.Geteuid() != 0:
		return fmt.Errorf("only root may remount; have root do it, or unmount %q and mount it with the new options", path)
	case (before^after)&unix.MS_DIRSYNC != 0:
		return fmt.Errorf("the kernel cannot add dirsync to a mount; use sync, or unmount %q and mount it with dirsync", path)
	}
	daemon, err := askDaemon(ctx, mount, control.Request{Operation: control.Describe})
	if err != nil {
		return err
	}
	if daemon.View && after&unix.MS_RDONLY == 0 {
		return fmt.Errorf("%q shows a snapshot, which cannot be written; bczfs snapshot restore brings one back", path)
	}
	if daemon.ReadOnly && after&unix.MS_RDONLY == 0 {
		return fmt.Errorf("the store was opened read-only, and a remount cannot change that; unmount %q and mount it without ro", path)
	}
	if after&unix.MS_RDONLY != 0 {
		// A snapshot's daemon, or an older one, does not know the question.
		if _, err := askDaemon(ctx, mount, control.Request{Operation: control.MayFreeze}); errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%w; the mount keeps its options", err)
		}
	}
	if err := setFlags(mount, after); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%q is busy; close the files that are open for writing or deleted (fuser -vm lists them), then try again", path)
	} else if err != nil {
		return fmt.Errorf("remount %q: %w", path, err)
	}
	// The kernel and the daemon must agree, so this is past interrupting.
	ctx = context.WithoutCancel(ctx)
	if err := tellFlags(ctx, mount, after); err != nil {
		return errors.Join(fmt.Errorf("%w; the mount keeps its options", err), setFlags(mount, before), tellFlags(ctx, mount, flagsOf(mount)))
	}
	return nil
}

func setFlags(mount *mountinfo.Info, flags uintptr) error {
	root, err := openRoot(mount)
	if err != nil {
		return err
	}
	defer root.Close()
	return unix.Mount("", procPath(root), "", unix.MS_REMOUNT|flags, "")
}

func tellFlags(ctx context.Context, mount *mountinfo.Info, flags uintptr) error {
	_, err := askDaemon(ctx, mount, control.Request{Operation: control.Flags, Flags: flags})
	return err
}
