package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/space"
)

// Errors of a store that has a remote. Each is wrapped by one that also says what to do.
var (
	// ErrUnavailable says that the bucket could not be used. It is never damage.
	ErrUnavailable = blobs.ErrUnavailable
	// ErrHeld and ErrOutOfDate refuse an Open for writing: another DATA is the writer, or has been since this one was.
	ErrHeld      = replica.ErrHeld
	ErrOutOfDate = replica.ErrOutOfDate
	// ErrTakenOver refuses changes once another writer has the store, or the bucket has been emptied or set back.
	ErrTakenOver = replica.ErrTakenOver
	// ErrUnsent is from Close, unless the bucket is known to have everything. DATA is closed, and has what the bucket lacks.
	ErrUnsent = replica.ErrUnsent
	// ErrLost is from SyncRemote and Close, and names the files that need objects which the bucket has lost.
	ErrLost = replica.ErrLost
	// ErrNoRemote is from SyncRemote, Detach and RemoteStatusOf.
	ErrNoRemote = errors.New("the store has no remote")
)

type (
	// RemoteOptions put a store in an S3 bucket. A writable Open attaches a store to an empty prefix, or recovers
	// the bucket's store into an empty DATA. A read-only Open with an empty DATA follows the writer.
	RemoteOptions = replica.Options
	// RemoteStatus describes a store's dealings with its bucket.
	RemoteStatus = replica.Status
)

// What an open store does with its bucket.
const (
	RoleWriter    = replica.RoleWriter
	RoleFollower  = replica.RoleFollower
	RoleTakenOver = replica.RoleTakenOver
	RoleReadOnly  = replica.RoleReadOnly
)

// RemoteStatus does not use the network.
func (s *Store) RemoteStatus() (status RemoteStatus, attached bool) {
	if r := s.remote(); r != nil {
		return r.Status(), true
	}
	return RemoteStatus{}, false
}

// RemoteStatusOf is RemoteStatus for the store at path, which must not be open for writing. It needs no access to the bucket, and changes nothing.
// Its Role is the one that DATA last had. It fails with ErrNoRemote unless path is a DATA that remembers one.
func RemoteStatusOf(path string, unlocker *Unlocker) (RemoteStatus, error) {
	if attached, err := replica.IsAttached(disk.OS(path)); !attached {
		return RemoteStatus{}, cmp.Or(err, ErrNoRemote)
	}
	s, err := openPath(path, Options{ReadOnly: true, Unlocker: unlocker}, openMode{salvage: true})
	if err != nil {
		return RemoteStatus{}, err
	}
	inspector, attached := s.remote().(*replica.Inspector)
	if !attached {
		return RemoteStatus{}, errors.Join(ErrNoRemote, s.Close())
	}
	return inspector.LastStatus(), s.Close()
}

// SyncRemote returns once the bucket has every change so far, or a follower the bucket's newest state. progress may be nil.
func (s *Store) SyncRemote(ctx context.Context, progress Progress) error {
	s.detachMu.RLock()
	defer s.detachMu.RUnlock()
	r, isActive := s.remote().(replica.Active)
	switch {
	case s.remote() == nil:
		return ErrNoRemote
	case !isActive:
		return refusal.ErrReadOnly
	case s.writer() != nil:
		if err := s.SyncAll(); err != nil {
			return err
		}
		s.presync(ctx)
	}
	defer reportUploads(r, progress)()
	err := r.Sync(ctx)
	if errors.Is(err, replica.ErrFull) && !s.readOnly() {
		// Files that have just been deleted may be all the room that is needed.
		s.warn("free space", errors.Join(s.orphans.Reap(ctx), s.collector.FreeDead()))
		err = r.Sync(ctx)
	}
	return replica.MarkOutage(err)
}

const progressInterval = 200 * time.Millisecond

// reportUploads tells progress how much of what is unsent now has gone, until stop is called.
func reportUploads(r replica.Replica, progress Progress) (stop func()) {
	if progress == nil {
		return func() {}
	}
	first := r.Status()
	report := func() { progress(min(r.Status().SentBytes-first.SentBytes, first.UnsentBytes), first.UnsentBytes) }
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-done:
				report()
				return
			case <-time.After(progressInterval):
				report()
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

// Detach brings all data into DATA, and makes the store a local one. The bucket keeps the state
// of that moment, for anyone to recover or delete. If it fails, the store stays attached. progress may be nil.
func (s *Store) Detach(ctx context.Context, progress Progress) error {
	s.detachMu.Lock()
	defer s.detachMu.Unlock()
	s.freezeMu.RLock()
	defer s.freezeMu.RUnlock()
	r := s.writer()
	switch {
	case s.remote() == nil:
		return ErrNoRemote
	case r == nil || s.frozen.Load():
		return &Refusal{Errno: syscall.EROFS, Reason: errors.New("only the writer can detach; mount it writable")}
	}
	if err := r.BringHome(ctx, s.space.Room(space.Writer), progress); err != nil {
		return err
	}
	s.replicating.stop()
	err := s.SyncAll()
	if err == nil {
		err = replica.MarkOutage(r.Detach(ctx))
	}
	if err != nil {
		r.ResumeEvicting()
		s.startReplicating()
		return err
	}
	s.replica.Store(nil)
	if s.takenOver.Swap(false) {
		s.SetOptimiser(s.options.Workers, s.options.Paused)
	}
	s.warn("forget the bucket", r.Leave())
	return nil
}
