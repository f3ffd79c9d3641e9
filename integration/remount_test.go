package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// mountHelpers are for scripts. state sums up DATA, and has checks for one of mnt's options.
const mountHelpers = `
state() { find data -type f -printf '%p %T@ %C@ ' -exec md5sum {} \; | sort; }
has() { findmnt -no OPTIONS "$PWD/mnt" | tr , '\n' | grep -x "$1" >/dev/null; }
lacks() { ! has "$1"; }
`

func TestRemountReadOnlyIsDurableAndStill(t *testing.T) {
	for name, remount := range map[string]string{
		"mount(8)":           `mount -o "remount,$1" mnt`,
		"mount(8) with DATA": `mount -t fuse.bczfs -o "remount,$1" "$PWD/data" mnt`,
		"bczfs":              `bczfs mount -o "remount,$1" mnt`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.mount("-o", "allow_other")
			s.sh(mountHelpers + `remount() { ` + remount + `; }
				exec 7>mnt/open; fails 'is busy' remount ro; exec 7>&-
				remount ro; has ro; fails 'Read-only' touch mnt/new; fails 'read-only' bczfs optimize mnt
				remount rw; has rw; cp -r "$SRC/fmt" mnt
				remount ro; state >before`)
			s.daemon.Kill()
			s.sh(mountHelpers + `equal "$(state)" "$(cat before)"`)
			s.mount()
			s.sh(`diff -r "$SRC/fmt" mnt/fmt`)
		})
	}
}

func TestRemountIsRefusedWhileOptimizeRuns(t *testing.T) {
	mounted(t, "-o", "paused", "--policy", "archive").sh(mountHelpers + `
		cp "$(go env GOTOOLDIR)/compile" mnt; bczfs optimize mnt &
		until bczfs stats --json mnt | grep '"running": true'; do sleep 0.05; done
		fails 'optimize is at work.*keeps its options' bczfs mount -o remount,ro mnt
		has rw; touch mnt/new; kill $!; wait`)
}

// The kernel heeds no refusal of such a remount.
func TestBareRemountStopsTheCommandsThatAreAtWork(t *testing.T) {
	s := mounted(t, "-o", "paused", "--policy", "archive")
	s.sh(mountHelpers + `
		cp "$(go env GOTOOLDIR)/compile" mnt; fails 'a remount has stopped' bczfs optimize mnt & optimize=$!
		until bczfs stats --json mnt | grep '"running": true'; do sleep 0.05; done
		mount -i -o remount,ro mnt
		[ "$(findmnt -no FSTYPE "$PWD/mnt")" = fuseblk.bczfs ] || until bczfs mount -o remount,ro mnt; do sleep 0.05; done
		state >before; wait $optimize
		for command in "snapshot create mnt" "quota set mnt 1G" "optimize mnt"; do fails 'read-only' bczfs $command; done
		bczfs mount -o remount,ro mnt; equal "$(state)" "$(cat before)"
		mount -i -o remount,rw mnt; touch mnt/new`)
}

func TestBareRemountIsFollowed(t *testing.T) {
	s := mounted(t)
	remount := func(flags uintptr) { s.must(unix.Mount("", s.path("mnt"), "", unix.MS_REMOUNT|flags, "")) }
	for round := range 3 {
		s.must(os.WriteFile(s.path(fmt.Sprint("mnt/", round)), text(1, 1000), 0o644))
		remount(unix.MS_RDONLY)
		s.eventually("the store is frozen", func() bool { return s.sh(`bczfs optimize mnt 2>&1 | grep -c read-only || true`) == "1" })
		remount(0)
	}
	// The daemon's own mount table has no event for this one.
	s.sh(`bczfs mount -o remount,ro mnt; unshare -m sh -c 'mount -i -o remount,rw mnt; echo written >mnt/last'; mount -o remount,rw mnt`)
	s.sh(`mkdir view; mount --bind mnt view; mount -o remount,bind,ro view; bczfs optimize mnt; umount view`)
}

