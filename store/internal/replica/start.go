package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/fetch"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
	"bczfs/store/internal/segments"
)

// Segments are made this large where local space and memory allow, since each costs a request.
const leastSegmentBytes = 8 << 20

// findHead returns the newest manifest, which is zero in an empty prefix, unless DATA has a state of that store already.
func (c *core) findHead(ctx context.Context) (head manifest, isNew bool, err error) {
	blank, err := IsBlank(c.dir)
	if err != nil || c.linked && !blank {
		return manifest{}, false, err
	}
	head, err = c.readHead(ctx, c.client, 0)
	switch {
	case errors.Is(err, errBadObject) && blank:
		head, err = c.standIn(ctx, manifest{}, nil, err)
	case err == nil && head.seq == 0:
		err = expectEmpty(ctx, c.client)
	}
	switch where := c.client.Location(); {
	case err != nil:
	case c.linked && head.store != c.link.Store:
		err = fmt.Errorf("%w: %s does not hold the store that DATA was a copy of; name an empty DATA", ErrOutOfDate, where)
	case head.state.seq != 0 && !blank:
		err = fmt.Errorf("%s already holds a store, and DATA another; name an empty prefix for this one, or an empty DATA for that one", where)
	}
	return head, err == nil, err
}

// load joins the store's parts, and reads what DATA knows of the bucket.
func (c *core) load(ctx context.Context, parts Parts) (err error) {
	if c.Parts = parts; c.linked {
		err = c.loadProgress()
	} else {
		err = Forget(c.dir, c.Catalog)
	}
	if err != nil {
		return err
	}
	if c.progress.isWriter && c.link.Follower {
		return errForeignLink
	}
	if c.progress.last.isStandIn {
		c.announce(slog.LevelWarn, "the bucket's newest state cannot be read, so this is an older one: "+c.progress.last.state.describe())
	}
	return c.loadSegments(ctx)
}

// startClock is for a DATA that is or was a writer's.
func (c *core) startClock(changed func(commit uint64)) (*relay.Clock, error) {
	clock, err := relay.StartClock(c.Index, changed)
	if err == nil {
		c.locked(func() {
			if c.lastChange = clock.Read().Change; c.hasUnsentLocked() {
				c.unsentSince = cmp.Or(c.progress.last.time, time.Now())
			}
		})
	}
	return clock, err
}

// hasMoved reports whether the bucket is to be found somewhere else than last time.
func (c *core) hasMoved() bool {
	return c.link.URL != c.remembered.URL || c.link.Endpoint != c.remembered.Endpoint
}

// getInTouch runs the first requests of a DATA that goes on in its role. Only at a new address does it wait out an outage.
func (c *core) getInTouch(ctx context.Context, work func(*bucket.Client) error) error {
	if c.hasMoved() {
		return work(c.client)
	}
	return c.briefly(ctx, work)
}

// goOnAfter follows those, and fails unless the store can do without them for now.
func (c *core) goOnAfter(err error) error {
	// A full disk must not keep anyone from mounting it and deleting files.
	if err != nil && (c.hasMoved() || !errors.Is(err, bucket.ErrUnavailable) && !disk.IsFull(err)) {
		return err
	}
	if c.noteAttempt(err); err == nil {
		c.cache.Trim()
	}
	if err := c.saveLink(); !disk.IsFull(err) {
		return err
	}
	return nil
}

func (c *core) loadSegments(ctx context.Context) (err error) {
	c.cache, err = fetch.Open(fetch.Config{
		Data: c.dir, Source: c, Room: func() int64 { return c.limit.Load() - c.Segments.Unsent() },
		MayWrite: func() bool { return !c.Frozen() }, HasSpace: func() bool { return !c.DiskShort() },
		IsAway: c.Segments.IsAway, Evict: c.Segments.Evict, MemoryBytes: c.config.MemoryBytes / 4,
	})
	if err != nil {
		return err
	}
	most := min(c.SegmentBytes, c.config.MemoryBytes/4)
	if c.link.LocalBytes != 0 {
		most = min(most, c.link.LocalBytes/16)
	}
	most = max(most, segments.MinBytes)
	if err := c.Segments.Attach(remote{c.cache, c}, min(leastSegmentBytes, most), most); err != nil {
		return err
	}
	c.Blobs.Attach(remote{c.cache, c})
	if c.link.LocalBytes == 0 {
		c.link.LocalBytes = max((disk.Measure(c.dir).Free+c.Segments.Unsent()+c.cache.Bytes())/2, minLocalBytes)
	}
	c.limit.Store(c.link.LocalBytes)
	published := c.progress.last.state.seq
	return c.Catalog.EachObject(ctx, func(object record.Object) error {
		c.noteObject(object, object.Seq <= published)
		return nil
	})
}

func (c *core) noteObject(object record.Object, isPublished bool) {
	if c.Segments.Note(object, isPublished) && isPublished {
		c.cache.Adopt(object)
	}
}
