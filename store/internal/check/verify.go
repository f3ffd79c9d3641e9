package check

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

	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// verifyExtents decodes every extent, in the order of the disk, and returns why each damaged one cannot be read.
func verifyExtents(ctx context.Context, data *segments.Set, all map[record.ExtentID]*record.Extent, progress func(done, total int64)) (map[record.ExtentID]error, error) {
	ids := slices.SortedFunc(maps.Keys(all), func(a, b record.ExtentID) int {
		return cmp.Or(cmp.Compare(all[a].Segment, all[b].Segment), cmp.Compare(all[a].Offset, all[b].Offset))
	})
	var done, total int64
	for _, extent := range all {
		total += extent.Length
	}
	var mu sync.Mutex
	damaged := map[record.ExtentID]error{}
	reader := extents.NewReader(data, 0)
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
