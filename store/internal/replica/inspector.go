package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
	"bczfs/store/internal/segments"
)

// Inspector reads a DATA as it stands, for fsck, export, or a read-only mount of a writer's. It changes neither the bucket nor the cache.
type Inspector struct {
	*core
	// whole is nil until ReadWhole.
	whole *wholeReader
}

// Prepare implements Replica.
func (in *Inspector) Prepare(context.Context, index.Options, func() error) error {
	blank, err := IsBlank(in.dir)
	if blank && err == nil {
		return errors.New("its index was being downloaded from the bucket; mount it to finish that")
	}
	return err
}

// Start implements Replica. It does not use the network.
func (in *Inspector) Start(ctx context.Context, parts Parts) error {
	parts.Frozen = func() bool { return true }
	if err := in.load(ctx, parts); err != nil || in.link.Follower {
		return err
	}
	// A repair's commits are for the next mount to send.
	_, err := in.startClock(func(uint64) {})
	// A damaged index is for fsck to find.
	_ = in.reviewLosses(ctx)
	return err
}

// Status implements Replica.
func (in *Inspector) Status() Status { return in.status(RoleReadOnly) }

// LastStatus has the role that DATA last had, and why its last unmount could not release the store, if it could not.
func (in *Inspector) LastStatus() Status {
	status, p := in.status(RoleWriter), in.current()
	if in.link.Follower {
		status.Role = RoleFollower
	}
	status.LastError, status.LastErrorTime, status.FailingSince = p.failure, p.failedAt, p.failedAt
	return status
}

// CheckHistory fails unless the bucket has DATA's last state, or one that follows from it.
// Another history has other bytes under the same keys, which would pass for damage.
func (in *Inspector) CheckHistory(ctx context.Context) (isNewest bool, err error) {
	if in.client == nil {
		return false, unavailable(in.noClient)
	}
	head, err := in.readHeadOr(ctx, in.client, in.current().last)
	if err == nil {
		err = in.checkOwn(ctx, in.client, head)
	}
	switch {
	case errors.Is(err, ErrOutOfDate) && !errors.Is(err, errMovedOn):
		// It has been reached, but can serve no better than in an outage.
		return false, marked{errors.New(err.Error()), blobs.ErrUnavailable}
	case err != nil && !errors.Is(err, errMovedOn):
		return false, unavailable(err)
	}
	return err == nil, nil
}

// ExpectAll fails unless DATA has all that the store has, and no writer elsewhere may be adding to that.
func (in *Inspector) ExpectAll(ctx context.Context) error {
	isNewest, err := in.CheckHistory(ctx)
	switch last := in.current().last; {
	case err != nil:
		return err
	case !isNewest:
		return fmt.Errorf("%w: the store has since been written elsewhere; mount and unmount this DATA to catch up, or name the last writer's", ErrOutOfDate)
	case in.link.Follower && !last.released:
		return fmt.Errorf("%w: %s; unmount it there, and name its DATA", ErrHeld, last.describeHolder())
	}
	return nil
}

// Verify returns what is wrong in the bucket that DATA could put right: parts of the index, and the objects that parity
// or a file can mend. A repair has the next mount upload those again. It finds nothing once the bucket has moved on.
func (in *Inspector) Verify(ctx context.Context, repair bool) (faults []error, err error) {
	if isNewest, err := in.CheckHistory(ctx); !isNewest {
		return nil, err
	}
	p := in.current()
	if p.last.isStandIn {
		faults = append(faults, fmt.Errorf("the bucket's newest state cannot be read, so an older one was checked: %s", p.last.state.describe()))
	}
	damaged, err := in.verifyParts(ctx, p.last.state)
	for _, key := range slices.Sorted(maps.Keys(damaged)) {
		faults = append(faults, damaged[key])
	}
	if err != nil {
		return nil, unavailable(err)
	}
	if len(faults) > 0 && repair {
		p.mark, p.pendingMark = relay.Mark{}, relay.Mark{}
		err = in.save(p)
	}
	if err != nil {
		return faults, err
	}
	if fault, err := in.verifyKeys(ctx); err != nil {
		return nil, unavailable(err)
	} else if fault != nil {
		faults = append(faults, fault)
	}
	err = in.Catalog.EachObject(ctx, func(object record.Object) error {
		fault, err := in.verifyObject(ctx, object, repair)
		if fault == nil || err != nil {
			return err
		}
		if faults = append(faults, fault); !repair {
			return nil
		}
		return in.Catalog.Apply(func(tx *catalog.Tx) error {
			tx.Segments().DropObject(object.Segment)
			return nil
		})
	})
	if err == nil && repair {
		err = in.Commit()
	}
	return faults, err
}

// verifyParts reads both copies of each. It passes over a copy that is missing, as format 2 has none and any audit writes it.
func (c *core) verifyParts(ctx context.Context, s state) (faults map[string]error, err error) {
	faults = map[string]error{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(c.partsAloft())
	for _, key := range s.keys() {
		group.Go(func() error {
			for _, name := range withCopy(key) {
				_, err := getChecked(ctx, c.client, name, func(object []byte) ([][]byte, error) { return c.openPart(s, key, object) })
				if err != nil && !isLoss(err) {
					return err
				}
				if err != nil && (name == key || errors.Is(err, errBadObject)) {
					c.locked(func() { faults[key] = fmt.Errorf("a part of the index in the bucket cannot be read: %w", err) })
				}
			}
			return nil
		})
	}
	return faults, group.Wait()
}

// verifyObject passes over one that has lost extents, since their files have been named. A repair gives the segment a sound file.
func (in *Inspector) verifyObject(ctx context.Context, object record.Object, repair bool) (fault, err error) {
	if !in.Segments.IsPublished(object.Segment) || in.whole != nil && in.whole.foundSound(object.Segment) {
		return nil, nil
	}
	// A scrub passes over those that hold nothing, too.
	if isLive, err := in.isLive(object.Segment); !isLive {
		return nil, err
	}
	found, err := in.inspectSurely(ctx, object)
	if err != nil || !found.isMendable() {
		return nil, err
	}
	if repair && !in.readSoundFile(ctx, object, make([]byte, object.Size)) {
		err = errors.Join(in.Segments.Restore(object.Segment, found.whole[:object.Size]), in.dir.Sync(segments.Dir))
	}
	return found.fault, err
}
