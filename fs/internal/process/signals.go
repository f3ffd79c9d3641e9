package process

import (
	"strconv"

	"golang.org/x/sys/unix"
)

// stopSignals ask a program to end. Any other that will end it shows as SIGKILL.
const stopSignals = 1<<(unix.SIGINT-1) | 1<<(unix.SIGQUIT-1) | 1<<(unix.SIGKILL-1) | 1<<(unix.SIGTERM-1)

// ToldToStop reports whether the thread has such a signal to take once its system call returns. Out of sight, it is false.
func (t Thread) ToldToStop() bool { return toldToStop(t.Status()) }

func toldToStop(status string) bool {
	mask := func(name string) uint64 {
		digits, _ := Field(status, name)
		mask, _ := strconv.ParseUint(digits, 16, 64)
		return mask
	}
	return (mask("SigPnd")|mask("ShdPnd"))&^mask("SigBlk")&stopSignals != 0
}
