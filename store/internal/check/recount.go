package check

import (
	"context"
	"slices"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// Recount is for a store that is being made, and whose sums are known to be wrong. It verifies all else,
// and unless that shows problems it puts the sums right, in as many commits as suit it.
func Recount(ctx context.Context, db *index.DB, data *blobs.Set, progress func(done, total int64)) ([]Problem, error) {
	plan, err := planRepair(ctx, db, data, Observer{Progress: progress, Enter: func(record.SegmentID) {}})
	if err != nil {
		return nil, err
	}
	if problems := slices.DeleteFunc(plan.Problems, func(p Problem) bool { return p.Remedy == workedOutAgain }); len(problems) > 0 {
		return problems, nil
	}
	for fixes := range slices.Chunk(plan.fixes, fixesPerCommit) {
		if err := (&repairPlan{fixes: fixes}).apply(db); err != nil {
			return nil, err
		}
	}
	return nil, db.Tidy(index.Thorough)
}

const (
	workedOutAgain = "worked out again"
	fixesPerCommit = 32 << 10
)
