package catalog

import "bczfs/store/internal/record"

// An instant is a snapshot that has no name and lasts only while a clone reads it. Its record says from the start
// that it has been deleted, so a crash or a bucket leaves nothing of it but work for the sweep. No snapshot is taken meanwhile.

// withoutInstant leaves out the last snapshot if it is one.
func withoutInstant(living []record.Snapshot) []record.Snapshot {
	if n := len(living); n > 0 && living[n-1].Name == "" {
		return living[: n-1 : n-1]
	}
	return living
}

// MakeInstant follows a Take with no name, in the same transaction.
func (tx Snapshots) MakeInstant(taken record.Snapshot) {
	taken.Deleted = true
	tx.Put(record.SnapshotKey(taken.ID), taken.Encode())
	tx.onAccept(func() { delete(tx.catalog.snapshots.ids, "") })
}

// Recycle takes an instant's id back if nothing has it any more, so that clones do not use the ids up.
func (tx Snapshots) Recycle(id record.SnapshotID) (done bool) {
	if tx.Counters().LastSnapshot != id || tx.Get(record.SnapshotKey(id)) != nil || tx.HasShadows(id) {
		return false
	}
	tx.editCounters().LastSnapshot--
	return true
}

// HasShadows reports whether any are left of a snapshot.
func (tx Snapshots) HasShadows(id record.SnapshotID) bool {
	for range tx.Scan(record.NodeKey(id.Shadow(0)).String(), record.NodeKey(id.Shadow(record.MaxIno)).End()) {
		return true
	}
	return false
}
