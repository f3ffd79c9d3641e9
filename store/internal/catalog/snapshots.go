package catalog

import (
	"cmp"
	"slices"
	"sort"
	"syscall"
	"time"

	"bczfs/store/internal/record"
)

// A snapshot is one record. The first change to an item after it keeps the old version under the
// snapshot's id (keep.go). So a snapshot sees the first version with its id or a later one, and the
// live item if there is none (past.go). Deleting it hands its versions down to the snapshot before
// it, or drops those that this has its own of (sweep.go).

// snapshotTable mirrors the index's. It is used inside transactions only, and changes while an Update is being accepted.
type snapshotTable struct {
	// living is oldest first, and never changed in place.
	living []record.Snapshot
	ids    map[string]record.SnapshotID
	// deleted holds those that are still to be swept.
	deleted []record.SnapshotID
	// lastFixed is the last id that may have been a named snapshot's. A file handle may have it, so it is never used again.
	lastFixed record.SnapshotID
}

func (c *Catalog) loadSnapshots(tx *Tx, onDamage func(error) error) error {
	table := &c.snapshots
	table.ids, table.lastFixed = map[string]record.SnapshotID{}, tx.Counters().LastSnapshot
	for id, value := range tx.numbered(record.In(record.SnapshotTable), 0) {
		switch snapshot, err := record.DecodeSnapshot(id, value); {
		case err != nil:
			if err := onDamage(malformed("a snapshot", err)); err != nil {
				return err
			}
		case snapshot.Deleted:
			table.deleted = append(table.deleted, snapshot.ID)
		default:
			table.living, table.ids[snapshot.Name] = append(table.living, snapshot), snapshot.ID
		}
	}
	return nil
}

// All returns those there are, oldest first. The caller must not change them.
func (tx Snapshots) All() []record.Snapshot { return withoutInstants(tx.catalog.snapshots.living) }

// snapshotsUpTo leaves out those after an id.
func (tx Snapshots) snapshotsUpTo(id record.SnapshotID) []record.Snapshot {
	living := tx.catalog.snapshots.living
	return living[:sort.Search(len(living), func(i int) bool { return living[i].ID > id })]
}

// keepers returns in order the ids, from one up to before another, that items may be kept for.
func (tx Snapshots) keepers(from, before record.SnapshotID) []record.SnapshotID {
	ids := slices.DeleteFunc(slices.Clone(tx.catalog.snapshots.deleted), func(id record.SnapshotID) bool { return id < from || id >= before })
	if from < before {
		for _, snapshot := range tx.snapshotsUpTo(before - 1)[len(tx.snapshotsUpTo(max(from, 1)-1)):] {
			ids = append(ids, snapshot.ID)
		}
	}
	slices.Sort(ids)
	return ids
}

// Expect fails the transaction if a snapshot has been deleted. The present is always there.
func (tx Snapshots) Expect(id record.SnapshotID) {
	if id != record.Present && tx.ByID(id) == nil {
		tx.Fail(ErrGone)
	}
}

// ByID returns the snapshot with an id, or nil.
func (tx Snapshots) ByID(id record.SnapshotID) *record.Snapshot {
	if upTo := tx.snapshotsUpTo(id); len(upTo) > 0 && upTo[len(upTo)-1].ID == id {
		return &upTo[len(upTo)-1]
	}
	return nil
}

// ByName returns the snapshot with a name, or nil.
func (tx Snapshots) ByName(name string) *record.Snapshot {
	return tx.ByID(tx.catalog.snapshots.ids[name])
}

// Take must not share its transaction with a change to the tree. The name must be free, and ids must be left.
func (tx Snapshots) Take(name string, now time.Time, scheduled bool) record.Snapshot {
	counters := tx.editCounters()
	counters.LastSnapshot++
	snapshot := record.Snapshot{
		ID: counters.LastSnapshot, Name: name, Time: time.Unix(now.Unix(), int64(now.Nanosecond())),
		NextIno: counters.NextIno, Contents: counters.Contents, Scheduled: scheduled,
	}
	tx.Put(record.SnapshotKey(snapshot.ID), snapshot.Encode())
	tx.onAccept(func() {
		table := &tx.catalog.snapshots
		table.living, table.ids[name] = append(table.living, snapshot), snapshot.ID
		if name != "" {
			table.lastFixed = snapshot.ID
		}
	})
	return snapshot
}

