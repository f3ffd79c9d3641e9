package store

import (
	"context"
	"errors"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/space"
)

const (
	// maxBacklog is how many changed records may wait in memory before their writer helps to store them.
	maxBacklog        = 1 << 17
	maxStarvedRecords = 256
	// recordBytes is a generous guess at a changed record's cost in journal and tree.
	recordBytes = 256
	// nodeBytes is what a new name or attribute is admitted as.
	nodeBytes = 4 * recordBytes
)

// Sync makes a file's data, and every change to names and attributes so far, durable.
func (s *Store) Sync(ino uint64) error {
	if err := s.buffers.Flush(ino); err != nil {
		return err
	}
	return s.commit()
}

// SyncAll makes every change so far durable.
func (s *Store) SyncAll() error {
	// Deletions are committed even if data cannot be stored: they are what makes room.
	return errors.Join(s.buffers.FlushAll(), s.commit())
}

func (s *Store) commit() error {
	err := s.index.Commit()
	if disk.IsFull(err) && s.space.SpendReserve() {
		err = s.index.Commit()
	}
	return err
}

// commitSoundly is the commit that space may be freed on: a damaged index may call live data dead.
func (s *Store) commitSoundly() error {
	if err := s.index.Sound(); err != nil {
		return err
	}
	return s.commit()
}

// checkpoint leaves the last free bytes to the journal. Changes then wait in memory.
func (s *Store) checkpoint() error {
	if s.space.Room(space.Checkpoint) < 0 {
		return nil
	}
	return s.index.Checkpoint()
}

func (s *Store) afterUpdate() {
	s.tasks.commit.wake()
	if s.index.Backlog() > maxBacklog {
		s.warn("commit", errors.Join(s.commit(), s.checkpoint()))
	}
}

func (s *Store) promisedBytes() int64 {
	return s.buffers.Memory() + int64(s.index.Backlog())*recordBytes
}

// admit refuses to take on more bytes than the disk has room for.
func (s *Store) admit(bytes int64) error {
	if s.readOnly() {
		return errReadOnly
	}
	if s.space.Admit(bytes) {
		return nil
	}
	s.rescue()
	if s.space.Admit(bytes) {
		return nil
	}
	return errNoSpace
}

// starved reports whether the disk is so full that deletions must free their space
// as they go: a whole second of them would not fit in the reserve.
func (s *Store) starved() bool {
	return s.index.Uncommitted() > maxStarvedRecords && s.space.Room(space.Checkpoint) < 0
}

// rescue does at once what would soon free space anyway, so that a write straight after rm succeeds.
func (s *Store) rescue() {
	s.rescueMu.Lock()
	defer s.rescueMu.Unlock()
	ctx := context.Background()
	err := errors.Join(s.reap(ctx), s.SyncAll(), s.checkpoint(), s.collector.Run(ctx, collector.DeleteOnly))
	if time.Since(s.lastFullWarning) > time.Minute {
		s.lastFullWarning = time.Now()
		s.options.Log.Warn("the disk that holds DATA is nearly full", "error", err)
	}
}

// collect frees dead space in the segments and then in the index.
func (s *Store) collect(ctx context.Context, segmentEffort collector.Effort, indexEffort index.Effort) error {
	err := errors.Join(s.index.Sound(), s.collector.Run(ctx, segmentEffort), s.commit())
	if ctx.Err() != nil || s.space.Room(space.Checkpoint) < 0 {
		return err
	}
	return errors.Join(err, s.index.Tidy(indexEffort, s.space.Room(space.Collector)), s.space.KeepReserve())
}

// Space describes the disk that holds DATA, as far as this store may use it.
type Space struct {
	// UsedBytes is taken by any file on the disk. What is neither used nor free is set aside, by the disk or the store.
	CapacityBytes, FreeBytes, UsedBytes int64
	// Inodes counts the files, directories and other inodes in the store.
	Inodes int64
}

// Space reports how much more can be stored, counted before compression saves anything.
func (s *Store) Space() (Space, error) {
	backing, err := s.dir.Space()
	if err != nil {
		return Space{}, err
	}
	report := Space{CapacityBytes: backing.Capacity, UsedBytes: backing.Used, FreeBytes: min(max(s.space.Room(space.Writer), 0), backing.Free)}
	err = s.catalog.View(func(tx *catalog.Tx) error {
		report.Inodes = tx.Counters().Inodes
		return nil
	})
	return report, err
}

// Optimize does now, on all cores, what the background would do for the inode
// and all under it, frees dead space, and returns once the result is durable.
func (s *Store) Optimize(ctx context.Context, ino uint64) error {
	s.freezeMu.RLock()
	defer s.freezeMu.RUnlock()
	if s.readOnly() {
		return errReadOnly
	}
	if err := errors.Join(s.index.Sound(), s.reap(ctx), s.buffers.FlushAll()); err != nil {
		return err
	}
	err := s.optimiser.Now(ctx, ino)
	if ctx.Err() != nil {
		return err
	}
	return errors.Join(err, s.collect(ctx, collector.Thorough, index.Thorough))
}

// SetOptimiser pauses or resumes the background optimiser and sets its workers, 0 for the default, until Close.
func (s *Store) SetOptimiser(workers int, paused bool) {
	s.optimiser.Configure(workers, paused)
	s.tasks.optimise.wake()
}
