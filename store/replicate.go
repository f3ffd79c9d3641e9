package store

import (
	"context"
	"errors"
	"sync"
	"syscall"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/room"
	"bczfs/store/internal/space"
)

// maxTransferBytes keeps a fast link busy. It is taken from the optimiser's memory, of which it may have a third.
const maxTransferBytes = 128 << 20

func (s *Store) replicaConfig(mode openMode) replica.Config {
	return replica.Config{
		Options: s.options.Remote, ReadOnly: s.options.ReadOnly, Inspect: mode.salvage, MemoryBytes: min(s.memory.Optimiser/3, maxTransferBytes),
		Log: s.options.Log, Dial: mode.dial, Keys: func() *keyring.Keeper { return s.keys }, MustBeEncrypted: s.options.Unlocker.insists(),
	}
}

// newReplica returns nil for a store without a remote.
func (s *Store) newReplica(mode openMode) (replica.Replica, error) {
	if isSomethingElse(s.dir) {
		return nil, nil
	}
	config := s.replicaConfig(mode)
	r, err := replica.New(s.dir, config)
	if r == nil {
		return nil, err
	}
	s.replica.Store(&r)
	s.memory.Optimiser -= config.MemoryBytes
	if _, follows := r.(*replica.Follower); follows && !mode.exclusive {
		return nil, ErrInUse
	}
	return r, nil
}

// prepareReplica comes before the index is opened, since it may have to download that.
func (s *Store) prepareReplica(ctx context.Context, r replica.Replica) error {
	options := index.Options{Key: s.keys.Key(), MappedBytes: s.memory.Mapped, StepBytes: s.memory.Backlog, Log: s.options.Log}
	err := r.Prepare(ctx, options, func() error {
		if err := s.saveKeys(); err != nil {
			return err
		}
		return errors.Join(disk.WriteFile(s.dir, formatName, s.newLabel()), syncParent(s.dir))
	})
	if blank, _ := replica.IsBlank(s.dir); !blank || !errors.Is(err, replica.ErrEncrypted) {
		return err
	}
	rings, err := r.FetchKeys(ctx, false)
	if err == nil {
		s.keys, err = s.options.Unlocker.open(s.dir, rings, nil)
	}
	if err != nil {
		return err
	}
	return s.prepareReplica(ctx, r)
}

// isSomethingElse finds the directories that ensureStore is sure to refuse.
func isSomethingElse(dir disk.Dir) bool {
	if found, err := readLabel(dir); found.version > 0 || err != nil {
		return found.version > formatVersion
	}
	_, unfinishedErr := dir.Stat(newFormatName)
	blank, err := replica.IsBlank(dir)
	return disk.IsMissing(unfinishedErr) && !blank && err == nil
}

func (s *Store) replicaParts() replica.Parts {
	return replica.Parts{
		Index: s.index, Catalog: s.catalog, Segments: s.segments, Blobs: s.blobs, SegmentBytes: s.space.SegmentBytes, BacklogBytes: s.memory.Backlog,
		Commit: s.commit, Buffered: s.buffers.Memory, Frozen: s.frozen.Load, DiskShort: s.space.Short, Shortfall: s.space.Shortfall,
		Watch: s.watchSwitch, NoteLost: s.mender.NoteLostAway,
		Settle: func() error { return errors.Join(s.SyncAll(), s.collector.FreeDead()) },
		Lost: func() {
			s.takenOver.Store(true)
			s.optimiser.Configure(0, true)
		},
	}
}

// routine is a goroutine that can be stopped and started again.
type routine struct {
	mu      sync.Mutex
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func (r *routine) start(run func(context.Context)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	r.cancel = cancel
	r.running.Go(func() { run(ctx) })
}

func (r *routine) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cancel != nil {
		r.cancel()
	}
	r.running.Wait()
}

func (s *Store) startReplicating() {
	if r, isActive := s.remote().(replica.Active); isActive {
		s.replicating.start(r.Run)
	}
}

// remote returns nil for a store that has no bucket.
func (s *Store) remote() replica.Replica {
	if r := s.replica.Load(); r != nil {
		return *r
	}
	return nil
}

// writer returns nil unless the store publishes to a bucket.
func (s *Store) writer() *replica.Writer {
	w, _ := s.remote().(*replica.Writer)
	return w
}

func (s *Store) outlet() space.Outlet {
	if r := s.writer(); r != nil {
		return r
	}
	return nil
}

// StopFetching fails all reads that wait for the bucket, now and later. It is for a caller that is about to Close.
func (s *Store) StopFetching() {
	if r := s.remote(); r != nil {
		r.StopFetching()
	}
}

// awaitUploads holds a writer up until its bytes fit in the local space.
func (s *Store) awaitUploads(ctx context.Context, request room.Request) error {
	r := s.writer()
	if r == nil || request.Data == 0 {
		return nil
	}
	await := r.AwaitRoom
	if request.Kind == room.Accepted {
		await = r.AwaitUploads
	}
	switch err := await(ctx, request.Data); {
	case errors.Is(err, ErrTakenOver):
		return s.readOnlyRefusal()
	case errors.Is(err, syscall.ENOSPC):
		return &Refusal{Errno: syscall.ENOSPC, Reason: err}
	default:
		return err
	}
}

// readOnlyRefusal says why, if that is not what the user asked for.
func (s *Store) readOnlyRefusal() error {
	if r := s.writer(); r != nil && s.takenOver.Load() {
		return &Refusal{Errno: syscall.EROFS, Reason: r.Lost()}
	}
	return refusal.ErrReadOnly
}
