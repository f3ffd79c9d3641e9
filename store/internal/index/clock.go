package index

import (
	"fmt"
	"slices"

	"bczfs/store/internal/record"
	"bczfs/store/internal/wire"
)

// Clock numbers the commits of an index that is sent elsewhere. Each commit holds its own reading,
// so whoever reads the journal can tell that none is missing, whatever became of the files.
type Clock struct {
	Commit uint64
	// Change is the last commit that changed more than the ledger and the counters.
	Change uint64
}

func decodeClock(value []byte) (Clock, error) {
	r := wire.NewReader(value)
	clock := Clock{Commit: r.Uint(), Change: r.Uint()}
	if err := r.Finish(); err != nil {
		return Clock{}, fmt.Errorf("%w: its clock: %w", ErrDamaged, err)
	}
	return clock, nil
}

// StartClock must come before the first change.
func (db *DB) StartClock() error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	return db.View(func(tx *Tx) (err error) {
		var clock Clock
		if value := tx.Get(record.ClockKey); value != nil {
			clock, err = decodeClock(value)
		}
		db.clock = &clock
		return err
	})
}

// StopClock undoes StartClock.
func (db *DB) StopClock() {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.clock = nil
}

// Clock returns the last commit's reading, or zero if the clock does not run.
func (db *DB) Clock() Clock {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	if db.clock == nil {
		return Clock{}
	}
	return *db.clock
}

// tick adds the next reading to the changes that are about to be committed, if there are any.
func (db *DB) tick() Clock {
	if db.clock == nil || len(db.touched) == 0 {
		return Clock{}
	}
	next := Clock{Commit: db.clock.Commit + 1, Change: db.clock.Change}
	if slices.ContainsFunc(db.touched, isContent) {
		next.Change = next.Commit
	}
	db.overlay.Set(record.ClockKey, overlayEntry{value: record.Numbers(next.Commit, next.Change), batch: db.batch})
	db.touched = append(db.touched, record.ClockKey)
	return next
}

// isContent leaves out the counters, which change alone only to skip numbers, as each mount does.
func isContent(key string) bool {
	return record.Table(key[0]) != record.LedgerTable && record.Table(key[0]) != record.CountersTable
}

func (db *DB) advanceClock(to Clock) {
	if db.clock == nil {
		return
	}
	if *db.clock = to; to.Change == to.Commit && db.options.Changed != nil {
		db.options.Changed(to.Commit)
	}
}

// LastCommit returns the number of the last commit that has begun. Any with a higher one includes this transaction.
func (tx *Tx) LastCommit() uint64 {
	value := tx.Get(record.ClockKey)
	if value == nil {
		return 0
	}
	clock, err := decodeClock(value)
	if err != nil {
		tx.Fail(err)
	}
	return clock.Commit
}
