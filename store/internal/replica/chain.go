package replica

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/bucket"
)

// chain is a writer's hold on the bucket's manifests: it makes sure that the newest is its own, and creates the next.
type chain struct{ *core }

// confirm fails with ErrOutOfDate unless the newest manifest is this DATA's.
func (c chain) confirm(ctx context.Context, b *bucket.Client) error {
	head, err := c.readHeadOr(ctx, b, c.current().last)
	if err != nil {
		return err
	}
	if restored, err := c.restoreLast(ctx, b, head); restored || err != nil {
		return err
	}
	return c.checkOwn(ctx, b, head)
}

// confirmCheaply takes one request and no listing. A successor's claim is always in the next place, and stays there.
func (c chain) confirmCheaply(ctx context.Context, b *bucket.Client) error {
	_, err := b.Get(ctx, manifestKey(c.current().last.seq+1))
	if errors.Is(err, bucket.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	return c.confirm(ctx, b)
}

// confirmNotSetBack takes no listing while all is well.
func (c chain) confirmNotSetBack(ctx context.Context, b *bucket.Client) error {
	last := c.current().last
	found, err := c.getManifest(ctx, b, last.seq)
	if err == nil && found.id != last.id || isLoss(err) {
		return c.confirm(ctx, b)
	}
	return err
}

// restoreLast writes this DATA's last manifest again if the bucket, whose newest is head, has lost nothing else of the index.
// One that was emptied or set back lacks parts too.
func (c chain) restoreLast(ctx context.Context, b *bucket.Client, head manifest) (restored bool, err error) {
	last := c.current().last
	leadsToLast := head.claim() == last.claim() || last.isClaim() && head.claim() == last.prior
	if c.link.Follower || head.seq >= last.seq || head.store != last.store || !leadsToLast {
		return false, nil
	}
	if whole, err := hasAllParts(ctx, b, last.state); !whole {
		return false, err
	}
	c.config.Log.Warn("the bucket has lost its newest manifest, which is being written again; let nothing else change objects there")
	return true, c.create(ctx, b, last)
}

// mendLast finds damage to the last manifest or its copy, which no listing shows. That manifest must be known to be the newest.
func (c chain) mendLast(ctx context.Context, b *bucket.Client) error {
	last := c.current().last
	for _, key := range withCopy(manifestKey(last.seq)) {
		_, err := getChecked(ctx, b, key, c.manifestOpener(last.seq))
		if errors.Is(err, errBadObject) {
			c.config.Log.Warn("the bucket's newest manifest is damaged, and is being written again; let nothing else change objects there", "key", key)
			err = b.Put(ctx, key, c.sealManifest(last))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// create writes a manifest and then its copy, which also keeps the number taken if the first is lost.
func (c chain) create(ctx context.Context, b *bucket.Client, m manifest) error {
	object := c.sealManifest(m)
	for _, key := range withCopy(manifestKey(m.seq)) {
		err := b.Create(ctx, key, object)
		if errors.Is(err, bucket.ErrExists) {
			var found manifest
			if found, err = getChecked(ctx, b, key, c.manifestOpener(m.seq)); errors.Is(err, errBadObject) {
				found, err = c.getManifest(ctx, b, m.seq)
			}
			if err == nil && found.id != m.id {
				return c.checkOwn(ctx, b, found)
			} else if errors.Is(err, bucket.ErrNotFound) {
				return fmt.Errorf("%w: manifest %d has come and gone", ErrOutOfDate, m.seq)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
