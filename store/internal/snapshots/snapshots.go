// Package snapshots takes, deletes, schedules, compares, restores and weighs snapshots. The catalog keeps and reads them.
package snapshots

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/index"
	"bczfs/store/internal/orphans"
	"bczfs/store/internal/pace"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
	"bczfs/store/internal/watch"
)

// Snapshot is the whole store as it was at one instant.
type Snapshot struct {
	Name string    `json:"name"`
	Time time.Time `json:"time"`
	// Scheduled says that the schedule took it, and will delete it.
	Scheduled bool `json:"scheduled"`
	// SnapshotSize is nil for a restricted viewer.
	*SnapshotSize
}

// SnapshotSize sums a snapshot's regular files.
type SnapshotSize struct {
	Files        int64 `json:"files"`
	LogicalBytes int64 `json:"logical_bytes"`
	// ExclusiveBytes is the stored data that nothing else has, which deleting this snapshot alone would free.
	ExclusiveBytes int64 `json:"exclusive_bytes"`
	// DamagedFiles counts those that are known to have lost data.
	DamagedFiles int64 `json:"damaged_files"`
}

func describe(from record.Snapshot) Snapshot {
	return Snapshot{from.Name, from.Time.UTC(), from.Scheduled, &SnapshotSize{Files: from.Files, LogicalBytes: max(from.Logical, 0)}}
}

// Keeper is safe for concurrent use, once it has been started.
type Keeper struct {
	Catalog *catalog.Catalog
	Room    *room.Keeper
	Reads   *datapath.Reader
	Writes  *datapath.Writer
	Orphans *orphans.Reaper
	Watcher *watch.Relay
	// Busy is shared by long work, which whoever would make the store read-only must not cut short.
	Busy *sync.RWMutex
	// MayDelete says why a snapshot must stay. EBUSY means that it is mounted.
	MayDelete func(name string) error
	// KeepsSizes says that the store's caller would not notice that a restore has changed a file's size.
	KeepsSizes bool
	Log        *slog.Logger
	// ScheduleTask is woken when FollowSchedule has work, and SweepTask when Sweep has.
	ScheduleTask, SweepTask pace.Task

	locks    locks
	restores restores
	gates    gates
	// clones are joined under the lock on restoring.
	clones underWay
	// scheduleFailure is nil while the schedule takes its snapshots.
	scheduleFailure atomic.Pointer[failure]
}

// locks are taken in the order of their fields, after Busy and before Writes.Instant.
type locks struct {
	scheduling sync.Mutex
	// restoring is held throughout a restore. Taking or deleting a snapshot holds it too, so neither overlaps one.
	restoring sync.Mutex
	// stepwise is held to take a snapshot, and shared by the changes that take several transactions.
	stepwise sync.RWMutex
	sweeping sync.Mutex
}

// Start must come before any other use.
func (k *Keeper) Start() {
	k.ScheduleTask, k.SweepTask = pace.NewTask(), pace.NewTask()
	k.restores.ctx, k.restores.cancel = context.WithCancel(context.Background())
}

// Stop interrupts any restore, and waits for it.
func (k *Keeper) Stop() {
	k.restores.cancel()
	k.restores.running.Wait()
}

func (k *Keeper) readOnly() bool { return k.Room.Writable() != nil }

// Gather returns once the store has all that programs have written.
func (k *Keeper) Gather() {
	if !k.readOnly() {
		k.Watcher.Gather()
	}
}

// gatherAll also puts that in the index.
func (k *Keeper) gatherAll() error {
	k.Gather()
	return k.Writes.Buffers.FlushAll()
}

func checkSnapshotName(name string) error {
	switch {
	case len(name) > record.MaxNameBytes:
		return &refusal.Error{Errno: syscall.ENAMETOOLONG, Reason: fmt.Errorf("the snapshot's name is too long: it has %d bytes, and may have %d", len(name), record.MaxNameBytes)}
	case strings.Contains(name, "/"):
		return refusal.Naming(syscall.EINVAL, "the name %q has a slash; a snapshot is a directory, so choose one without", name)
	case !record.ValidName(name):
		return refusal.Naming(syscall.EINVAL, "no directory can have the name %q, so no snapshot can; choose another", name)
	}
	return nil
}

func (k *Keeper) Create(ctx context.Context, name string) (Snapshot, error) {
	choose := timeName("")
	if name != "" {
		if err := checkSnapshotName(name); err != nil {
			return Snapshot{}, err
		}
		choose = func(*catalog.Tx, time.Time) string { return name }
	}
	k.Gather()
	return k.Take(ctx, choose, false)
}

