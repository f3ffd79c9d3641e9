// Package store keeps a tree of compressed files in a directory, DATA.
//
// It has the operations of a POSIX filesystem, addressed by inode number, and
// leaves permission checks to its caller. These invariants give the order of its writes:
//
//   - A commit names only bytes that are already durable in a segment.
//   - Bytes leave a segment only after a durable commit has stopped naming them.
//   - A file's writes reach the index in order, and before the file takes a new name.
package store

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"bczfs/bicrit"
	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/health"
	"bczfs/store/internal/heat"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/memory"
	"bczfs/store/internal/optimiser"
	"bczfs/store/internal/orphans"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/room"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/snapshots"
	"bczfs/store/internal/space"
	"bczfs/store/internal/watch"
	"bczfs/store/internal/writeback"
)

const (
	// Root is the root directory's inode number.
	Root uint64 = record.RootIno
	// DefaultCacheBytes is the size of the cache of decoded extents unless Options name another or memory is short.
	DefaultCacheBytes = 256 << 20

	settleTime = 2 * time.Second
)

// Options configure Open. The zero value is a writable store with the defaults.
type Options struct {
	// ReadOnly changes nothing in DATA, unless that is the cache of a store in a bucket.
	ReadOnly   bool
	CacheBytes int64
	// MemoryBytes is the ceiling that the store plans for, the cache and a FUSE server included. By default it is a
	// quarter of the machine's memory or half of the cgroup's. Go's memory limit keeps garbage within it too.
	MemoryBytes int64
	// Workers limits the background optimiser. It never takes more than half the cores.
	Workers int
	// Paused starts with the background optimiser paused.
	Paused bool
	// WriteBack says that the caller holds written data for a while, and believes only its own sizes and times of files.
	// Write then leaves times to SetAttr. Restores and snapshots' files are refused, since such a caller would get their sizes wrong.
	// In a mount that caller is the kernel: small writes are faster, but a crash can lose any part of what was not closed or synced.
	WriteBack bool
	// MayDelete, unless nil, is given DATA and says why a snapshot must stay: it is mounted.
	MayDelete func(data *os.File, snapshot string) error
	// ParityPercent sets the size of the parity, which the store then remembers. 0 leaves it as it is.
	ParityPercent int
	// Model returns the decode time model. absolute says that the bound in question is in real time.
	Model  func(absolute bool) bicrit.Model
	Log    *slog.Logger
	Remote RemoteOptions
	// Unlocker is needed only for an encrypted store.
	Unlocker *Unlocker
}

// Resolve fills in CacheBytes and MemoryBytes as Open does, or says what is wrong with the options.
func (o Options) Resolve() (Options, error) {
	plan, err := o.memoryPlan()
	o.CacheBytes, o.MemoryBytes = plan.Cache, plan.Ceiling
	return o, cmp.Or(err, checkParityPercent(o.ParityPercent), o.Remote.Check())
}

func (o Options) memoryPlan() (memory.Plan, error) {
	return memory.Divide(o.MemoryBytes, max(o.CacheBytes, 0), DefaultCacheBytes)
}

// Store is an open store. Its methods are safe for concurrent use, until Close.
type Store struct {
	options Options
	memory  memory.Plan
	dir     disk.Dir
	label   *label
	lock    io.Closer
	// keys is nil unless the store is encrypted.
	keys *keyring.Keeper

	index     *index.DB
	catalog   *catalog.Catalog
	segments  *segments.Set
	blobs     *blobs.Set
	space     *space.Gauge
	pacer     *pace.Pacer
	room      *room.Keeper
	encoder   *writeback.Encoder
	buffers   *writeback.Buffers
	writes    *datapath.Writer
	reads     *datapath.Reader
	collector *collector.Collector
	optimiser *optimiser.Optimiser
	orphans   *orphans.Reaper
	snapshots *snapshots.Keeper
	parity    *parity.Files
	guard     *parity.Guard
	mender    *health.Mender
	health    *health.Keeper
	scrubs    jobs
	commands  jobs
	copies    copies
	// checked is nil but in fsck.
	checked *health.Checked
	// replica is nil unless the store has a remote.
	replica     atomic.Pointer[replica.Replica]
	replicating routine
	takenOver   atomic.Bool
	// detachMu is held by Detach, and shared by SyncRemote.
	detachMu sync.RWMutex
	// skipped holds the damage that a salvage has opened the catalog in spite of.
	skipped []error

	watcher watch.Relay
	tasks   tasks

	// freezeMu is held by Freeze, and shared by all long work that changes DATA. It is only ever tried for, so shares may nest.
	freezeMu sync.RWMutex
	frozen   atomic.Bool
	// presyncMu makes Freeze and other syncs wait for a presync, which is short. It also keeps Freeze and Thaw apart.
	presyncMu sync.Mutex
	// stop ends the tasks and waits for them.
	stop func()
	// background counts the goroutines of presync.
	background sync.WaitGroup
}

