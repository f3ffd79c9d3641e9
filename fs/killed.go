package fs

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A notice to the kernel can wait for a request to be answered. A daemon that is killed just then
// can neither answer it nor end, so it keeps DATA locked and its mount hangs, until that is aborted.

// releaseKilledDaemons aborts the mounts of such daemons, as far as the caller may. It never uses a path on a mount that hangs.
func releaseKilledDaemons() {
	locked := lockedByKilled()
	if len(locked) == 0 {
		return
	}
	mounts, _ := listMounts()
	for _, mount := range mounts {
		dir, err := openData(mount.Source)
		if err != nil {
			continue
		}
		var stat unix.Stat_t
		if unix.Fstat(int(dir.Fd()), &stat) == nil && locked[fmt.Sprint(stat.Ino)] && dir.claimedBy(deviceOf(mount)) {
			abort(mount)
			for deadline := time.Now().Add(endingTime); dir.claimedBy(deviceOf(mount)) && time.Now().Before(deadline); {
				time.Sleep(10 * time.Millisecond)
			}
		}
		_ = dir.Close() // It has only read.
	}
}

// endingTime is how long a daemon gets to end once it can.
const endingTime = 10 * time.Second

func abort(mount *mountinfo.Info) {
	// The control filesystem is open to the mount's owner, but may not be mounted.
	if os.WriteFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", mount.Major<<20|mount.Minor), []byte("1"), 0) == nil {
		return
	}
	if root, err := openRoot(mount); err == nil {
		// While it is open the mount is busy, so this only aborts it.
		_, _ = unix.Unmount(root.Name(), unix.MNT_FORCE|unix.UMOUNT_NOFOLLOW), root.Close()
	}
}

// lockedByKilled returns the numbers of the inodes that are locked by a process whose main thread has ended.
func lockedByKilled() map[string]bool {
	locks, _ := os.ReadFile("/proc/locks")
	inodes := map[string]bool{}
	for line := range strings.Lines(string(locks)) {
		// As in "1: FLOCK ADVISORY WRITE 4321 fe:00:1234 0 EOF".
		if fields := strings.Fields(line); len(fields) > 5 && fields[1] == "FLOCK" {
			if status, _ := os.ReadFile("/proc/" + fields[4] + "/status"); strings.Contains(string(status), "\nState:\tZ") {
				inodes[fields[5][strings.LastIndex(fields[5], ":")+1:]] = true
			}
		}
	}
	return inodes
}