// timeName returns what makes a free name of a prefix and the time.
func timeName(prefix string) func(*catalog.Tx, time.Time) string {
	return func(tx *catalog.Tx, now time.Time) string {
		first := prefix + now.UTC().Format(time.RFC3339)
		name := first
		for n := 2; tx.Snapshots().ByName(name) != nil; n++ {
			name = fmt.Sprint(first, "-", n)
		}
		return name
	}
}

// Take gives the snapshot the name that choose returns.
func (k *Keeper) Take(ctx context.Context, choose func(*catalog.Tx, time.Time) string, scheduled bool) (Snapshot, error) {
	// Truncations and clones that have begun end first, while others can still begin.
	k.gates.stepwise.drain()
	if err := k.lockAlone(ctx); err != nil {
		return Snapshot{}, err
	}
	defer k.locks.restoring.Unlock()
	if stuck := k.restores.failure.Load(); stuck != nil {
		return Snapshot{}, k.explainStuck(stuck.cause)
	}
	if err := k.deleteHidden(ctx); err != nil {
		return Snapshot{}, explainRefusal("take a snapshot", err)
	}
	taken, err := k.closeEpoch(choose, scheduled, func(*catalog.Tx, record.Snapshot) {})
	if err != nil {
		return Snapshot{}, err
	}
	if taken.ID == 1 {
		k.Watcher.Name(record.RootIno, record.ControlName)
	}
	k.Watcher.Snapshots(taken.Name)
	return describe(taken), k.Room.Commit()
}

// closeEpoch takes a snapshot, and calls also in the same transaction.
func (k *Keeper) closeEpoch(choose func(*catalog.Tx, time.Time) string, scheduled bool, also func(*catalog.Tx, record.Snapshot)) (taken record.Snapshot, err error) {
	defer func() { err = explainRefusal("take a snapshot", err) }()
	if err := k.Room.AdmitRecords(room.NodeBytes); err != nil {
		return taken, err
	}
	// Most is flushed before writers have to wait.
	if err := k.Writes.Buffers.FlushAll(); err != nil {
		return taken, err
	}
	k.locks.stepwise.Lock()
	defer k.locks.stepwise.Unlock()
	k.Writes.Instant.Lock()
	defer k.Writes.Instant.Unlock()
	if err := k.Writes.Buffers.FlushAll(); err != nil {
		return taken, err
	}
	err = k.Room.Pacer.Apply(func(tx *catalog.Tx) error {
		now := time.Now()
		switch name := choose(tx, now); {
		case tx.Snapshots().ByName(name) != nil:
			return refusal.Naming(syscall.EEXIST, "the name %q is taken; choose another, or delete that snapshot first", name)
		case name != "" && len(tx.Snapshots().All()) >= record.MaxSnapshots:
			return &refusal.Error{Errno: syscall.EMLINK, Reason: fmt.Errorf("there are %d snapshots, which is the limit; delete some", record.MaxSnapshots)}
		case tx.Counters().LastSnapshot == record.MaxSnapshotID:
			return refusal.New(syscall.EOVERFLOW, "the store has used up its snapshot numbers; copy its files to a new one")
		default:
			taken = tx.Snapshots().Take(name, now, scheduled)
			also(tx, taken)
		}
		// The next write must not share its time with one that the snapshot has.
		k.Writes.Stamp.Store(nil)
		return nil
	})
	return taken, err
}

// explainRefusal adds the cure to the refusals that a command can meet.
func explainRefusal(work string, err error) error {
	switch {
	case errors.Is(err, refusal.ErrReadOnly):
		return &refusal.Error{Errno: syscall.EROFS, Reason: fmt.Errorf("cannot %s, since the store is read-only; mount it writable", work)}
	case errors.Is(err, refusal.ErrNoSpace):
		return &refusal.Error{Errno: syscall.ENOSPC, Reason: fmt.Errorf("no space is left to %s; free some on the disk that holds DATA, or delete a snapshot", work)}
	}
	return err
}

