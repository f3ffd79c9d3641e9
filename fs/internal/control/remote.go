package control

import (
	"context"
	"sync"
	"time"

	"bczfs/store"
)

// Progress says how many bytes of how many a job has done.
type Progress struct{ Done, Total int64 }

func (c *Server) remoteStatus() *store.RemoteStatus {
	if status, attached := c.Store.RemoteStatus(); attached {
		return &status
	}
	return nil
}

// transfer runs a job that tells its progress, at most once in each PollTime.
func transfer(ctx context.Context, job func(context.Context, store.Progress) error, tell func(Reply) error) error {
	var mu sync.Mutex
	var told time.Time
	ended := false
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		ended = true
	}()
	return job(ctx, func(done, total int64) {
		mu.Lock()
		defer mu.Unlock()
		if !ended && time.Since(told) >= PollTime {
			told = time.Now()
			_ = tell(Reply{Progress: &Progress{done, total}}) // It fails only once ctx has ended, which the job sees too.
		}
	})
}
