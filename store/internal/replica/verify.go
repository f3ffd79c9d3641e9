package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// CheckHistory fails unless the bucket has DATA's last state, or one that follows from it.
// Another history has other bytes under the same keys, which would pass for damage.
func (r *Replica) CheckHistory(ctx context.Context) (isNewest bool, err error) {
	if r.client == nil {
		return false, unavailable(r.noClient)
	}
	if err = r.confirm(ctx, r.client); err != nil && !errors.Is(err, errMovedOn) {
		return false, unavailable(err)
	}
	return err == nil, nil
}

// Verify returns what is wrong in the bucket that DATA could put right: parts of the index, and the objects of segments
// that still have a file. A repair has the next mount upload those again. It finds nothing once the bucket has moved on.
func (r *Replica) Verify(ctx context.Context, repair bool) (faults []error, err error) {
	if isNewest, err := r.CheckHistory(ctx); !isNewest {
		return nil, err
	}
	p := r.current()
	for _, err := range r.download(ctx, r.client, slices.Concat(p.last.state.base.keys(), p.last.state.changes.keys())) {
		if errors.Is(err, errBadObject) || errors.Is(err, bucket.ErrNotFound) {
			faults = append(faults, fmt.Errorf("the index in the bucket cannot be recovered: %w", err))
		} else if err != nil {
			return nil, unavailable(err)
		}
	}
	if len(faults) > 0 && repair {
		p.mark, p.pendingMark = index.Mark{}, index.Mark{}
		err = r.save(p)
	}
	if err != nil {
		return faults, err
	}
	err = r.Catalog.EachObject(ctx, func(object record.Object) error {
		fault, err := r.verifyObject(ctx, object)
		if fault == nil {
			return err
		}
		if faults = append(faults, fault); !repair {
			return nil
		}
		return r.Catalog.Apply(func(tx *catalog.Tx) error {
			tx.DropObject(object.Segment)
			return nil
		})
	})
	if err == nil && repair {
		err = r.Commit()
	}
	return faults, err
}

// verifyObject passes over a segment whose file is missing or damaged, since readers go to the object for that.
func (r *Replica) verifyObject(ctx context.Context, object record.Object) (fault, err error) {
	if !r.Segments.IsPublished(object.Segment) || r.Segments.IsAway(object.Segment) {
		return nil, nil
	}
	contents := make([]byte, object.Size)
	if !r.readSoundFile(ctx, object, contents) {
		return nil, ctx.Err()
	}
	if err = r.downloadChecked(ctx, object, contents); errors.Is(err, errDamagedObject) {
		return err, nil
	}
	return nil, err
}