// The calls return at once, where a command's own end would give the daemon time to catch up.
func TestBareRemountWaitsWhereTheKernelPassesItsSyncOn(t *testing.T) {
	s := mounted(t, "-o", "paused")
	if s.sh(`findmnt -no FSTYPE "$PWD/mnt"`) != "fuseblk.bczfs" {
		t.Skip("mount(8) has a helper for this type of mount")
	}
	reconfigure := func(flag string) error {
		fd, err := unix.Fspick(unix.AT_FDCWD, s.path("mnt"), unix.FSPICK_CLOEXEC)
		s.must(err)
		defer unix.Close(fd)
		return errors.Join(unix.FsconfigSetFlag(fd, flag), unix.FsconfigReconfigure(fd))
	}
	parity := func() []string {
		names, err := filepath.Glob(s.path("data/parity/*"))
		s.must(err)
		return names
	}
	for name, remount := range map[string]func() error{
		"mount":    func() error { return unix.Mount("", s.path("mnt"), "", unix.MS_REMOUNT|unix.MS_RDONLY, "") },
		"fsconfig": func() error { return reconfigure("ro") },
	} {
		s.sh(`head -c 8M /dev/urandom >"mnt/$1"`, name)
		s.must(remount())
		atOnce := parity()
		if s.sh(`bczfs mount -o remount,ro mnt`); len(atOnce) == 0 || !slices.Equal(atOnce, parity()) {
			t.Errorf("%s returned with the parity %q, which became %q", name, atOnce, parity())
		}
		s.sh(`bczfs mount -o remount,rw mnt`)
	}
	s.must(reconfigure("rw"))
	s.eventually("the store is writable", func() bool { return s.sh(`bczfs optimize mnt 2>&1 | grep -c read-only || true`) == "0" })
}

func TestMountFlags(t *testing.T) {
	s := mounted(t, "-o", "strictatime,dirsync,nosymfollow,noexec,iversion,silent,nomand")
	s.sh(mountHelpers + `has dirsync; has nosymfollow; has noexec
		echo text >mnt/file; ln -s file mnt/link; fails 'Too many levels' cat mnt/link
		bczfs mount -o remount,symfollow,sync data mnt; cat mnt/link; has sync; has noexec; has nosuid
		mount -o remount,exec,async mnt; lacks noexec; lacks sync; has nosuid; has dirsync
		fails 'cannot change cache' bczfs mount -o remount,cache=1GiB mnt
		fails 'only root may remount' as_nobody bczfs mount -o remount,ro mnt
		fails 'not a bczfs mount point' bczfs mount -o remount,ro data`)
	s.unmount()
	s.mount("-o", "ro")
	s.sh(mountHelpers + `fails 'opened read-only.*mount it without ro' mount -o remount,rw mnt; has ro
		fails 'cannot add dirsync' bczfs mount -o remount,dirsync mnt
		bczfs mount -o remount,noexec mnt; has ro; has noexec`)
}

func TestRemountMeetsAnImportThatWaitsForItsInput(t *testing.T) {
	mounted(t).sh(`mkfifo input; exec 7<>input; tar -C "$SRC" -c fmt | head -c 40K >&7 || true
		fails 'a remount has stopped' bczfs import - mnt/tree <input & import=$!
		until [ -e mnt/tree/fmt ]; do kill -0 $import; sleep 0.05; done
		fails 'an import.*is at work' bczfs mount -o remount,ro mnt
		timeout 20 mount -i -o remount,ro mnt; wait $import`)
}

// A mount of the type fuse, as a user gets, hears nothing at all of these remounts.
func TestCommandsHeedARemountInAnotherNamespace(t *testing.T) {
	withTenants(t, "as_nobody", `
		unshare -m mount -i -o remount,ro home/mnt
		fails 'read-only' bczfs snapshot create home/mnt t
		unshare -m mount -i -o remount,rw home/mnt
		bczfs snapshot create home/mnt t`)
}