// Drop must not share its transaction with a change to the tree. It leaves the rest to Sweep.
func (tx Snapshots) Drop(snapshot record.Snapshot) {
	snapshot.Deleted, snapshot.Restoring = true, record.Restore{}
	tx.Put(record.SnapshotKey(snapshot.ID), snapshot.Encode())
	tx.onAccept(func() {
		table := &tx.catalog.snapshots
		table.living = slices.DeleteFunc(slices.Clone(table.living), func(s record.Snapshot) bool { return s.ID == snapshot.ID })
		table.deleted = append(table.deleted, snapshot.ID)
		delete(table.ids, snapshot.Name)
	})
}

// SetRestoring notes that a restore from a snapshot has begun, or with the zero value that it has ended.
func (tx Snapshots) SetRestoring(id record.SnapshotID, restore record.Restore) {
	if tx.Expect(id); tx.Err() != nil {
		return
	}
	snapshot, at := *tx.ByID(id), len(tx.snapshotsUpTo(id))-1
	snapshot.Restoring = restore
	tx.Put(record.SnapshotKey(id), snapshot.Encode())
	tx.onAccept(func() {
		table := &tx.catalog.snapshots
		table.living = slices.Clone(table.living)
		table.living[at] = snapshot
	})
}

// Restoring returns the snapshot that a restore has begun from, or nil.
func (tx Snapshots) Restoring() *record.Snapshot {
	if at := slices.IndexFunc(tx.All(), record.Snapshot.IsRestoring); at >= 0 {
		return &tx.All()[at]
	}
	return nil
}

// ChangedSince reports whether anything has changed since a snapshot.
func (tx Snapshots) ChangedSince(id record.SnapshotID) bool {
	for range tx.Scan(record.ChangesOf(id).String(), record.In(record.ChangeTable).End()) {
		return true
	}
	return false
}

// Schedule is zero if there is none.
func (tx Snapshots) Schedule() record.Schedule {
	value := tx.Get(record.In(record.ScheduleTable).String())
	if value == nil {
		return record.Schedule{}
	}
	schedule, err := record.DecodeSchedule(value)
	tx.check(err, "the schedule of snapshots")
	return schedule
}

func (tx Snapshots) SetSchedule(schedule record.Schedule) {
	if key := record.In(record.ScheduleTable).String(); schedule == (record.Schedule{}) {
		tx.Delete(key)
	} else {
		tx.Put(key, schedule.Encode())
	}
}

// The two directories that lead to the snapshots are made up as they are asked for.

func isMadeUp(ino uint64) bool { return ino == record.ControlDir || ino == record.SnapshotsDir }

func (tx *Tx) madeUpDir(ino uint64) *Node {
	root := tx.Node(record.RootIno)
	if root == nil {
		return nil
	}
	home, subdirs, at := uint64(record.RootIno), 1, time.Unix(0, 0)
	living := tx.Snapshots().All()
	if ino == record.SnapshotsDir {
		home, subdirs = record.ControlDir, len(living)
	}
	if len(living) > 0 {
		at = living[len(living)-1].Time
	}
	return &Node{Ino: ino, Inode: record.Inode{
		Mode: syscall.S_IFDIR | 0o555, UID: root.UID, GID: root.GID, Atime: at, Mtime: at, Ctime: at,
		Size: int64(subdirs), Subdirs: uint32(subdirs), Links: []record.Link{{Dir: home, Count: 1}},
	}}
}

func (tx *Tx) madeUpLookup(dir uint64, name string) uint64 {
	if dir == record.ControlDir && name == record.SnapshotsName {
		return record.SnapshotsDir
	}
	if snapshot := tx.Snapshots().ByName(name); dir == record.SnapshotsDir && snapshot != nil {
		return snapshot.ID.Ino(record.RootIno)
	}
	return 0
}

func (tx *Tx) madeUpEntries(dir, after uint64) (entries []record.Entry) {
	add := func(name string, ino uint64) {
		if cookie := record.Cookie(tx.catalog.salt, name); cookie > after {
			entries = append(entries, record.Entry{Cookie: cookie, Name: name, Ino: ino, Type: syscall.S_IFDIR})
		}
	}
	if dir == record.ControlDir {
		add(record.SnapshotsName, record.SnapshotsDir)
		return entries
	}
	for _, snapshot := range tx.Snapshots().All() {
		add(snapshot.Name, snapshot.ID.Ino(record.RootIno))
	}
	slices.SortFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Cookie, b.Cookie) })
	return entries
}

// Parent returns what ".." in a directory is. Unlike Home, it leads out of a snapshot.
func (n *Node) Parent() uint64 {
	if n.Home() == 0 && record.IsPast(n.Ino) {
		return record.SnapshotsDir
	}
	return max(n.Home(), record.RootIno)
}
