package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// terminal is a pseudo-terminal with one command on it.
type terminal struct {
	site     *site
	command  *exec.Cmd
	keyboard *os.File
	// line stays open, so that its settings outlast the command.
	line   *os.File
	before unix.Termios
	// screen has all that was shown, of which the first seen bytes have been expected.
	screen string
	seen   int
}

// onTerminal starts bczfs.
func (s *site) onTerminal(args ...string) *terminal {
	s.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	s.must(err)
	t := &terminal{site: s, keyboard: os.NewFile(uintptr(fd), "ptmx"), command: exec.CommandContext(s.Context(), "bczfs", args...)}
	s.must(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	s.must(err)
	t.line, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	s.must(err)
	s.Cleanup(func() { _, _ = t.keyboard.Close(), t.line.Close() })
	t.before = t.settings()
	t.command.Dir, t.command.Stdin, t.command.Stdout, t.command.Stderr = s.dir, t.line, t.line, t.line
	t.command.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	s.must(t.command.Start())
	return t
}

func (t *terminal) settings() unix.Termios {
	settings, err := unix.IoctlGetTermios(int(t.line.Fd()), unix.TCGETS)
	t.site.must(err)
	return *settings
}

// expect waits until some text shows, and returns what came before it.
func (t *terminal) expect(text string) string {
	t.site.Helper()
	t.site.must(t.keyboard.SetReadDeadline(time.Now().Add(time.Minute)))
	for buffer := make([]byte, 4096); ; {
		if before, _, found := strings.Cut(t.screen[t.seen:], text); found {
			t.seen += len(before) + len(text)
			return before
		}
		n, err := t.keyboard.Read(buffer)
		if t.screen += string(buffer[:n]); err != nil {
			t.site.Fatalf("%q does not show: %v\n%s", text, err, t.screen)
		}
	}
}

// press waits for a prompt first.
func (t *terminal) press(prompt, keys string) *terminal {
	t.site.Helper()
	t.expect(prompt)
	_, err := t.keyboard.WriteString(keys)
	t.site.must(err)
	return t
}

func (t *terminal) answer(prompt, text string) *terminal {
	t.site.Helper()
	return t.press(prompt, text+"\r")
}

// exits wants an exit code, some words since the last prompt, and the terminal as it was found. It returns all that was shown.
func (t *terminal) exits(code int, words string) string {
	t.site.Helper()
	defer time.AfterFunc(time.Minute, func() { _ = t.command.Process.Kill() }).Stop()
	_ = t.command.Wait() // The code is looked at below.
	const end = "<end>"
	_, err := t.line.WriteString(end)
	t.site.must(err)
	if last := t.expect(end); t.command.ProcessState.ExitCode() != code || !strings.Contains(last, words) {
		t.site.Fatalf("%s: %v, want the code %d and %q:\n%s", t.command, t.command.ProcessState, code, words, t.screen)
	}
	if after := t.settings(); after != t.before {
		t.site.Fatalf("%s has changed the terminal from %+v to %+v", t.command, t.before, after)
	}
	return t.screen
}
