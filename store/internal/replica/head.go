package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"bczfs/store/internal/bucket"
)

func (c *core) getManifest(ctx context.Context, b *bucket.Client, seq uint64) (manifest, error) {
	return getEither(ctx, b, manifestKey(seq), c.manifestOpener(seq))
}

// listManifests returns in order the numbers, from one on, that a manifest or its copy has.
func listManifests(ctx context.Context, b *bucket.Client, first uint64) (numbers []uint64, err error) {
	after := ""
	if first > 1 {
		after = manifestKey(first-1) + copySuffix
	}
	for object, err := range b.List(ctx, headPrefix, after) {
		if err != nil {
			return nil, err
		}
		if seq, ok := parseManifestKey(originalOf(object.Key)); ok {
			numbers = append(numbers, seq)
		}
	}
	return slices.Compact(numbers), nil
}

// newestFrom returns the highest of those, or 0.
func newestFrom(ctx context.Context, b *bucket.Client, first uint64) (newest uint64, err error) {
	numbers, err := listManifests(ctx, b, first)
	return slices.Max(append(numbers, 0)), err
}

// readHeadOr is readHead for one who has a manifest, and so does not mind if that is the newest and is damaged.
func (c *core) readHeadOr(ctx context.Context, b *bucket.Client, last manifest) (manifest, error) {
	head, err := c.readHead(ctx, b, last.seq)
	if errors.Is(err, errBadObject) && last.seq != 0 {
		if newest, listErr := newestFrom(ctx, b, last.seq); listErr == nil && newest == last.seq {
			return last, nil
		}
	}
	return head, err
}

// readHead returns the newest manifest, or a zero one. It is cheapest if that is near a known number.
func (c *core) readHead(ctx context.Context, b *bucket.Client, near uint64) (manifest, error) {
	newest, err := newestFrom(ctx, b, near)
	if err == nil && newest == 0 && near > 1 {
		newest, err = newestFrom(ctx, b, 0)
	}
	if err != nil || newest == 0 {
		return manifest{}, err
	}
	return c.getManifest(ctx, b, newest)
}

// expectEmpty refuses a prefix that has no manifest, but other objects.
func expectEmpty(ctx context.Context, b *bucket.Client) error {
	for object, err := range b.List(ctx, "", "") {
		if err != nil {
			return err
		}
		_, isSegment := parseSegmentKey(object.Key)
		if _, _, isPart := parsePartKey(originalOf(object.Key)); isSegment || isPart {
			return expectNoStore(ctx, b)
		}
		if !strings.HasPrefix(object.Key, bucket.ProbePrefix) {
			return fmt.Errorf("%s holds something that is not a bczfs store, such as %q; name an empty prefix, or that of a store", b.Location(), object.Key)
		}
	}
	return nil
}

func (m manifest) describeHolder() string {
	return fmt.Sprintf("%s, last heard from at %s", m.holder, m.time.UTC().Format(time.RFC3339))
}

func (c *core) errHeld(head manifest) error {
	return fmt.Errorf("%w: %s; unmount it there, or mount with -o ro. If that writer is gone, mount with -o takeover: what it has not uploaded then stays in its DATA",
		ErrHeld, head.describeHolder())
}

// checkLineage refuses a head that is not of this DATA's store, or that is older than what DATA has seen.
func (c *core) checkLineage(head, last manifest) error {
	switch where := c.client.Location(); {
	case head.seq != 0 && head.store != c.link.Store:
		return fmt.Errorf("%w: %s holds another store; name the right prefix, or mount that one with an empty DATA", ErrOutOfDate, where)
	case head.seq < last.seq:
		return fmt.Errorf("%w: %s lacks manifest %d, so it is the wrong place, or has been emptied or set back; name the right place, or restore its objects. "+
			"What DATA has can be read with bczfs export", ErrOutOfDate, where, last.seq)
	}
	return nil
}

var errMovedOn = fmt.Errorf("%w: the store has since been written", ErrOutOfDate)

// checkOwn refuses any head but the one that this DATA wrote last. The error is errMovedOn only if the head is known to descend from that.
func (c *core) checkOwn(ctx context.Context, b *bucket.Client, head manifest) error {
	p := c.current()
	if err := c.checkLineage(head, p.last); err != nil || head.id == p.last.id || p.pending.seq != 0 && head.id == p.pending.id {
		return err
	}
	c.locked(func() { c.successor = head.holder })
	const goOn = "To go on writing, mount the bucket with an empty DATA"
	if descends, err := c.descendsFrom(ctx, b, head, p.last); !descends {
		cause := "has been set back and written again"
		if err != nil {
			cause = fmt.Sprintf("may have been set back (%s), and has been written", err.Error())
		}
		return fmt.Errorf("%w: %s %s by %s. It may lack any of this DATA's files: copy them out with -o ro or bczfs export. %s",
			ErrOutOfDate, b.Location(), cause, head.describeHolder(), goOn)
	}
	rescue := "All that was written here had reached the bucket"
	if c.hasUnsent() {
		rescue = "This DATA has changes that never reached the bucket: copy them out soon, with -o ro or bczfs export, since they may need objects that the new writer will delete"
	}
	return fmt.Errorf("%w by %s. %s. %s", errMovedOn, head.describeHolder(), rescue, goOn)
}

// descendsFrom is false for a bucket that has been restored and written again, whose keys and extents' numbers have other meanings.
func (c *core) descendsFrom(ctx context.Context, b *bucket.Client, head, last manifest) (_ bool, err error) {
	claim := head.claim()
	for m := head; claim.epoch > last.seq && m.claim() == claim; {
		if claim = m.prior; claim.epoch > last.seq {
			if m, err = c.getManifest(ctx, b, claim.epoch); err != nil {
				return false, err
			}
		}
	}
	return claim == last.claim(), nil
}
