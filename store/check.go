package store

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/check"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/index"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// Progress is told how many bytes of how many are done. Calls do not overlap.
type Progress func(done, total int64)

// Problem is damage that Check or Export found.
type Problem struct {
	// Path is from the store's root, and empty if no one file is concerned.
	Path   string `json:"path"`
	Detail string `json:"detail"`
	// Remedy says what a repair or an export does about it.
	Remedy string `json:"remedy"`
	// LostBytes counts file data that cannot be recovered.
	LostBytes int64 `json:"lost_bytes"`
}

// CheckOptions configure Check.
type CheckOptions struct {
	// Repair makes the store consistent. Without it nothing in DATA changes.
	Repair   bool
	Progress Progress
}

// CheckReport is what Check found.
type CheckReport struct {
	Inodes   int64     `json:"inodes"`
	Extents  int64     `json:"extents"`
	Problems []Problem `json:"problems"`
}

// Check verifies the index, its copy, all counts and every extent of the store at path, which must not be open.
func Check(ctx context.Context, path string, options CheckOptions) (report CheckReport, err error) {
	s, err := openPath(path, Options{ReadOnly: !options.Repair}, openMode{salvage: true, indexOnly: true})
	if err != nil {
		return CheckReport{}, err
	}
	defer func() { err = errors.Join(err, s.release()) }()
	return s.check(ctx, options)
}

func (s *Store) check(ctx context.Context, options CheckOptions) (CheckReport, error) {
	report := CheckReport{Problems: []Problem{}}
	for _, damage := range s.index.Check() {
		report.Problems = append(report.Problems, Problem{Detail: damage.Error(), Remedy: "rebuilt from what is left of the index"})
	}
	plan, err := check.Run(s.index, func(all map[record.ExtentID]*record.Extent) (map[record.ExtentID]error, error) {
		return s.verifyExtents(ctx, all, options.Progress)
	})
	if err != nil {
		return report, err
	}
	report.Inodes, report.Extents = plan.Inodes, plan.Extents
	for _, problem := range plan.Problems {
		report.Problems = append(report.Problems, Problem(problem))
	}
	if !options.Repair || len(report.Problems) == 0 {
		return report, nil
	}
	if err := plan.Apply(s.index); err != nil {
		return report, err
	}
	return report, s.index.Tidy(index.Thorough)
}

// verifyExtents decodes every extent, in the order of the disk.
func (s *Store) verifyExtents(ctx context.Context, all map[record.ExtentID]*record.Extent, progress Progress) (map[record.ExtentID]error, error) {
	ids := slices.SortedFunc(maps.Keys(all), func(a, b record.ExtentID) int {
		return cmp.Or(cmp.Compare(all[a].Segment, all[b].Segment), cmp.Compare(all[a].Offset, all[b].Offset))
	})
	var done, total int64
	for _, extent := range all {
		total += extent.Length
	}
	var mu sync.Mutex
	damaged := map[record.ExtentID]error{}
	reader := extents.NewReader(s.segments, 0)
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.NumCPU())
	for _, id := range ids {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error {
			decoded := pool.Get(int(all[id].Length))
			defer pool.Put(decoded)
			err := reader.Decode(all[id], decoded)
			if err != nil && !isDamage(err) {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				damaged[id] = err
			}
			if done += all[id].Length; progress != nil {
				progress(done, total)
			}
			return nil
		})
	}
	return damaged, errors.Join(group.Wait(), ctx.Err())
}

// isDamage tells lost data from a passing failure, such as a lack of permission or memory, for which nothing may be dropped.
func isDamage(err error) bool {
	var errno syscall.Errno
	return !errors.As(err, &errno) || errors.Is(errno, os.ErrNotExist) ||
		errno == syscall.EIO || errno == syscall.EBADMSG || errno == syscall.EUCLEAN
}
