package store

import (
	"errors"
	"syscall"
)

func (s *Store) readOnly() bool { return s.options.ReadOnly || s.frozen.Load() }

// Freeze stops background work and makes all changes durable. Until Thaw or Close, changes
// are refused with EROFS and DATA stays as it is. If it fails, the store goes on as before.
func (s *Store) Freeze() error {
	if !s.freezeMu.TryLock() {
		return errOptimising
	}
	defer s.freezeMu.Unlock()
	if s.readOnly() {
		return nil
	}
	s.stop()
	s.frozen.Store(true)
	err := s.SyncAll()
	if err != nil {
		s.thaw()
	}
	return err
}

// Thaw undoes Freeze. A store that was opened read-only stays so.
func (s *Store) Thaw() {
	if !s.frozen.Load() {
		return
	}
	s.freezeMu.Lock()
	defer s.freezeMu.Unlock()
	s.thaw()
}

func (s *Store) thaw() {
	if s.frozen.Swap(false) {
		s.startTasks()
	}
}

var errOptimising = &Refusal{Errno: syscall.EBUSY, Reason: errors.New("a snapshot delete or bczfs optimize is at work; wait for it, or interrupt it")}
