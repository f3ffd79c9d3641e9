package optimiser

import (
	"context"
	"errors"
	"fmt"
	"time"

	"bczfs/store/internal/extents"
	"bczfs/store/internal/record"
)

// readCacheBytes lets neighbours in an old pack, and duplicates of them, share one decode.
const readCacheBytes = 24 << 20

// pass is one walk through the queue. One goroutine plans and applies; workers only encode.
type pass struct {
	*Optimiser
	ctx    context.Context
	top    uint64
	urgent bool
	// reader has its own cache, to leave the users' as it is.
	reader  *extents.Reader
	workers *workers

	// pack is being filled.
	pack *job
	// unstored holds the contents of the pack and of the jobs with the workers.
	unstored map[record.Fingerprint]*content

	nextDue    time.Duration
	unreadable error
}

func (o *Optimiser) newPass(ctx context.Context, top uint64, workerCount int, urgent bool) *pass {
	if o.damaged == nil {
		o.damaged = map[uint64]time.Time{}
	}
	return &pass{
		Optimiser: o, ctx: ctx, top: top, urgent: urgent,
		reader:   extents.NewReader(o.Segments, readCacheBytes),
		workers:  &workers{optimiser: o, count: workerCount, idle: !urgent},
		unstored: map[record.Fingerprint]*content{},
	}
}

func (p *pass) run() error {
	defer p.running.Store(false)
	defer p.workers.stop()
	if err := p.expandTrees(); err != nil {
		return err
	}
	err := p.Catalog.EachListed(record.PendingFileTable, filesPerSort, func(inos []uint64) error {
		files, err := p.candidates(inos)
		for i := 0; i < len(files) && err == nil; i++ {
			p.running.Store(true)
			if err = p.planFile(files[i]); errors.Is(err, extents.ErrUnreadable) {
				p.reportDamage(files[i], err)
				err = nil
			}
		}
		return err
	})
	if err == nil {
		err = p.closePack()
	}
	for err == nil && p.workers.busy > 0 {
		err = p.store(p.workers.take())
	}
	return err
}

func (p *pass) reportDamage(file candidate, cause error) {
	p.damaged[file.ino] = file.ctime
	p.Log.Error("cannot optimise a damaged file; run bczfs fsck", "path", p.Catalog.Path(file.ino), "error", cause)
	if p.unreadable == nil {
		p.unreadable = fmt.Errorf("some files were left as they are; unmount and run bczfs fsck to list them: %w", cause)
	}
}
