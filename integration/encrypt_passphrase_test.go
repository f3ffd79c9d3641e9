package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

const (
	passphrase = "grüne Soße, 7 herbs"

	askOld, askNew, askAgain, askRecovery = "Passphrase of the store: ", "New passphrase for the store: ", "The same again: ", "[Y/n] "
)

// sealHelpers are for scripts. alone runs a command without a terminal, and state has all by which a change to DATA would show.
const sealHelpers = `
alone() { setsid -w "$@" </dev/null; }
state() { find "$@" -printf '%p %s %T@ %C@\n' | sort; find "$@" -type f -exec sha256sum {} + | sort; }
numbers() { bczfs key list "$1" | awk 'NR > 1 {print $1}' | xargs; }
`

// newSealedSite has the passphrase in ./key, and others in ./second and ./third.
func newSealedSite(t *testing.T) *site { t.Parallel(); return newSite(t).withPassfiles() }

func (s *site) withPassfiles() *site {
	for name, contents := range map[string]string{"key": passphrase, "second": "the second", "third": "the third"} {
		s.must(os.WriteFile(s.path(name), []byte(contents+"\n"), 0o600))
	}
	return s
}

// mountSealed makes the store if there is none.
func (s *site) mountSealed(flags ...string) {
	s.Helper()
	s.mount(append([]string{"--encrypt", "--passfile", s.path("key")}, flags...)...)
}

func TestPassphraseIsTypedUnseen(t *testing.T) {
	s := newSealedSite(t)
	create := func() *terminal { return s.onTerminal("mount", "--encrypt", "data", "mnt") }
	screens := create().answer(askNew, passphrase).answer(askAgain, passphrase+".").exits(1, "differ")
	create().answer(askNew, "").exits(1, "empty")
	s.sh(`[ -z "$(ls -A data)" ]`)
	screens += create().answer(askNew, passphrase).answer(askAgain, passphrase).answer(askRecovery, "").exits(0, "not shown again")
	recovery := regexp.MustCompile(`Recovery key: (\S{29})\s`).FindStringSubmatch(screens)[1]
	s.sh(`echo kept >mnt/file; bczfs stats mnt; bczfs umount mnt; bczfs mount -o passfile=key data mnt; bczfs umount mnt`)

	screens += s.onTerminal("mount", "data", "mnt").answer(askOld, "a wrong one").exits(1, "passphrase is wrong")
	for _, typed := range []string{passphrase, strings.ToLower(recovery)} {
		screens += s.onTerminal("mount", "data", "mnt").answer(askOld, typed).exits(0, "")
		s.sh(`equal "$(cat mnt/file)" kept; bczfs umount mnt`)
	}
	// The passphrase is forgotten.
	screens += s.onTerminal("key", "change", "data", "1").answer(askOld, recovery).answer(askNew, "the second").answer(askAgain, "the second").exits(0, "key 3")
	s.sh(`bczfs fsck --passfile second data; fails 'is wrong' bczfs fsck --passfile key data; exits 1 grep -iF -- "$1" /var/log/bczfs.log`, recovery)
	if strings.Contains(screens, "herbs") || strings.Contains(screens, "wrong one") || strings.Contains(screens, "second") || strings.Count(strings.ToUpper(screens), recovery) != 1 {
		t.Errorf("the terminal has shown:\n%s", screens)
	}

	s.onTerminal("mount", "--encrypt", "other", "mnt").answer(askNew, "x").answer(askAgain, "x").answer(askRecovery, "n").exits(0, "")
	s.sh(sealHelpers + `bczfs umount mnt; equal "$(numbers other)" 1`)
}

func TestPromptCanBeGivenUp(t *testing.T) {
	const ctrlC, ctrlD, interrupted = "\x03", "\x04", 130
	s := newSealedSite(t)
	create := func() *terminal { return s.onTerminal("mount", "--encrypt", "data", "mnt") }
	create().press(askNew, "half"+ctrlC).exits(interrupted, "")
	create().answer(askNew, passphrase).press(askAgain, ctrlC).exits(interrupted, "")
	create().answer(askNew, passphrase).answer(askAgain, passphrase).press(askRecovery, ctrlC).exits(interrupted, "")
	s.sh(`[ -z "$(ls -A data)" ]`)
	s.mountSealed()
	s.unmount()
	before := s.sh(sealHelpers + `state data`)
	for _, command := range []string{"mount data mnt", "mount -f data mnt", "fsck data", "stats data", "key add data"} {
		s.onTerminal(strings.Fields(command)...).press(askOld, ctrlC).exits(interrupted, "")
	}
	s.onTerminal("key", "change", "--passfile", "key", "data").press(askNew, ctrlC).exits(interrupted, "")
	s.onTerminal("mount", "data", "mnt").press(askOld, ctrlD).exits(1, "nothing was typed")
	s.sh(sealHelpers+`equal "$(state data)" "$1"; exits 32 mountpoint -q mnt`, before)
}