func (k *Keeper) List(ctx context.Context, viewer acl.Viewer) ([]Snapshot, error) {
	for {
		all, err := catalog.ReadSnapshots(k.Catalog, catalog.Snapshots.All)
		list := make([]Snapshot, len(all))
		for i := range all {
			if list[i] = describe(all[i]); viewer.Restricted {
				list[i].SnapshotSize = nil
			}
		}
		if err != nil || viewer.Restricted {
			return list, err
		}
		// What a deleted snapshot hands down is its heir's to free. The background reports a failure.
		if !k.readOnly() {
			_ = k.Sweep(ctx)
		}
		for i := 0; i < len(all) && err == nil; i++ {
			list[i].ExclusiveBytes, err = weigh(ctx, k.Catalog, all[i].ID)
		}
		if err != nil && !errors.Is(err, catalog.ErrGone) {
			return nil, err
		}
		// A deletion meanwhile changes the figures of the others.
		if now, err := catalog.ReadSnapshots(k.Catalog, catalog.Snapshots.All); err != nil || len(NamesMissingFrom(now, all)) == 0 {
			return list, err
		}
	}
}

func findSnapshot(tx *catalog.Tx, name string) (record.Snapshot, error) {
	if found := tx.Snapshots().ByName(name); found != nil {
		return *found, nil
	}
	return record.Snapshot{}, refusal.Naming(syscall.ENOENT, "there is no snapshot named %q; bczfs snapshot list shows those there are", name)
}

// Find returns the snapshot with a name.
func (k *Keeper) Find(name string) (found record.Snapshot, err error) {
	err = k.Catalog.View(func(tx *catalog.Tx) error {
		found, err = findSnapshot(tx, name)
		return err
	})
	return found, err
}

// FindSettled is Find after any restore or deletion that is under way.
func (k *Keeper) FindSettled(name string) (record.Snapshot, error) {
	k.locks.restoring.Lock()
	defer k.locks.restoring.Unlock()
	return k.Find(name)
}

func (k *Keeper) Delete(ctx context.Context, names ...string) error {
	k.Busy.RLock()
	defer k.Busy.RUnlock()
	if err := k.Drop(ctx, names...); err != nil {
		return explainRefusal("delete a snapshot", err)
	}
	if err := errors.Join(k.Sweep(ctx), k.Orphans.Reap(ctx)); err != nil {
		return err
	}
	// On a full disk some of this may have to wait for the next deletion.
	pace.Warn(k.Log, "free space", k.Room.Collect(ctx, collector.Routine, index.Routine))
	k.RetryRestore()
	return k.Room.Commit()
}

// Drop deletes snapshots, and leaves what they hold to Sweep.
func (k *Keeper) Drop(ctx context.Context, names ...string) error {
	if err := k.lockAlone(ctx); err != nil {
		return err
	}
	defer k.locks.restoring.Unlock()
	return k.dropSnapshots(names)
}

// dropSnapshots follows lockAlone.
func (k *Keeper) dropSnapshots(names []string) error {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	for _, name := range names {
		if _, err := k.Find(name); err != nil {
			return err
		}
		if err := k.MayDelete(name); err != nil {
			return err
		}
	}
	if err := k.checkUnneeded(names); err != nil {
		return err
	}
	defer k.noteGivenUp()
	defer k.Watcher.Snapshots(names...)
	defer k.SweepTask.Wake()
	for _, name := range names {
		err := k.Room.Shrink(func(tx *catalog.Tx) error {
			found, err := findSnapshot(tx, name)
			if err == nil {
				tx.Snapshots().Drop(found)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return k.Room.Commit()
}

// Sweep drops what was kept for deleted snapshots alone. It leaves their data to Orphans.Reap.
func (k *Keeper) Sweep(ctx context.Context) error {
	k.locks.sweeping.Lock()
	defer k.locks.sweeping.Unlock()
	for {
		sweeping, err := catalog.ReadSnapshots(k.Catalog, catalog.Snapshots.Sweeping)
		if err = cmp.Or(err, ctx.Err()); err != nil || !sweeping {
			return err
		}
		limit := k.Room.StepLimit()
		err = k.Room.Shrink(func(tx *catalog.Tx) error {
			tx.Snapshots().Sweep(limit)
			return nil
		})
		if err != nil {
			return err
		}
		k.Orphans.Task.Wake()
		k.Room.Pacer.Background()
	}
}

// NamesMissingFrom returns the names of those snapshots that are not among these.
func NamesMissingFrom(these, those []record.Snapshot) (names []string) {
	has := map[record.SnapshotID]bool{}
	for _, snapshot := range these {
		has[snapshot.ID] = true
	}
	for _, snapshot := range those {
		if !has[snapshot.ID] {
			names = append(names, snapshot.Name)
		}
	}
	return names
}
