package catalog

import "bczfs/store/internal/record"

// An instant is a snapshot that has no name and lasts only while a clone reads it. Its record says from the start
// that it has been deleted, so a crash or a bucket leaves nothing of it but work for the sweep. No snapshot is taken meanwhile,
// so instants are always the last.

func withoutInstants(living []record.Snapshot) []record.Snapshot {
	n := len(living)
	for n > 0 && living[n-1].Name == "" {
		n--
	}
	return living[:n:n]
}

// MakeInstant follows a Take with no name, in the same transaction.
func (tx Snapshots) MakeInstant(taken record.Snapshot) {
	taken.Deleted = true
	tx.Put(record.SnapshotKey(taken.ID), taken.Encode())
	tx.onAccept(func() { delete(tx.catalog.snapshots.ids, "") })
}

// Recycle takes back the last ids for as long as they were instants' and nothing has them any more, so that clones
// do not use the ids up. It returns the last that stays.
func (tx Snapshots) Recycle() record.SnapshotID {
	last := tx.Counters().LastSnapshot
	for ; last > tx.catalog.snapshots.lastFixed && !tx.Spent() && tx.Get(record.SnapshotKey(last)) == nil && !tx.HasShadows(last); last-- {
		tx.editCounters().LastSnapshot--
	}
	return last
}

// HasShadows reports whether any are left of a snapshot.
func (tx Snapshots) HasShadows(id record.SnapshotID) bool {
	for range tx.Scan(record.NodeKey(id.Shadow(0)).String(), record.NodeKey(id.Shadow(record.MaxIno)).End()) {
		return true
	}
	return false
}
