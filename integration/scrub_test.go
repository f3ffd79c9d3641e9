package integration

import (
	"bytes"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"bczfs/internal/s3test"
)

// spoil zeroes so many blocks at the start of the largest segment. says is exits that keeps the output in the file out.
const spoil = `spoil() { dd if=/dev/zero of="$(ls -S data/segments/*.seg | head -1)" bs=4096 count=$1 conv=notrunc,fsync status=none; }
	says() { local want=$1 code=0; shift; "$@" >out || code=$?; [ $code = $want ] || { cat out; echo "exit code $code"; false; }; }
`

func TestParityComesByItselfAndMendsInUse(t *testing.T) {
	s := newSite(t)
	// The optimiser's reads would mend the damage before the command that is to find it.
	s.mount("-o", "paused")
	s.sh(`head -c 1M /dev/urandom >file; cp file mnt/; sync mnt/file`)
	s.eventually("the file has parity", func() bool {
		health := s.stats("mnt").Health
		return health.ParityBytes > 0 && health.UnprotectedBytes == 0
	})
	s.killAndMount()
	s.sh(spoil + `spoil 2; cmp file mnt/file
		bczfs stats mnt | grep 'Health: *no damage is known; 8.0 KiB has been repaired'
		bczfs stats --prometheus mnt | grep '^bczfs_repaired_bytes_total{.*} 8192$'
		spoil 1; says 1 bczfs scrub mnt; grep 'mended 1 problem' out
		says 0 bczfs scrub --json mnt; grep '"last_scrub": "' out; grep '"losses": \[\]' out
		says 16 bczfs scrub; says 8 bczfs scrub .
		bczfs umount mnt
		: >data/format; spoil 1; says 4 bczfs fsck data; says 1 bczfs scrub data; grep 'mended 2 problems' out; bczfs fsck data`)
}

func TestLossIsNamedUntilItIsGone(t *testing.T) {
	s := newSite(t)
	s.mount("-o", "parity=5%")
	s.sh(spoil + `name=$'odd\e[31m'; head -c 1M /dev/urandom >"mnt/$name"; bczfs snapshot create mnt monday; bczfs optimize mnt
		bczfs stats --json mnt | grep '"parity_percent": 5'
		spoil 40; says 4 bczfs scrub mnt; grep 'seg is damaged beyond mending, which costs 1 file' out; grep -F 'odd\x1b[31m' out
		bczfs stats mnt | grep '1 file has LOST DATA'
		rm mnt/odd*; bczfs snapshot list mnt | grep 'monday .* 1$'
		bczfs umount mnt; says 1 bczfs fsck --repair data; says 4 bczfs fsck data; grep -F '/.bczfs/snapshots/monday/odd' out
		bczfs snapshot delete data monday; bczfs fsck data; bczfs scrub data
		fails 'whole percentage from 1 to 50' bczfs mount -o parity=2,5 data mnt`)
}

func TestAWriterThatFillsTheDiskLeavesRoomForParity(t *testing.T) {
	s := newSite(t)
	s.useSmallDisk("tmpfs", 320)
	s.mount("--policy", "none", "-o", "parity=10")
	s.sh(`head -c 8M /dev/urandom >part; fails 'No space left' bash -c 'while cat part; do :; done >mnt/file; false'; bczfs umount mnt`)
	if health := s.stats(s.data).Health; health.UnprotectedBytes > 0 || health.ParityBytes < 20<<20 {
		t.Errorf("the health is %+v", health)
	}
}

func TestUnmountNamesAScrubAndARemountStopsIt(t *testing.T) {
	m, _ := newWriter(t, "lag=1h")
	m.sh(`head -c 100K /dev/urandom >mnt/file; bczfs optimize mnt; bczfs remote sync mnt`)
	asked := make(chan struct{})
	tell := sync.OnceFunc(func() { close(asked) })
	m.line.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Kind != s3test.Get || !strings.Contains(r.Key, "/data/") {
			return s3test.Pass
		}
		tell()
		return s3test.Stall
	})
	var said bytes.Buffer
	scrub := exec.CommandContext(t.Context(), "bczfs", "scrub", m.path("mnt"))
	scrub.Stderr = &said
	m.must(scrub.Start())
	<-asked
	m.sh(`fails 'busy with bczfs scrub' bczfs umount mnt; bczfs mount -o remount,ro data mnt`)
	if err := scrub.Wait(); err == nil || !strings.Contains(said.String(), "a remount has stopped the scrub") {
		t.Errorf("the scrub gives %v: %s", err, &said)
	}
	m.line.SetRule(nil)
	m.sh(`bczfs mount -o remount,rw data mnt; bczfs scrub mnt`)
	m.unmount()
}

// The segment's last block is moved to the filesystem's last, and the device ends just before that.
// So the kernel itself fails that block, and with it all that it reads together, but no write.
func TestABlockThatTheDeviceCannotReadIsMended(t *testing.T) {
	s := newSite(t)
	s.useSmallDisk("ext4", 96)
	s.sh(`head -c 3M /dev/urandom >file`)
	s.mount("--policy", "none")
	s.sh(`cp file mnt/; bczfs optimize mnt`)
	s.unmount()
	s.sh(`segment=$(ls -S small/data/segments/*.seg | head -1)
		last=$((($(stat -c %s "$segment") - 1) / 1024)); umount small
		debugfs -w -R "bmap ${segment#small} $last $((96 * 1024 - 1))" small.img; e2fsck -fy small.img || test $? = 1
		mount -o loop small.img small; truncate -s -1K small.img; losetup -c "$(findmnt -no SOURCE small)"
		dd if="$segment" iflag=nocache count=0 status=none; fails 'Input/output' cp "$segment" /dev/null`)
	s.mount("-o", "ro")
	s.sh(`cmp file mnt/file`)
	s.unmount()
	s.mount()
	s.sh(spoil + `says 1 bczfs scrub mnt; cmp file mnt/file; bczfs scrub mnt`)
}