func TestPassfileOpensAsUsersSaveAndGiveIt(t *testing.T) {
	s := newSealedSite(t)
	s.mountSealed()
	s.unmount()
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(passphrase + "\r\n")
	s.must(err)
	for _, saved := range []string{passphrase, passphrase + "\r\n", passphrase + "\n\n", "\ufeff" + passphrase, wide, norm.NFD.String(passphrase)} {
		s.must(os.WriteFile(s.path("saved"), []byte(saved), 0o600))
		s.sh(`bczfs stats --passfile saved data`)
	}
	s.sh(sealHelpers + `
		bczfs mount --passfile <(cat key) data mnt; bczfs umount mnt
		cat key | bczfs mount -o passfile=/dev/stdin data mnt; bczfs umount mnt
		echo "$PWD/data $PWD/mnt fuse.bczfs passfile=$PWD/key 0 0" >fstab; alone mount -T fstab "$PWD/mnt"; bczfs umount mnt`)
}

func TestWrongPassphraseChangesNothing(t *testing.T) {
	s := newSealedSite(t)
	s.mountSealed()
	// A killed daemon leaves the next mount something to tidy.
	s.sh(`echo kept >mnt/file; sync mnt/file`)
	s.daemon.Kill()
	s.sh(sealHelpers + `umount mnt; state data >before; : >empty; printf '\r\n' >blank
		for command in 'mount data mnt' 'fsck --repair data' 'export data out' 'snapshot create data' 'key add --recovery data'; do
			fails 'passphrase is wrong' bczfs $command --passfile second
			fails 'is empty' bczfs $command --passfile empty
			fails 'no terminal.*passfile' alone bczfs $command
		done
		fails 'is empty' bczfs mount --passfile blank data mnt
		fails 'cannot be read' bczfs mount --passfile missing data mnt
		fails 'more than 64 KiB' bczfs mount --passfile /dev/zero data mnt
		fails 'is empty' bczfs key add --passfile key --new-passfile blank data
		fails 'is empty' bczfs mount --encrypt --passfile empty new mnt; [ -z "$(ls -A new)" ]
		fails 'add --encrypt' bczfs mount --passfile key new mnt; [ -z "$(ls -A new)" ]
		diff before <(state data); [ ! -e out ]
		bczfs mount plain mnt; bczfs umount mnt; state plain >before
		fails 'not encrypted' bczfs mount --passfile key plain mnt; fails 'not encrypted' alone bczfs mount --encrypt plain mnt
		diff before <(state plain)`)
	s.mountSealed()
	s.sh(`equal "$(cat mnt/file)" kept`)
}

func TestPassphraseStaysInTheDaemon(t *testing.T) {
	s := newSealedSite(t)
	const check = `
		pid=$(sed -n 's/.*msg=mounted.* pid=//p' log | tail -1)
		family="$pid $(cat /proc/$pid/task/*/children)"; grep -qa bczfs /proc/$pid/cmdline
		for member in $family; do exits 1 grep -aFf key /proc/$member/{cmdline,environ}; done
		equal "$(awk '/core file/ {print ($5 <= 1 && $6 <= 1)}' /proc/$pid/limits) $(cat /proc/$pid/coredump_filter)" '1 00000000'
		equal "$(find /proc/$pid/fd -lname "$PWD/key" -o -lname '/dev/tty' -o -lname '/dev/pts/*')" ''
		bczfs stats --json mnt >stats; bczfs umount mnt; exits 1 grep -raFf key log stats data`
	s.sh(`bczfs mount --encrypt -o passfile=key,log=log data mnt; exits 1 grep -Ff key /proc/mounts` + check)
	s.onTerminal("mount", "-o", "log=log", "data", "mnt").answer(askOld, passphrase).exits(0, "")
	s.sh(check)
}
