package quirks

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// AfterExit calls exited, in a goroutine of its own, if the asker's process ends before stop is called. Out of sight, it returns nil.
func (a Asker) AfterExit(exited func()) (stop func()) {
	process, _ := number(thread(a.Pid).whole("status"), "Tgid", 10)
	fd, err := unix.PidfdOpen(int(process), unix.PIDFD_NONBLOCK)
	if err != nil {
		return nil
	}
	file := os.NewFile(uintptr(fd), "pidfd")
	raw, _ := file.SyscallConn() // It fails only for nil.
	go func() {
		hasEnded := func(fd uintptr) bool {
			for {
				if n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0); !errors.Is(err, unix.EINTR) {
					return n > 0
				}
			}
		}
		if raw.Read(hasEnded) == nil {
			exited()
		}
	}()
	return func() { _ = file.Close() }
}
