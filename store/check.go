package store

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/check"
	"bczfs/store/internal/health"
	"bczfs/store/internal/replica"
	"bczfs/store/internal/snapshots"
)

// Progress is told how many bytes of how many are done. Calls do not overlap.
type Progress func(done, total int64)

// CheckOptions configure Check.
type CheckOptions struct {
	// Repair makes the store consistent. Without it nothing in DATA changes.
	Repair   bool
	Progress Progress
	Unlocker *Unlocker
}

// Problem is damage that Check or Export found.
type Problem = check.Problem

// CheckReport is what Check found.
type CheckReport struct {
	check.Report
	// EarlierLoss has the files of snapshots that a repair has found to have lost data, or is nil.
	EarlierLoss *Loss `json:"earlier_loss,omitempty"`
	// SnapshotTrouble has any unfinished restore, which is no damage.
	SnapshotTrouble
}

// Check verifies the index, its copy, all counts and every extent of the store at path, which must not be open.
// With a remote it also verifies the bucket's objects, and fails with ErrUnavailable if it cannot.
func Check(ctx context.Context, path string, options CheckOptions) (report CheckReport, err error) {
	s, err := openPath(path, Options{ReadOnly: !options.Repair, Unlocker: options.Unlocker}, openMode{salvage: true, indexOnly: true})
	if err != nil {
		return CheckReport{}, err
	}
	defer func() { err = errors.Join(err, s.release()) }()
	return s.checkAndScrub(ctx, options)
}

func (s *Store) checkAndScrub(ctx context.Context, options CheckOptions) (report CheckReport, err error) {
	s.checked = health.NewChecked(s.dir, s.parity)
	if report, err = s.check(ctx, options); err != nil {
		return report, err
	}
	// An index that awaits its repair may not bear more.
	if err = s.addScrub(ctx, &report); !options.Repair && len(report.Problems) > 0 && ctx.Err() == nil {
		return report, nil
	}
	return report, err
}

// addScrub adds to a check the damage that has cost nothing, and what earlier repairs have given up.
func (s *Store) addScrub(ctx context.Context, report *CheckReport) error {
	// A repair has gone past what the catalog keeps in memory.
	if err := s.openCatalog(true); err != nil {
		return err
	}
	if err := s.skipUsedSegments(); err != nil {
		return err
	}
	s.health.Checked = s.checked
	s.health.CheckRest = func(context.Context) ([]error, error) { return s.scrubSmallFiles(!s.readOnly()) }
	scrubbed, err := s.health.Scrub(ctx, health.AfterCheck, nil)
	for _, mend := range scrubbed.Mends {
		if !mend.Done && !s.readOnly() {
			err = errors.Join(err, fmt.Errorf("%s, and cannot be written anew; free some space, and repair again", mend.Detail))
		}
		report.Problems = append(report.Problems, Problem{Detail: mend.Detail, Remedy: "mended, with nothing lost"})
	}
	if losses := scrubbed.Losses; len(losses) > 0 && losses[0].Segment == "" {
		report.EarlierLoss = &losses[0]
	}
	return err
}

func (s *Store) check(ctx context.Context, options CheckOptions) (CheckReport, error) {
	r, inspects := s.remote().(*replica.Inspector)
	if inspects && options.Repair {
		if _, err := r.CheckHistory(ctx); err != nil {
			return CheckReport{}, err
		}
	}
	if inspects {
		r.ReadWhole()
	}
	found, err := check.Run(ctx, s.index, s.blobs, options.Repair, check.Observer{Progress: options.Progress, Enter: s.checked.Enter})
	if inspects && err == nil {
		var faults []error
		faults, err = r.Verify(ctx, options.Repair)
		for _, fault := range faults {
			found.Problems = append(found.Problems, check.Problem{Detail: fault.Error(), Remedy: "uploaded again by the writer's next mount"})
		}
	}
	return CheckReport{Report: found, SnapshotTrouble: SnapshotTrouble{UnfinishedRestore: snapshots.RecordedRestore(s.index)}}, err
}