// connect builds all that stands on the catalog and the segments, from the bottom up.
func (s *Store) connect() {
	log, commits := s.options.Log, space.Committer{Index: s.index, Gauge: s.space}
	reservations := &space.Reservations{Committer: commits, Catalog: s.catalog, Segments: s.segments}
	reader := extents.NewSharedReader(s.blobs, s.memory.Cache, s.memory.Readers)
	s.collector = &collector.Collector{
		Catalog: s.catalog, Segments: s.segments, Blobs: s.blobs, Space: s.space, Reader: reader,
		Commit: commits.CommitSoundly, Freed: s.index.SecureAgain, Measured: s.index.Fit, SyncParity: s.parity.Sync, Log: log,
	}
	s.pacer.Index, s.pacer.Catalog, s.pacer.Commits, s.pacer.Collector = s.index, s.catalog, commits, s.collector
	s.encoder = &writeback.Encoder{
		Catalog: s.catalog, Segments: s.segments, Blobs: s.blobs, Gauge: s.space, Reservations: reservations, Collector: s.collector, Pacer: s.pacer, Log: log,
	}
	s.buffers = writeback.New(s.memory.Buffers, s.encoder.Encode)
	s.room = &room.Keeper{
		// The store may become read-only while a writer waits.
		Rules:     []room.Rule{s.refuseIfReadOnly, s.awaitUploads, s.refuseIfReadOnly},
		Committer: commits, Catalog: s.catalog, Reservations: reservations, Buffers: s.buffers, Collector: s.collector, Pacer: s.pacer, Log: log,
	}
	s.room.Rules = append(s.room.Rules, s.room.RefuseIfTooLarge)
	s.space.Debts, s.space.Outlet = s.room.Debts, s.outlet
	s.writes = &datapath.Writer{Catalog: s.catalog, Room: s.room, Pacer: s.pacer, Buffers: s.buffers, LeavesTimes: s.options.WriteBack, Log: log}
	s.optimiser = &optimiser.Optimiser{
		Catalog: s.catalog, Segments: s.segments, Blobs: s.blobs, Space: s.space, Collector: s.collector,
		Heat: &heat.Table{Notice: s.tasks.optimise[catalog.FinalStage].Wake}, Readers: reader, Budget: optimiser.Budget(s.memory.Optimiser),
		Model: s.options.Model, Changed: s.watcher.Attributes, Settle: settleTime, Grace: time.Hour, Log: log,
	}
	s.reads = &datapath.Reader{
		Catalog: s.catalog, Buffers: s.buffers, Extents: reader, Blobs: s.blobs, CacheBytes: s.memory.Cache, Log: log,
		Observers: []datapath.Observer{func(uint64, []catalog.Span, datapath.Pattern) { s.noteUse() }, s.noteHeat},
	}
	s.orphans = orphans.New(s.catalog, s.writes)
	s.catalog.IsHeld = s.orphans.IsHeld
	s.snapshots = &snapshots.Keeper{
		Catalog: s.catalog, Room: s.room, Reads: s.reads, Writes: s.writes, Orphans: s.orphans, Watcher: &s.watcher,
		Busy: &s.freezeMu, MayDelete: s.mayDelete, KeepsSizes: s.options.WriteBack, Log: log,
	}
	s.snapshots.Start()
	s.room.Deletions = []func(context.Context) error{s.snapshots.Sweep, s.reapAtOnce}
	s.optimiser.Configure(s.options.Workers, s.options.Paused)
	s.connectHealth()
}

// noteUse has background work stand aside.
func (s *Store) noteUse() {
	s.optimiser.NoteUse()
	s.health.NoteUse()
}

// Close makes all changes durable and releases DATA. Files without a name are deleted.
// With a remote it also uploads what is left, or fails with ErrUnsent.
func (s *Store) Close() error {
	s.StopFetching()
	s.snapshots.Stop()
	s.stop()
	s.replicating.stop()
	s.background.Wait()
	s.reads.Wait()
	s.buffers.Wait()
	if s.options.ReadOnly {
		return s.release()
	}
	s.frozen.Store(false)
	s.orphans.ReleaseAll()
	ctx := context.Background()
	s.warn("delete files", s.orphans.Reap(ctx))
	s.warn("check damaged data", s.health.FollowUp(ctx))
	s.warn("save the counts of reads", s.optimiser.SaveHeat(ctx))
	err := s.writes.SaveAll()
	if r := s.writer(); r != nil {
		// Tidying the index first could drop the part of the journal that is to be sent.
		s.warn("free space", s.collector.FreeDead())
		err = errors.Join(err, replica.MarkOutage(r.Release(ctx)))
	}
	if err == nil {
		s.warn("free space", s.collect(ctx, collector.DeleteOnly, index.Tight))
	}
	s.warn("make parity", s.cover(ctx, parity.Recent))
	return errors.Join(err, s.release())
}

func (s *Store) release() (err error) {
	if s.snapshots != nil {
		s.snapshots.Stop()
	}
	s.replicating.stop()
	if r := s.remote(); r != nil {
		r.Close()
	}
	if s.index != nil {
		err = s.index.Close()
	}
	if s.segments != nil {
		s.segments.Close()
	}
	return errors.Join(err, s.lock.Close())
}

func (s *Store) warn(task string, err error) { pace.Warn(s.options.Log, task, err) }

// edit runs change on an inode, which is saved afterwards.
func (s *Store) edit(ino uint64, change func(*catalog.Tx, *catalog.Node) error) error {
	return s.room.Update(catalog.Editing(ino, change))
}

func (s *Store) commit() error { return s.room.Commit() }

func (s *Store) collect(ctx context.Context, segmentEffort collector.Effort, indexEffort index.Effort) error {
	return s.room.Collect(ctx, segmentEffort, indexEffort)
}
