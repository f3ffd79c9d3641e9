package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestEncryptedLogNamesFilesOnlyIfAsked(t *testing.T) {
	s := newSealedSite(t)
	s.mountSealed("-o", "paused,parity=off")
	inode := s.sh(`mkdir mnt/secret-dir; bczfs snapshot create mnt secret-snapshot >/dev/null
		head -c 100K /dev/urandom >mnt/secret-dir/secret-file; stat -c %i mnt/secret-dir/secret-file`)
	s.unmount()
	s.sh(`dd if=/dev/zero of="$(echo data/segments/*.seg)" bs=4K count=1 conv=notrunc`)
	logOf := func(options string) string {
		s.mountSealed("-o", options)
		s.sh(`fails 'Input/output' cat mnt/secret-dir/secret-file; bczfs policy set mnt/secret-dir archive; bczfs optimize mnt || true
			bczfs snapshot create mnt; bczfs snapshot restore mnt/secret-dir secret-snapshot`)
		s.must(s.daemon.Unmount())
		return s.daemon.Log()
	}
	s.sh(`cp -a data damaged`)
	if log := logOf("paused"); strings.Contains(log, "secret") || !strings.Contains(log, "inode="+inode+" ") {
		t.Errorf("the log should have the inode %s, and no name:\n%s", inode, log)
	}
	s.data = s.path("damaged")
	if log := logOf("paused,lognames"); !strings.Contains(log, "secret-dir/secret-file") {
		t.Errorf("with lognames the log has no name:\n%s", log)
	}
}

func TestEncryptedSnapshotMountNeedsTheKey(t *testing.T) {
	s := newSealedSite(t)
	s.mountSealed()
	const refusals = `
		fails 'no terminal' alone bczfs mount -o ro,snapshot=first data view
		fails 'is wrong' bczfs mount -o ro,snapshot=first,passfile=second data view; exits 1 findmnt view`
	s.sh(sealHelpers + `cp -r "$SRC/fmt" mnt; bczfs snapshot create mnt first; rm -r mnt/fmt` + refusals + `
		bczfs mount -o ro,snapshot=first,passfile=key data view; cmp "$SRC/fmt/doc.go" view/fmt/doc.go`)
	// It goes on from DATA, and then through the next live mount, without asking again.
	s.unmount()
	s.sh(`cmp "$SRC/fmt/print.go" view/fmt/print.go`)
	s.mountSealed()
	s.sh(`diff -r "$SRC/fmt" view/fmt; bczfs umount view`)
	s.unmount()
	s.sh(sealHelpers + refusals)
	s.onTerminal("mount", "-o", "ro,snapshot=first", "data", "view").answer(askOld, passphrase).exits(0, "")
	s.sh(`diff -r "$SRC/fmt" view/fmt; bczfs umount view`)
}

func TestKeysChangeOnAMountedStore(t *testing.T) {
	s := newSealedSite(t)
	s.mountSealed()
	s.sh(sealHelpers + `echo kept >mnt/file
		fails 'last key' bczfs key remove --passfile key data
		bczfs key add --passfile key --new-passfile second data; bczfs key add --passfile second --recovery mnt >recovery
		bczfs key change --passfile key --new-passfile third data; equal "$(numbers mnt)" '2 3 4'
		fails 'NUMBER|no key' bczfs key remove --passfile third data 1; bczfs key remove --passfile third data 2
		bczfs scrub mnt; equal "$(numbers data)" '3 4'`)
	s.unmount()
	s.sh(`for gone in key second; do fails 'is wrong' bczfs mount --passfile $gone data mnt; done
		bczfs fsck --passfile recovery data; bczfs mount --passfile third data mnt; equal "$(cat mnt/file)" kept; bczfs umount mnt`)
}

func TestEncryptGoesOnAfterAKill(t *testing.T) {
	s := newSealedSite(t)
	s.mount("-o", "paused")
	s.sh(`head -c 96M /dev/urandom >large; cp -a large "$SRC/text" mnt; bczfs snapshot create mnt first; rm -r mnt/text/template
		fails 'in use|mounted' bczfs encrypt --passfile key data secret`)
	s.unmount()
	s.sh(sealHelpers + `state data >before`)

	command := exec.CommandContext(t.Context(), "bczfs", "encrypt", "--passfile", "key", "data", "secret")
	command.Dir = s.dir
	s.must(command.Start())
	// eventually would look too seldom.
	for allocatedUnder(s.path("secret/segments")) < 16<<20 && t.Context().Err() == nil {
		if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", command.Process.Pid)); err != nil || strings.Contains(string(stat), ") Z ") {
			t.Fatalf("it has ended before it could be killed: %v", command.Wait())
		}
	}
	_, _ = command.Process.Kill(), command.Wait() // The script below tells whether that came in time.
	s.sh(sealHelpers + `fails 'not finished' bczfs mount --passfile key secret mnt
		fails 'is wrong' bczfs encrypt --passfile second data secret
		bczfs encrypt --passfile key data secret; diff before <(state data)
		fails 'not empty' bczfs encrypt --passfile key data secret
		[ "$(du -sk secret | cut -f1)" -lt "$(($(du -sk data | cut -f1) * 105 / 100))" ]; bczfs fsck --passfile key secret
		bczfs mount --passfile key secret mnt; cmp large mnt/large; diff -r "$SRC/text" mnt/.bczfs/snapshots/first/text; [ ! -e mnt/text/template ]; bczfs umount mnt`)
}

func TestEncryptedStoreOnAFullDisk(t *testing.T) {
	s := newSealedSite(t)
	s.useSmallDisk("tmpfs", 20)
	s.mountSealed()
	s.sh(`cp -r "$SRC/fmt" mnt; sync mnt/fmt/*`)
	s.fill(rand.New(rand.NewPCG(1, 0)), 0)
	s.takeEveryBlock()
	s.sh(`bczfs key change --passfile key --new-passfile second "$1"; cp second key`, s.data)
	s.remount()
	s.sh(`diff -r "$SRC/fmt" mnt/fmt; rm -r mnt/tree mnt/fmt small/other`)
	s.eventually("the space comes back", func() bool { return allocatedUnder(s.data) < emptyBytes })
	s.sh(`dd if=/dev/urandom of=mnt/again bs=1M count=4 conv=fsync`)
	s.unmount()
	s.sh(`bczfs fsck --passfile key "$1"`, s.data)
}

func TestEightKeysFitTheLeastMemory(t *testing.T) {
	s := newSealedSite(t)
	s.sh(`bczfs mount --encrypt --passfile second data mnt; bczfs umount mnt
		for n in 2 3 4 5 6 7 8; do bczfs key add --passfile second --recovery data >key; done
		fails 'remove one' bczfs key add --passfile second --new-passfile third data`)
	// The last recovery key is tried on all eight.
	s.mountSealed("-o", "memory=96MiB")
	s.sh(`head -c 24M /dev/urandom >random; cp -r "$SRC/text" mnt
		for n in 1 2 3 4; do cp --reflink=never random mnt/$n & done; wait; bczfs optimize mnt
		for n in 1 2 3 4; do dd if=mnt/$n bs=1M iflag=direct status=none | cmp - random; done`)
	s.expectPeakWithin(96)
	s.unmount()
}
