package integration

import (
	"errors"
	"os/exec"
	"syscall"
	"testing"
)

// autofs lets only the automounter's process group at a mount point. Not every kernel has it, so this looks at the group itself.
func TestDaemonMountsInItsCallersProcessGroup(t *testing.T) {
	newSite(t).sh(`
		mkdir home bin; chown 65534 home
		printf '#!/bin/sh\ncut -d" " -f5 /proc/$$/stat >home/group\nexec %s "$@"\n' "$(command -v fusermount3)" >bin/fusermount3
		chmod 755 bin/fusermount3
		set -m
		as_nobody env PATH="$PWD/bin:$PATH" bczfs mount -o log=home/log home/data home/mnt & caller=$!
		wait $caller
		equal "$(cat home/group)" $caller
		daemon=$(sed -n 's/.*pid=//p' home/log)
		equal "$(cut -d' ' -f5,6 /proc/$daemon/stat)" "$daemon $daemon"
		as_nobody bczfs umount home/mnt`)
}

func TestSignalToTheCallersGroupEndsAWaitingMount(t *testing.T) {
	for _, signal := range []string{"INT", "HUP"} {
		newSite(t).sh(`
			mkdir data; exec 7<data; flock 7
			mkfifo pipe; cat pipe >said & reader=$!
			set -m
			env --default-signal bczfs mount -o log=log data mnt 7<&- 2>pipe & caller=$!
			until [ -e log ]; do sleep 0.01; done
			kill -"$1" -- -$caller; wait $caller && exit 1
			wait $reader
			[ ! -e mnt ]; fails '' grep 'in use' said`, signal)
	}
}

// SIGQUIT takes the way of a fatal error in Go's runtime.
func TestCrashEndsBySignalAndLeavesNoCore(t *testing.T) {
	s := newSite(t)
	s.mount()
	s.sh(`echo kept >mnt/file; sync mnt/file; daemon=$(sed -n 's/.*pid=//p' <<<"$1")
		equal "$(cat /proc/$daemon/coredump_filter)" 00000000
		grep -E 'core file size +1 +1' /proc/$daemon/limits`, s.daemon.Log())
	s.must(s.daemon.Signal(syscall.SIGQUIT))
	err := s.daemon.Wait()
	exit, exited := errors.AsType[*exec.ExitError](err)
	if !exited || exit.Sys().(syscall.WaitStatus).Signal() != syscall.SIGABRT {
		t.Fatalf("the daemon ended with %v", errors.Unwrap(err))
	}
	s.mount()
	s.sh(`equal "$(cat mnt/file)" kept; exits 2 bczfs mount -f -o fast data mnt`)
}

func TestMount8GivesSuidAndDevOnlyIfAsked(t *testing.T) {
	newSite(t).sh(mountHelpers + `
		mkdir mnt; ln -s . here
		line() { echo "$PWD/data $PWD/here/mnt fuse.bczfs $1 0 0" >fstab; }
		line defaults,allow_other; mount -T fstab "$PWD/mnt"; has nosuid; has nodev
		mount -T fstab -o remount,ro "$PWD/mnt"; has ro; has nosuid; has nodev
		mount -o remount,dev mnt; has nosuid; lacks nodev
		mount -o remount,rw mnt; has nosuid; lacks nodev
		bczfs umount mnt
		line suid; mount -T fstab -a; lacks nosuid; has nodev; bczfs umount mnt
		mount -T fstab -o nosuid "$PWD/mnt"; has nosuid; has nodev; bczfs umount mnt
		mount -t fuse.bczfs "$PWD/data" mnt; has nosuid; has nodev; bczfs umount mnt
		mount -t fuse.bczfs "$PWD/data" mnt -o dev; has nosuid; lacks nodev; bczfs umount mnt
		bczfs mount -o suid,dev data mnt; lacks nosuid; lacks nodev; bczfs umount mnt`)
}
