package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"syscall"

	"bczfs/bicrit"
	"bczfs/store/internal/blobs"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/health"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
)

// Open opens the store in the directory path. Unless it is read-only, a missing or empty directory becomes a new store.
// It stops waiting for a bucket when ctx ends. The store outlives ctx.
func Open(ctx context.Context, path string, options Options) (*Store, error) {
	if !options.ReadOnly || options.Remote.URL != "" {
		if err := makeData(path); err != nil {
			return nil, err
		}
	}
	s, err := openPath(path, options, openMode{create: !options.ReadOnly, ctx: ctx})
	if err != nil {
		return nil, err
	}
	s.noteDamageAtOpen()
	if !options.ReadOnly {
		s.snapshots.ResumeRestore(ctx)
		s.startTasks()
	} else if source := s.snapshots.Restoring(); source != nil {
		s.options.Log.Warn("a restore is unfinished, so its path is partly restored; a writable mount finishes it", "path", source.Restoring.Path, "snapshot", source.Name)
	}
	s.startReplicating()
	return s, nil
}

type openMode struct {
	create, salvage bool
	// indexOnly stops short of the catalog, whose records may be what needs repair.
	indexOnly bool
	// encrypting opens a store that Encrypt has not finished.
	encrypting bool
	// exclusive is how DATA is locked.
	exclusive bool
	// ctx and dial may be nil.
	ctx  context.Context
	dial bucket.Dial
}

func openPath(path string, options Options, mode openMode) (*Store, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	s, err := open(disk.OS(absolute), options, mode)
	if errors.Is(err, index.ErrDamaged) && !mode.salvage && !errors.Is(err, errUseBucket) {
		err = fmt.Errorf("%w; run bczfs fsck --repair on it", err)
	}
	if err != nil {
		return nil, fmt.Errorf("open %q: %w", path, err)
	}
	return s, nil
}

// open returns a store whose background tasks do not run yet.
func open(dir disk.Dir, options Options, mode openMode) (_ *Store, err error) {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	if options.Model == nil {
		options.Model = func(bool) bicrit.Model { return bicrit.DefaultModel() }
	}
	s := &Store{options: options, dir: dir, tasks: newTasks(), stop: func() {}}
	if s.memory, err = options.memoryPlan(); err == nil {
		err = cmp.Or(checkParityPercent(options.ParityPercent), options.Remote.Check())
	}
	if err != nil {
		return nil, err
	}
	mode.ctx = cmp.Or(mode.ctx, context.Background())
	if err := s.lockData(&mode); err != nil {
		return nil, err
	}
	defer func() { s.keys.Forget() }()
	if err := s.assemble(mode); err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}

// lockData takes the lock that suits what is known of DATA, unless the store has that already.
func (s *Store) lockData(mode *openMode) error {
	exclusive := !s.options.ReadOnly || !mode.salvage && replica.WouldFollow(s.dir, s.options.Remote.URL, s.keys.Key())
	if s.lock != nil && exclusive == mode.exclusive {
		return nil
	} else if s.lock != nil {
		_ = s.lock.Close() // It has only been read.
		s.lock = io.NopCloser(nil)
	}
	lock, err := s.dir.Lock(!exclusive)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrInUse
	} else if err == nil {
		s.lock, mode.exclusive = lock, exclusive
	}
	return err
}

func (s *Store) assemble(mode openMode) (err error) {
	log := s.options.Log
	if _, err := s.dir.Stat(encryptingName); err == nil && !mode.encrypting {
		return errStillEncrypting
	}
	if err := s.unlock(mode); err != nil {
		return err
	}
	if err := s.lockData(&mode); err != nil {
		return err
	}
	r, err := s.newReplica(mode)
	if err == nil && r != nil {
		err = replica.MarkOutage(s.prepareReplica(mode.ctx, r))
	}
	if err != nil {
		return err
	}
	version, err := s.ensureStore(mode.create)
	if err != nil {
		return err
	}
	if mode.salvage && s.keys == nil && !index.Fits(s.dir, nil) {
		return fmt.Errorf("it is encrypted, but %w", keyring.ErrLost)
	}
	if s.space, err = space.NewGauge(s.dir); err != nil {
		return err
	}
	if s.segments, err = segments.Open(s.dir, s.space.SegmentBytes); err != nil {
		return err
	}
	if s.parity, err = parity.Open(s.dir); err != nil {
		return err
	}
	s.mender = &health.Mender{Segments: s.segments, MayWrite: func() bool { return !s.readOnly() }, Task: pace.NewTask(), Log: log}
	s.blobs, s.pacer, s.label = blobs.New(s.segments, s.keys.Key(), s.parity, s.mender.Note), pace.New(s.memory.Backlog), &label{dir: s.dir, isEncrypted: s.keys != nil}
	s.label.version.Store(int64(version))
	options := index.Options{
		Key: s.keys.Key(), ReadOnly: !mode.exclusive, Salvage: mode.salvage, MappedBytes: s.memory.Mapped, StepBytes: s.memory.Backlog,
		BeforeCommit: s.label.upgrade, MayPack: s.label.allowsPacking, SyncData: s.segments.Sync, NeedsTidy: s.pacer.Commit.Wake, Log: log,
	}
	if r != nil {
		// A repair that went on without some commits would publish the loss over a sound index.
		options.Salvage = mode.salvage && s.options.ReadOnly
	}
	if s.index, err = index.Open(s.dir, options); r != nil && errors.Is(err, index.ErrDamaged) {
		return fmt.Errorf("%w; %w", err, errUseBucket)
	} else if err == nil && !s.options.ReadOnly {
		err = replica.ExpectAllHere(s.dir, s.index)
	}
	if err != nil || mode.indexOnly && r == nil {
		return err
	}
	if err := s.openCatalog(mode.salvage); err != nil {
		return err
	}
	if r != nil {
		if err := r.Start(mode.ctx, s.replicaParts()); err != nil {
			return replica.MarkOutage(err)
		}
	} else if !s.options.ReadOnly {
		s.warn("forget a bucket that DATA has left", replica.Forget(s.dir, s.catalog))
	}
	if !s.options.ReadOnly && !mode.salvage {
		s.warn("hold the space that is reserved", errors.Join(s.segments.TakeUpSpares(), s.room.Reservations.Settle()))
		if err := errors.Join(s.rememberParity(), s.guard.StartOwing()); err != nil {
			return err
		}
	}
	return s.skipUsedSegments()
}

func (s *Store) skipUsedSegments() error {
	return s.catalog.View(func(tx *catalog.Tx) error {
		s.segments.SkipUsed(func(first record.SegmentID) record.SegmentID {
			return max(tx.Segments().Last(first), s.parity.LastSegment())
		})
		return nil
	})
}

func (s *Store) openCatalog(salvage bool) (err error) {
	s.catalog, err = catalog.Open(s.index, s.pacer.Background, func(damage error) error {
		if !salvage {
			return damage
		}
		s.skipped = append(s.skipped, damage)
		return nil
	})
	if err == nil {
		s.connect()
	}
	return err
}

var errUseBucket = errors.New("the bucket has an index of its own: mount it with an empty DATA, and copy what was not uploaded out of this one with bczfs export")
