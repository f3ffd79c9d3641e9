package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/fetch"
	"bczfs/store/internal/record"
)

// role is where the reading and writing of segments depends on the role. The core's own methods suit a DATA that stands still.
type role interface {
	// noteMissing is told of an object that is gone, the progress before that was found, and the newest manifest.
	// It fails if the index may only be out of date.
	noteMissing(ctx context.Context, id record.SegmentID, before progress, head manifest) error
	// vouch reports whether the bucket has a published segment at its length, so that new data may come to depend on it.
	vouch(ctx context.Context, id record.SegmentID) (bool, error)
	// noteGrowth is told that more is unsent.
	noteGrowth()
	// noteDamaged is told of an object that a read has had to mend.
	noteDamaged(id record.SegmentID)
	// mendBucket reports whether this is the writer, and has run mend with success.
	mendBucket(ctx context.Context, mend func(*auditor) error) (done bool)
}

func (c *core) noteMissing(_ context.Context, _ record.SegmentID, before progress, head manifest) error {
	if head.id == before.last.id || head.id == before.pending.id {
		return nil
	}
	return fmt.Errorf("the object is gone, and the store has since been written by %s; mount the bucket with an empty DATA", head.describeHolder())
}

func (c *core) vouch(context.Context, record.SegmentID) (bool, error) { return false, nil }

func (c *core) noteGrowth() {}

// remote is the core as the segments and the blobs see it.
type remote struct {
	*fetch.Cache
	c *core
}

func (v remote) Read(ctx context.Context, at record.Location, into []byte) error {
	if !v.c.Segments.IsPublished(at.Segment) {
		return blobs.ErrAbsent
	}
	err := v.Cache.Read(ctx, at, into)
	v.c.parity.correct(at, into)
	return err
}

func (v remote) Parity() blobs.Source { return v.c.parity }

func (v remote) Forget(id record.SegmentID) {
	v.Cache.Forget(id)
	v.c.parity.forget(id)
}

func (v remote) Trouble() error { return v.c.Trouble() }

func (v remote) Vouch(ctx context.Context, id record.SegmentID) (bool, error) {
	return v.c.role.vouch(ctx, id)
}

func (v remote) NoteGrowth() {
	v.Trim()
	v.c.role.noteGrowth()
}

// unavailable keeps only the text of its cause, whose errno must not pass for a local one.
func unavailable(cause error) error {
	return fmt.Errorf("%w: %s", blobs.ErrUnavailable, cause.Error())
}

// Locate and Download are for the cache.
func (c *core) Locate(first record.SegmentID) (found record.Object, err error) {
	err = c.Catalog.View(func(tx *catalog.Tx) error {
		for found = range tx.Segments().Objects(first) {
			break
		}
		return nil
	})
	return found, err
}

// Download fails with ErrUnavailable unless the bytes are certain to be lost, or no longer wanted.
func (c *core) Download(ctx context.Context, object record.Object, into []byte, offset int64) error {
	if c.client == nil {
		return c.Trouble()
	}
	err := c.client.ReadAt(ctx, object.Name(), into, offset)
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, bucket.ErrNotFound) && !errors.Is(err, bucket.ErrShort):
		return unavailable(err)
	}
	if now, _ := c.Locate(object.Segment); now == object {
		// The index may be behind a bucket whose writer has since deleted objects.
		before := c.current()
		head, err := c.readHeadOr(ctx, c.client, before.last)
		if err == nil {
			err = c.checkLineage(head, before.last)
		}
		if err == nil {
			err = c.role.noteMissing(ctx, object.Segment, before, head)
		}
		if err != nil {
			return unavailable(err)
		}
	}
	return fmt.Errorf("%s: %w", err.Error(), fs.ErrNotExist)
}
