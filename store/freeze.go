package store

import (
	"context"
	"errors"
	"syscall"

	"bczfs/store/internal/parity"
	"bczfs/store/internal/room"
)

func (s *Store) readOnly() bool { return s.options.ReadOnly || s.frozen.Load() || s.takenOver.Load() }

func (s *Store) refuseIfReadOnly(context.Context, room.Request) error {
	if s.readOnly() {
		return s.readOnlyRefusal()
	}
	return nil
}

// Command runs a user's command that changes the store. Freeze fails meanwhile, and StopCommands ends its context.
func (s *Store) Command(ctx context.Context, work func(context.Context) error) error {
	return s.commands.run(ctx, func(ctx context.Context) error {
		s.freezeMu.RLock()
		defer s.freezeMu.RUnlock()
		return work(ctx)
	})
}

// StopCommands is for a Freeze that must not go on failing. It does not wait for them.
func (s *Store) StopCommands() { s.commands.stop(errCommandStopped) }

// MayFreeze fails if Freeze would find work in its way, and changes nothing.
func (s *Store) MayFreeze() error {
	s.presyncMu.Lock()
	defer s.presyncMu.Unlock()
	if s.freezeMu.TryLock() {
		s.freezeMu.Unlock()
	} else if s.commands.count() > 0 || !s.IsScrubbing() {
		return errAtWork
	}
	return nil
}

// Freeze stops background work and any scrub, and makes all changes durable. Until Thaw or Close, changes
// are refused with EROFS and DATA stays as it is. It fails with EBUSY beside a command or a restore. If it fails, the store goes on as before.
func (s *Store) Freeze() error {
	if s.options.ReadOnly {
		return nil
	}
	// Syncs must not wait for this, as they do for the lock.
	if !s.frozen.Load() {
		for _, ended := range s.scrubs.stop(errScrubStopped) {
			<-ended
		}
	}
	s.presyncMu.Lock()
	defer s.presyncMu.Unlock()
	if s.frozen.Load() {
		return nil
	}
	if !s.freezeMu.TryLock() {
		return errAtWork
	}
	defer s.freezeMu.Unlock()
	s.stop()
	s.frozen.Store(true)
	err := s.SyncAll()
	s.warn("make parity", s.cover(context.Background(), parity.Recent))
	if r := s.writer(); r != nil {
		s.replicating.stop()
		s.warn("upload the last changes, which now wait until the store is writable again", r.Sync(context.Background()))
	}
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
	// Writers must not wait for a scrub, which may share freezeMu for hours.
	s.presyncMu.Lock()
	defer s.presyncMu.Unlock()
	s.thaw()
}

func (s *Store) thaw() {
	if s.frozen.Swap(false) {
		s.startTasks()
		s.startReplicating()
	}
}

var errAtWork = &Refusal{Errno: syscall.EBUSY, Reason: errors.New(
	"a restore, an import, a clone, a snapshot delete or bczfs optimize is at work; wait for it, or interrupt any but a restore")}
