package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Daemon is "bczfs mount -f".
type Daemon struct {
	Data, Point string
	process     *os.Process
	mounted     chan struct{}
	exited      chan struct{}
	exitErr     error

	mu  sync.Mutex
	log strings.Builder
}

// Mount returns once the mount is usable.
func Mount(data, point string, flags ...string) (*Daemon, error) {
	return MountWith("bczfs", data, point, flags...)
}

// MountWith is Mount by another build.
func MountWith(program, data, point string, flags ...string) (*Daemon, error) {
	d := &Daemon{Data: data, Point: point, mounted: make(chan struct{}, 1), exited: make(chan struct{})}
	command := exec.Command(program, append([]string{"mount", "-f", data, point}, flags...)...)
	command.Stderr = logWriter{d}
	// The kernel schedules a session as a group, and a detached daemon has its own.
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := command.Start(); err != nil {
		return nil, err
	}
	d.process = command.Process
	go func() {
		d.exitErr = command.Wait()
		close(d.exited)
	}()
	select {
	case <-d.mounted:
		return d, nil
	case <-d.exited:
	case <-time.After(time.Minute):
		d.Kill()
	}
	return nil, fmt.Errorf("mount: %w\n%s", d.exitErr, d.Log())
}

type logWriter struct{ *Daemon }

func (w logWriter) Write(text []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if strings.Contains(string(text), "msg=mounted") {
		w.mounted <- struct{}{}
	}
	return w.log.Write(text)
}

// Log returns what the daemon has printed.
func (d *Daemon) Log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.String()
}

// Unmount runs bczfs umount, and fails unless the daemon ends well.
func (d *Daemon) Unmount() error {
	if _, err := Shell("", 5*time.Minute, `bczfs umount "$1"`, d.Point); err != nil {
		return err
	}
	return d.Wait()
}

// Signal sends the daemon a signal.
func (d *Daemon) Signal(signal syscall.Signal) error { return d.process.Signal(signal) }

// Wait fails unless the daemon soon ends well.
func (d *Daemon) Wait() error {
	select {
	case <-d.exited:
	case <-time.After(time.Minute):
		return errors.New("the daemon does not end")
	}
	if d.exitErr != nil {
		return fmt.Errorf("daemon: %w\n%s", d.exitErr, d.Log())
	}
	return nil
}

// Running reports whether the daemon has yet to end.
func (d *Daemon) Running() bool {
	select {
	case <-d.exited:
		return false
	default:
		return true
	}
}

// Kill is kill -9. It leaves a dead mount behind.
func (d *Daemon) Kill() {
	_ = d.process.Kill() // It may have ended already.
	<-d.exited
}

// Proc returns a number from the daemon's /proc file, such as RssAnon from status.
func (d *Daemon) Proc(file, field string) (int64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", d.process.Pid, file))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut("\n"+string(text), "\n"+field+":")
	number, _, _ := strings.Cut(strings.TrimSpace(rest), "\n")
	return strconv.ParseInt(strings.TrimSuffix(number, " kB"), 10, 64)
}

// CPUTime returns the processor time that the daemon has used, in steps of 10 ms.
func (d *Daemon) CPUTime() (time.Duration, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", d.process.Pid))
	if err != nil {
		return 0, err
	}
	var user, system int64
	fields := strings.Fields(string(text))
	_, err = fmt.Sscan(fields[13]+" "+fields[14], &user, &system)
	return time.Duration(user+system) * 10 * time.Millisecond, err
}
