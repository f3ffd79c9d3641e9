package integration

import (
	"os"
	"syscall"
	"testing"
)

// daemonHelpers are for scripts that mount as "$1", which is env or as_nobody, inside ./home.
const daemonHelpers = `
mkdir home; chown 65534 home; who=$1; export XDG_CONFIG_HOME=$PWD/home
start() { $who bczfs mount -o log=home/log "$@"; pid=$(sed -n 's/.*pid=//p' home/log | tail -1); }
ended() { [ ! -e "/proc/$pid/exe" ]; }
stop() { kill "-$1" "$pid"; until ended; do sleep 0.05; done; }
points() { findmnt -rno TARGET,FSTYPE | sed -n "s|fuseblk|fuse|; s|^$PWD/home/||p" | sort | xargs; }
put() { $who sh -c 'echo "$2" >"$1"' sh "$@"; }
`

func asRootAndUser(t *testing.T, script string) {
	for _, who := range []string{"env", "as_nobody"} {
		t.Run(who, func(t *testing.T) {
			t.Parallel()
			newSite(t).sh(daemonHelpers+script, who)
		})
	}
}

func TestOtherMountsAreLeftAlone(t *testing.T) {
	asRootAndUser(t, `
		start home/data home/mnt; put home/mnt/file ours
		mount -t tmpfs other home/mnt; echo kept >home/mnt/file
		fails 'another filesystem covers' $who bczfs umount home/mnt
		fails 'in use' $who bczfs stats home/data
		fails 'already mounted' $who bczfs mount home/data home/second
		stop TERM
		fails 'another filesystem covers' $who bczfs umount home/mnt
		equal "$(cat home/mnt/file)" kept
		umount home/mnt; start home/data home/mnt
		equal "$(points) $($who cat home/mnt/file)" "mnt fuse.bczfs ours"`)
}

func TestMountsInsideAreLeftAlone(t *testing.T) {
	newSite(t).sh(daemonHelpers+`
		start home/data home/mnt; mkdir home/mnt/in; mount -t tmpfs other home/mnt/in
		fails 'mnt/in" is mounted inside' bczfs umount home/mnt
		stop TERM
		equal "$(points)" "mnt fuse.bczfs mnt/in tmpfs"`, "env")
}

func TestSigtermFollowsTheMount(t *testing.T) {
	asRootAndUser(t, `
		start home/data home/old/mnt; first=$pid; mv home/old home/new
		start home/other home/old/mnt; second=$pid
		pid=$first; stop TERM
		equal "$(points)" "old/mnt fuse.bczfs"

		$who mkdir home/moved; mount --move home/old/mnt home/moved; mount -t tmpfs other home/old/mnt
		pid=$second; stop TERM
		equal "$(points)" "old/mnt tmpfs"`)
}

func TestCommandsFollowRenamedData(t *testing.T) {
	asRootAndUser(t, `
		field() { $who bczfs stats --json "$2" | sed -n "s|^  \"$1\": \"\(.*\)\",|\1|p" | sed "s|$PWD/home/||"; }
		start home/data home/a; mv home/data home/renamed
		fails 'no such file' $who bczfs stats home/data
		fails 'already in use as the mount point' $who bczfs mount home/data home/a
		start home/data home/b
		equal "$(field mount home/renamed) $(field mount home/data) $(field data home/a)" "a b renamed"
		fails 'already mounted at .*/a"' $who bczfs mount home/renamed home/c
		fails 'already mounted at .*/b"' $who bczfs mount home/data home/c
		equal "$($who bczfs stats --json | grep -c "\"mount\": \"$PWD/home/")" 2
		$who bczfs umount home/b
		equal "$(field mount home/data)" ""
		$who bczfs umount home/a`)
}

func TestUmountAnswersWhileANamespaceHasACopy(t *testing.T) {
	newSite(t).sh(daemonHelpers+`
		start home/data home/mnt; put home/mnt/file saved
		mkfifo ready; unshare -m sh -c 'echo >ready; exec sleep 600' & read <ready
		output=$(timeout 30 bczfs umount home/mnt 2>&1); grep 'another mount namespace' <<<"$output"
		stop KILL; kill $!
		start home/data home/mnt; equal "$(cat home/mnt/file)" saved
		mkdir home/bind; mount --bind home/mnt home/bind
		equal "$(bczfs umount home/mnt 2>&1) $(cat home/bind/file)" " saved"
		equal "$(bczfs umount home/bind 2>&1)" ""; ended`, "env")
}

func TestRootWaitsForAUsersMount(t *testing.T) {
	newSite(t).sh(daemonHelpers+`
		start -o dirsync home/data home/mnt
		bczfs mount -o remount,ro home/mnt; fails 'Read-only' put home/mnt/file early
		mount -o remount,rw home/mnt; put home/mnt/file saved
		kill -STOP "$pid"; bczfs umount home/mnt &
		until grep -qs 'request_wait_answer\|fuse' /proc/$!/task/*/wchan; do kill -0 $!; sleep 0.01; done; equal "$(points)" "mnt fuse.bczfs"
		kill -CONT "$pid"; wait $!; ended

		start home/data home/mnt; equal "$(as_nobody cat home/mnt/file)" saved
		stop KILL; bczfs umount home/mnt; equal "$(points)" ""`, "as_nobody")
}

