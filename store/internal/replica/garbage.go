package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// Each dead object has a record, so deleting needs no listing. Only a writer that was killed or
// taken over leaves objects without one, and its successor sweeps for those once.

const keysPerDelete = 1000

// discard makes garbage of objects that no manifest from the last on names.
func (r *Replica) discard(keys []string) error {
	now := time.Now()
	r.garbageDue = now
	return r.editGarbage(keys, record.Garbage{Since: now.UnixMilli()}.Encode())
}

// editGarbage sets the records of objects, or deletes them for a nil value.
func (r *Replica) editGarbage(keys []string, value []byte) error {
	for some := range slices.Chunk(keys, keysPerDelete) {
		err := r.Catalog.Apply(func(tx *catalog.Tx) error {
			for _, key := range some {
				if value == nil {
					tx.Delete(record.GarbagePrefix + key)
				} else {
					tx.Put(record.GarbagePrefix+key, value)
				}
			}
			return nil
		})
		if err == nil {
			err = r.Commit()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deleteDead deletes nothing from a bucket that has been restored meanwhile, whose state may need it.
func (r *Replica) deleteDead(ctx context.Context, b *bucket.Client, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	if err := r.confirmNotSetBack(ctx, b); err != nil {
		return err
	}
	return b.Delete(ctx, keys)
}

// tidy deletes what is due. It uses the network only if something is.
func (r *Replica) tidy(ctx context.Context, b *bucket.Client) error {
	now := time.Now()
	if !r.garbageDue.IsZero() && !now.Before(r.garbageDue) {
		if err := r.collect(ctx, b, now); err != nil {
			return err
		}
	}
	if at := r.current().sweepAt; at.IsZero() || now.Before(at) || r.epoch == 0 {
		return nil
	}
	if err := r.sweep(ctx, b); err != nil {
		return err
	}
	p := r.current()
	p.sweepAt = time.Time{}
	return r.save(p)
}

// collect starts the grace of the garbage that the bucket's state no longer names, and deletes that whose grace is over.
func (r *Replica) collect(ctx context.Context, b *bucket.Client, now time.Time) error {
	var nextDue time.Time
	waitFor := func(since time.Time) {
		if due := since.Add(r.link.Grace); nextDue.IsZero() || due.Before(nextDue) {
			nextDue = due
		}
	}
	published, rescue := r.current().mark.Commit, r.current().rescue
	isRescued := func(key string) bool {
		_, seq, isSegment := parsePair(key, record.GarbagePrefix+record.ObjectPrefix)
		return isSegment && seq <= rescue.upTo && now.Before(rescue.until)
	}
	for from, more := record.GarbagePrefix, true; more; {
		var unnamed, due []string
		more = false
		err := r.Catalog.View(func(tx *catalog.Tx) error {
			for key, value := range tx.Scan(from, record.GarbageEnd) {
				if from, more = key, tx.Spent(); more {
					break
				}
				switch garbage, err := record.DecodeGarbage(value); {
				case err != nil:
					return fmt.Errorf("%w: a record of garbage: %w", index.ErrDamaged, err)
				case garbage.Since == 0 && garbage.After < published:
					unnamed = append(unnamed, key[len(record.GarbagePrefix):])
					waitFor(now)
				case garbage.Since == 0:
				case isRescued(key):
					waitFor(rescue.until.Add(-r.link.Grace))
				case now.Sub(time.UnixMilli(garbage.Since)) >= r.link.Grace:
					due = append(due, key[len(record.GarbagePrefix):])
				default:
					waitFor(time.UnixMilli(garbage.Since))
				}
			}
			return nil
		})
		if err == nil {
			err = r.editGarbage(unnamed, record.Garbage{Since: now.UnixMilli()}.Encode())
		}
		if err == nil {
			err = r.deleteDead(ctx, b, due)
		}
		if err == nil {
			err = r.editGarbage(due, nil)
		}
		if err != nil {
			return err
		}
	}
	r.garbageDue = nextDue
	return nil
}

// sweep deletes the objects from before this run's claim that the index knows nothing of.
// No later writer can come to name one: it starts from a state of this run's, and gives its own objects higher numbers.
func (r *Replica) sweep(ctx context.Context, b *bucket.Client) error {
	if err := r.Index.Sound(); err != nil {
		return err
	}
	p, inUse := r.current(), map[string]bool{}
	for _, key := range slices.Concat(p.last.state.base.keys(), p.last.state.changes.keys()) {
		inUse[key] = true
	}
	var strays []string
	for object, err := range b.List(ctx, "", "") {
		var isStray bool
		if err == nil && !inUse[object.Key] {
			isStray, err = r.isStray(ctx, b, object.Key)
		}
		if isStray {
			strays = append(strays, object.Key)
		}
		if err == nil && len(strays) == keysPerDelete {
			err, strays = r.deleteDead(ctx, b, strays), nil
		}
		if err != nil {
			return err
		}
	}
	return r.deleteDead(ctx, b, strays)
}

// parsePair reads the two numbers that follow a prefix in a key.
func parsePair(key, prefix string) (first, second uint64, ok bool) {
	rest, ok := strings.CutPrefix(key, prefix)
	_, err := fmt.Sscanf(rest, "%d-%d", &first, &second)
	return first, second, ok && err == nil
}

// isStray leaves alone any key that bczfs would not have made.
func (r *Replica) isStray(ctx context.Context, b *bucket.Client, key string) (isStray bool, err error) {
	var object record.Object
	manifestSeq, isManifest := parseManifestKey(key)
	if segment, seq, ok := parsePair(key, record.ObjectPrefix); ok {
		object = record.Object{Segment: record.SegmentID(segment), Seq: seq}
		isStray = key == object.Name() && seq <= r.epoch
	} else if epoch, number, ok := parsePair(key, partPrefix); ok {
		isStray = key == partKey(epoch, number) && epoch < r.epoch
	} else {
		isStray = isManifest && manifestSeq < r.epoch || strings.HasPrefix(key, bucket.ProbePrefix) && len(key) == len(bucket.ProbePrefix)+probeNameBytes
	}
	if !isStray {
		return false, nil
	}
	err = r.Catalog.View(func(tx *catalog.Tx) error {
		named, isNamed := tx.Object(object.Segment)
		isStray = tx.Get(record.GarbagePrefix+key) == nil && (!isNamed || named.Seq != object.Seq)
		return nil
	})
	if err != nil || !isStray || !isManifest {
		return isStray && err == nil, err
	}
	m, err := getManifest(ctx, b, manifestSeq)
	if errors.Is(err, bucket.ErrNotFound) || errors.Is(err, errBadObject) {
		return false, nil
	}
	return err == nil && !m.isClaim(), err
}

// probeNameBytes is the length of the random part of a probe's key.
const probeNameBytes = 26
