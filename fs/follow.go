package fs

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel does not tell a FUSE daemon of a remount. Remount does, and waits for it.
// A bare mount(2) is found in the mount table, or by the first change that reaches a frozen store.
// mount(8) makes such a call for the type fuseblk, which has no helper. There the remount's own sync arrives first, and waits.
// The daemon cannot refuse a bare remount, so it stops the commands that are in the way.

const (
	// remountPatience bounds the wait for those, which may themselves be waiting for the remount to end.
	remountPatience = 30 * time.Second
	freezeInterval  = 10 * time.Millisecond
)

// hear is how Remount tells of new flags.
func (s *Server) hear(flags uintptr) error {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	return s.adopt(flags)
}

// adopt brings the store in line with the mount's flags. The caller holds flagsMu.
func (s *Server) adopt(flags uintptr) error {
	s.adapter.Flags.Store(flags)
	if flags&unix.MS_RDONLY != 0 {
		return s.store.Freeze()
	}
	s.store.Thaw()
	return nil
}

// thaw is for a change that a frozen store has refused. The kernel sends one only while
// the mount is writable, so the store has yet to hear of a remount.
func (s *Server) thaw() {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	s.store.Thaw()
}

// freezeForRemount has DATA still before a remount returns. Once that has, the mount's flags say whether it stays so.
func (s *Server) freezeForRemount(await func()) {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	// The kernel heeds no failure. follow tries again, and reports it.
	err := s.store.Freeze()
	for start := time.Now(); errors.Is(err, unix.EBUSY) && time.Since(start) < remountPatience; err = s.store.Freeze() {
		s.makeWay()
	}
	if err == nil {
		s.adapter.Flags.Or(unix.MS_RDONLY)
	}
	s.remounts++
	go func() {
		await()
		s.flagsMu.Lock()
		s.remounts--
		s.flagsMu.Unlock()
		s.follow()
	}()
}

// makeWay goes between attempts to freeze. A restore cannot be stopped, and has to end.
func (s *Server) makeWay() {
	s.store.StopCommands()
	time.Sleep(freezeInterval)
}

// follow returns once the store is in line with the mount table.
func (s *Server) follow() {
	err := s.readFlags()
	for ; errors.Is(err, unix.EBUSY); err = s.readFlags() {
		s.makeWay()
	}
	s.warn("follow a remount", err)
}

func (s *Server) setFollowing(isFollowing bool) {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	s.isFollowing = isFollowing
}

// followRemounts watches the mount table until stop.
func (s *Server) followRemounts() (stop func(), err error) {
	table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the mount table: %w; mount /proc", err)
	}
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return nil, errors.Join(err, unix.Close(table))
	}
	s.setFollowing(true)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			s.follow()
			events := []unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}, {Fd: int32(pipe[0]), Events: unix.POLLIN}}
			if _, err := unix.Poll(events, -1); events[1].Revents != 0 || err != nil && !errors.Is(err, unix.EINTR) {
				return
			}
		}
	}()
	return func() {
		s.setFollowing(false)
		_ = unix.Close(pipe[1]) // None of the three holds data.
		<-done
		_, _ = unix.Close(pipe[0]), unix.Close(table)
	}, nil
}

func (s *Server) readFlags() error {
	s.flagsMu.Lock()
	defer s.flagsMu.Unlock()
	if s.remounts > 0 || !s.isFollowing {
		return nil
	}
	mounts, err := s.ownMounts()
	if len(mounts) == 0 {
		return err
	}
	flags := flagsOf(mounts[0])
	if flags == s.adapter.Flags.Load() {
		return nil
	}
	if s.readOnly && flags&unix.MS_RDONLY == 0 {
		s.log.Warn("the store was opened read-only and stays so; to write, unmount it and mount it without ro")
	}
	if err = s.adopt(flags); errors.Is(err, unix.EBUSY) {
		// The next call must try again.
		s.adapter.Flags.And(^uintptr(unix.MS_RDONLY))
	}
	return err
}
