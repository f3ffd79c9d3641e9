package snapshots

import (
	"errors"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Trouble is the work with snapshots that should have been done. Its fields are nil while all is well.
type Trouble struct {
	MissedSchedule    *MissedSchedule    `json:"missed_schedule,omitempty"`
	UnfinishedRestore *UnfinishedRestore `json:"unfinished_restore,omitempty"`
}

// MissedSchedule says that changes are waiting for a scheduled snapshot that cannot be taken.
type MissedSchedule struct {
	// Since is when taking one first failed, or for a store that cannot try, the earliest that one was due.
	Since time.Time `json:"since"`
	Cause string    `json:"cause"`
}

// UnfinishedRestore says that a path is partly restored.
type UnfinishedRestore struct {
	// Path is from the store's root, and empty for a restricted viewer.
	Path     string    `json:"path"`
	Snapshot string    `json:"snapshot"`
	Since    time.Time `json:"since"`
	// Cause is empty while it is going on.
	Cause string `json:"cause"`
}

const causeNotWritable = "the store is read-only or not mounted; mount it writable"

// Trouble reads next to nothing.
func (k *Keeper) Trouble(viewer acl.Viewer) (trouble Trouble, err error) {
	// A cause can name paths.
	tell := func(cause error) string {
		if viewer.Restricted {
			return errnoOf(cause).Error()
		}
		return cause.Error()
	}
	state, err := k.scheduleState()
	if failed := k.scheduleFailure.Load(); failed != nil {
		trouble.MissedSchedule = &MissedSchedule{Since: failed.since.UTC(), Cause: tell(failed.cause)}
	} else if k.readOnly() && state.due && state.changed {
		trouble.MissedSchedule = &MissedSchedule{Since: state.since.UTC(), Cause: causeNotWritable}
	}
	if source := k.Restoring(); source != nil {
		restore := &UnfinishedRestore{Snapshot: source.Name, Since: source.Restoring.Began.UTC()}
		if !viewer.Restricted {
			restore.Path = source.Restoring.Path
		}
		if stuck := k.restores.failure.Load(); k.readOnly() {
			restore.Cause = causeNotWritable
		} else if stuck != nil {
			restore.Cause = tell(explainRefusal("go on", stuck.cause))
		}
		trouble.UnfinishedRestore = restore
	}
	return trouble, err
}

// RecordedRestore does without the catalog, which a damaged store may not have.
func RecordedRestore(db *index.DB) (restore *UnfinishedRestore) {
	// Damage is for the check to report.
	_ = db.View(func(tx *index.Tx) error {
		table := record.In(record.SnapshotTable)
		for key, value := range tx.Scan(table.String(), table.End()) {
			id, _, _ := record.CutNumber(key[1:])
			if source, err := record.DecodeSnapshot(id, value); err == nil && source.IsRestoring() {
				restore = &UnfinishedRestore{Path: source.Restoring.Path, Snapshot: source.Name, Since: source.Restoring.Began.UTC(), Cause: causeNotWritable}
			}
		}
		return nil
	})
	return restore
}

// withoutNames returns an error for the log, which has paths and snapshots' names only as attributes, so that it can hide them.
func withoutNames(err error) error {
	if refused, ok := errors.AsType[*refusal.Error](err); ok {
		return &refusal.Error{Errno: refused.Errno}
	}
	if errors.Is(err, errKeptFull) {
		return errKeptFull
	}
	return err
}
