package integration

import (
	"net"
	"os"
	"testing"
	"time"
)

// asOrdinaryUser runs a script whose stores nobody mounts, in a mount namespace with a fuse.conf of its own.
func asOrdinaryUser(s *site, script string, args ...string) {
	s.Helper()
	s.sh(`touch fuse.conf; unshare -m bash -euo pipefail -c "$1" bash as_nobody "${@:2}"`,
		append([]string{helpers + daemonHelpers + `trap 'echo "failed: $BASH_COMMAND"' ERR; trap '[ -z "${pid-}" ] || ended || kill -9 $pid' EXIT
			mount --bind fuse.conf /etc/fuse.conf` + "\n" + script}, args...)...)
}

func TestAllowRootLetsNoOneElseIn(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(newSite(t), `
		fails 'allow_root is for root only.*user_allow_other' $who bczfs mount -o allow_root home/data home/mnt
		echo user_allow_other >fuse.conf
		fails 'leave one of them out' $who bczfs mount -o allow_root,allow_other home/data home/mnt
		stranger() { setpriv --reuid=4242 --regid=65534 --clear-groups "$@"; }
		# shut tries each thing just after the owner and root have filled the kernel's caches with it.
		shut() {
			local command
			for command in "${@:2}"; do
				(cd "$1"; $who sh -c "$command"; sh -c "$command"; fails 'ermission denied' stranger sh -c "$command")
			done
		}
		inside=('ls' 'ls -l' 'stat .' 'stat file' 'cat file' 'readlink -v link' 'getfattr -d file' 'stat -f .')

		start -o allow_root home/data home/mnt
		$who sh -ec 'cd home/mnt; mkdir dir; echo secret >dir/file; ln -s file dir/link; chmod -R a+rwX .'
		shut . 'ls home/mnt' 'stat home/mnt' 'cat home/mnt/dir/file' 'bczfs stats home/mnt'
		shut home/mnt/dir "${inside[@]}" 'touch file' 'echo secret >file'
		mkdir bound; touch single; mount --bind home/mnt/dir bound; mount --bind home/mnt/dir/file single
		shut . 'ls bound' 'stat bound/file' 'cat single' 'stat single'
		umount bound single

		# A descriptor that is handed on can be read, but takes no command.
		equal "$(stranger dd status=none <home/mnt/dir/file)" secret
		ask='ioctl(STDIN, 0xe0007abc, $packet = "\0" x 8192) or die $!'
		fails 'Invalid argument' $who perl -e "$ask" <home/mnt/dir/file
		fails 'ermission denied' stranger perl -e "$ask" <home/mnt/dir/file

		bczfs snapshot create home/mnt s; live=$pid
		start -o ro,allow_root,snapshot=s home/data home/past; shut home/past/dir "${inside[@]}"
		$who bczfs umount home/past; pid=$live; bczfs umount home/mnt
		start -o ro,allow_root home/data home/mnt; shut home/mnt/dir "${inside[@]}"; $who bczfs umount home/mnt`)
}

func TestAnOrdinaryUsersDay(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(newSite(t), `
		start home/data home/mnt
		$who cp -r "$SRC/fmt" home/mnt; put home/mnt/notes first
		$who bczfs policy set home/mnt/fmt hot; $who bczfs optimize home/mnt; $who bczfs policy list home/mnt | grep hot
		$who bczfs stats --json home/mnt | grep '"disk"'; $who bczfs scrub home/mnt
		$who bczfs snapshot create home/mnt s; $who bczfs snapshot schedule home/mnt daily=1
		put home/mnt/notes other; $who rm -r home/mnt/fmt
		$who bczfs snapshot history home/mnt/notes | grep contents; $who bczfs snapshot diff home/mnt s | grep 'removed /fmt/$'
		live=$pid; start -o ro,snapshot=s home/data home/past; past=$pid; pid=$live
		$who bczfs snapshot restore home/mnt/fmt s; $who sync home/mnt/notes

		stop KILL; fails 'run the same bczfs mount' $who bczfs stats home/mnt
		$who diff -r "$SRC/fmt" home/past/fmt
		start home/data home/mnt; $who diff -r "$SRC/fmt" home/mnt/fmt; equal "$($who cat home/{past,mnt}/notes | xargs)" 'first other'
		live=$pid; pid=$past; stop KILL; pid=$live; $who bczfs umount home/past
		$who bczfs snapshot delete home/mnt s; $who bczfs umount home/mnt; ended
		$who bczfs fsck home/data; equal "$(points) $(grep -c 'level=[WE]' home/log || true)" ' 0'`)
}

// The test stands in for the user's systemd, which gives a variable in braces as one word, even if that is empty.
func TestTheUserUnitMountsAndStops(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	unit, err := os.ReadFile("../cmd/bczfs/package/user/bczfs@.service")
	s.must(err)
	manager, err := net.ListenPacket("unixgram", "@"+s.dir)
	s.must(err)
	defer manager.Close()
	asOrdinaryUser(s, `
		eval "$(sed -n 's/^Environment=//p' <<<"$2")"; DATA=home/data
		unit="$who env NOTIFY_SOCKET=@$PWD $(sed -n 's/^ExecStart=//p' <<<"$2" | sed 's/\${[A-Z_]*}/"&"/g; s|%f|home/mnt|')"
		fails 'missing or empty' eval "$unit"
		start home/data home/mnt; put home/mnt/file kept; $who bczfs umount home/mnt

		mkfifo journal; eval "$unit" 2>journal & exec 3<journal; pid=$(sed -n '/pid=/{s/.*pid=//p;q}' <&3)
		equal "$($who cat home/mnt/file)" kept
		stop TERM; wait $!; equal "$(points)" ""`, string(unit))
	s.must(manager.SetReadDeadline(time.Now().Add(time.Minute)))
	for message, n := make([]byte, 64), 0; string(message[:n]) != "READY=1"; {
		n, _, err = manager.ReadFrom(message)
		s.must(err)
	}
}
