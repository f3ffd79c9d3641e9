package datapath

import (
	"errors"
	"sync"
	"time"

	"bczfs/store/internal/blobs"
)

const failureInterval = 10 * time.Second

// failureLog keeps the kernel's retries, page by page, from flooding the log.
type failureLog struct {
	mu         sync.Mutex
	damagedIno uint64
	// One outage would give a line for any number of files.
	damageAt, outageAt time.Time
}

func (r *Reader) logFailure(ino uint64, cause error) {
	l := &r.failures
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case errors.Is(cause, blobs.ErrUnreadable) && (l.damagedIno != ino || time.Since(l.damageAt) >= failureInterval):
		l.damagedIno, l.damageAt = ino, time.Now()
		r.Log.Error("a file is damaged; run bczfs fsck", "inode", ino, "path", r.Catalog.Path(ino), "error", cause)
	case errors.Is(cause, blobs.ErrUnavailable) && time.Since(l.outageAt) >= failureInterval:
		l.outageAt = time.Now()
		r.Log.Warn("a read has failed, since its data is only in the bucket", "inode", ino, "path", r.Catalog.Path(ino), "error", cause)
	}
}