func TestIgnoredSignalsStayIgnored(t *testing.T) {
	newSite(t).sh(daemonHelpers+`
		trap '' HUP INT; start home/data home/mnt; trap - HUP INT
		kill -HUP "$pid"; kill -INT "$pid"
		equal "$(( 0x$(sed -n 's/^SigIgn:\t//p' "/proc/$pid/status") & 3 ))" 3
		put home/mnt/file text; stop TERM; equal "$(points)" ""`, "env")
	s := newSite(t)
	s.mount()
	s.must(s.daemon.Signal(syscall.SIGHUP))
	s.must(s.daemon.Wait())
}

func TestAnAbsentDiskMakesNoStore(t *testing.T) {
	unit, err := os.ReadFile("../cmd/bczfs/package/bczfs@.service")
	s := newSite(t)
	s.must(err)
	s.sh(`unit=$(sed -n 's/^ExecStart=//p' <<<"$1" | sed 's/ -f / /; s/%f/mnt/'); DATA=disk/data OPTIONS=allow_other KEY_OPTIONS=defaults
		mkdir disk mnt; fails 'missing or empty.*mount its disk first' eval "$unit"
		mkdir -p disk/data/lost+found; fails 'missing or empty' eval "$unit"; rm -r disk/data

		echo "/dev/absent $PWD/disk ext4 nofail" >fstab; ln -s disk alias
		with_fstab() { unshare -m sh -ec 'mkdir -p upper work; mount -t tmpfs tmpfs upper; mkdir upper/etc; cp fstab upper/etc
			mount -t overlay -o lowerdir=upper/etc:/etc overlay /etc; '"$1"; }
		fails 'disk" from /etc/fstab is not mounted' with_fstab 'mount -t fuse.bczfs "$PWD/alias/data" mnt'
		equal "$(ls disk)" ""
		rmdir disk; fails 'disk" from /etc/fstab is not mounted' with_fstab 'bczfs mount disk/data mnt'; mkdir disk
		with_fstab 'mount -t tmpfs tmpfs disk; bczfs mount disk/data mnt; bczfs umount mnt'

		OPTIONS=create; eval "$unit"; bczfs umount mnt
		OPTIONS=allow_other; eval "$unit"; bczfs umount mnt`, string(unit))
}

func TestHomeOnTheMount(t *testing.T) {
	t.Parallel()
	newSite(t).sh(`
		mkdir home; chown 65534 home; ln -s home/mnt alias
		XDG_CONFIG_HOME=$PWD/config bczfs calibrate >/dev/null; unset XDG_CONFIG_HOME XDG_STATE_HOME
		at_home() { as_nobody env HOME="$PWD/alias" "$@"; }
		at_home mkdir home/mnt; at_home bczfs mount home/data home/mnt
		# A daemon that opened its model through the mount would wait here for a writer.
		at_home sh -c 'mkdir -p ~/.config/bczfs; mkfifo ~/.config/bczfs/"$1"' sh "$(ls config/bczfs)"
		at_home cp -r "$SRC/fmt" home/mnt; at_home timeout -s KILL 60 bczfs optimize home/mnt

		log() { unshare -m sh -c 'umount -l home/mnt; cat home/mnt/.local/state/bczfs/bczfs.log'; }
		kill -9 "$(log | sed -n 's/.*pid=//p')"; while at_home stat -f home/mnt; do sleep 0.05; done
		equal "$(at_home bczfs mount home/data home/mnt 2>&1)" ""
		equal "$(log | grep -c msg=mounted)" 2
		at_home bczfs umount home/mnt`)
}

func TestReportsShowWhatAUserMayList(t *testing.T) {
	mounted(t, "-o", "allow_other").sh(`
		make() { mkdir -m "$2" "mnt/$1"; chgrp "$3" "mnt/$1"; bczfs policy set "mnt/$1" hot; [ -z "${4-}" ] || setfacl -m "$4" "mnt/$1"; }
		make primary 750 65534; make extra 750 77; make foreign 750 78; make shut-out 705 77; make no-search 740 77
		make acl-user 700 0 u:65534:rx; make acl-group 700 0 g:77:rx; make acl-denied 755 0 u:65534:-; make acl-unrelated 755 0 u:1:-
		make masked 700 0 u:65534:rx,m:r; make no-mask 705 0 u:65534:rx,m:-; make two-groups 700 0 g:77:r,g:65534:x; make group-denied 755 0 g:77:-
		for groups in --groups=77,79 --clear-groups; do
			user() { setpriv --reuid=65534 --regid=65534 $groups "$@"; }
			want=$(for dir in mnt/*; do ! user ls "$dir/." >/dev/null 2>&1 || echo "${dir#mnt/}"; done | xargs)
			grep acl-user <<<"$want"
			equal "$(user bczfs policy list mnt | sed -n 's|.*/mnt/||p' | xargs)" "$want"
			equal "$(user bczfs stats --json --depth 1 mnt | sed -n 's|^      "path": "\([a-z].*\)",|\1|p' | xargs)" "$want"
		done
		user bczfs stats mnt/primary; user bczfs stats data`)
}
