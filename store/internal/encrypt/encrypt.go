// Package encrypt copies a store's records and extents into an encrypted one. It decodes nothing.
package encrypt

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strings"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/segments"
)

// Side is one of the two stores. Nothing else may use it meanwhile.
type Side struct {
	Index *index.DB
	Blobs *blobs.Set
}

const (
	recordsPerStep = 512
	// A commit follows once a step has so much data, or so many changes wait. An interruption loses no more.
	commitBytes, backlogBytes = 64 << 20, 8 << 20
)

type copier struct {
	from, to Side
	progress func(done int64)
	// done counts the stored bytes so far, and committed those that are durable.
	done, committed int64
}

// StoredBytes is what Copy's progress counts up to.
func StoredBytes(db *index.DB) (total int64, err error) {
	err = eachExtent(db, func(extent record.Extent) { total += extent.Stored })
	return total, err
}

func eachExtent(db *index.DB, visit func(record.Extent)) error {
	return db.View(func(tx *index.Tx) error {
		for key, value := range tx.Scan(record.In(record.ExtentTable).String(), record.In(record.ExtentTable).End()) {
			if extent, isExtent := extentIn(key, value); isExtent {
				visit(extent)
			}
		}
		return nil
	})
}

// removeUnused frees what an earlier run had written and not committed.
func removeUnused(s Side) error {
	used := map[record.SegmentID]bool{}
	all, err := s.Blobs.Segments.List()
	err = cmp.Or(err, eachExtent(s.Index, func(extent record.Extent) { used[extent.Segment] = true }))
	for _, segment := range all {
		if err == nil && !used[segment.ID] {
			err = s.Blobs.Segments.Remove(segment.ID)
		}
	}
	return err
}

// Copy makes one index hold the other's records, whatever it held before. It keeps the extents that an earlier run has
// sealed, if they are still the same. Seals change extents' sizes, so the records that sum those are still to be worked out.
func Copy(ctx context.Context, from, to Side, progress func(done int64)) error {
	c := copier{from: from, to: to, progress: progress}
	if err := removeUnused(to); err != nil {
		return err
	}
	for first := ""; first != lastKey; {
		records, end, err := c.nextRecords(first)
		if err == nil {
			err = c.step(ctx, records, first, end)
		}
		if err != nil {
			return err
		}
		first = end
	}
	return c.commit()
}

const lastKey = "\xff"

// nextRecords returns all that are to be copied from a key up to before end.
func (c *copier) nextRecords(first string) (records []index.Change, end string, err error) {
	end = lastKey
	err = c.from.Index.View(func(tx *index.Tx) error {
		var stored int64
		for key, value := range tx.Scan(first, lastKey) {
			if len(records) == recordsPerStep || stored >= commitBytes {
				end = key
				break
			}
			if extent, isExtent := extentIn(key, value); isExtent {
				stored += extent.Stored
			}
			if !isOfPlace(key) {
				records = append(records, index.Change{Key: key, Value: append([]byte{}, value...)})
			}
		}
		return nil
	})
	return records, end, err
}

// isOfPlace finds the records about the old store's segments and its bucket.
func isOfPlace(key string) bool {
	table := record.Table(key[0])
	return table == record.SegmentTable || table == record.ObjectTable || table == record.LedgerTable || strings.HasPrefix(key, record.LostRangesKeys().String())
}

func extentIn(key string, value []byte) (record.Extent, bool) {
	if _, rest, ok := record.CutNumber(key[1:]); !ok || rest != "" || record.Table(key[0]) != record.ExtentTable {
		return record.Extent{}, false
	}
	extent, err := record.DecodeExtent(value)
	return extent, err == nil
}

func (c *copier) step(ctx context.Context, records []index.Change, first, end string) error {
	had := map[string][]byte{}
	err := c.to.Index.View(func(tx *index.Tx) error {
		for key, value := range tx.Scan(first, end) {
			had[key] = append([]byte{}, value...)
		}
		return nil
	})
	for i := 0; i < len(records) && err == nil; i++ {
		r := &records[i]
		if extent, isExtent := extentIn(r.Key, r.Value); isExtent {
			earlier, _ := extentIn(r.Key, had[r.Key])
			c.done += extent.Stored
			if err := c.seal(ctx, &extent, &earlier); err != nil {
				// The next run need not repeat what is done.
				_ = cmp.Or(c.put(records[:i], nil), c.to.Index.Commit())
				return err
			}
			r.Value = extent.Encode()
			c.progress(c.done)
		}
	}
	if err == nil {
		err = cmp.Or(c.put(records, had), ctx.Err())
	}
	if err != nil || c.done-c.committed < commitBytes && c.to.Index.Backlog() < backlogBytes {
		return err
	}
	return c.commit()
}

// put deletes the records that the new index had in their place.
func (c *copier) put(records []index.Change, had map[string][]byte) error {
	return c.to.Index.Update(func(tx *index.Tx) error {
		for _, r := range records {
			if old, ok := had[r.Key]; !ok || !bytes.Equal(old, r.Value) {
				tx.Put(r.Key, r.Value)
			}
			delete(had, r.Key)
		}
		for key := range had {
			tx.Delete(key)
		}
		return nil
	})
}

func (c *copier) commit() error {
	if err := c.to.Index.Commit(); err != nil {
		return err
	}
	c.committed = c.done
	return c.to.Index.Tidy(index.Routine)
}

// seal makes an extent one of the new store. earlier is what that had under its number, or zero.
func (c *copier) seal(ctx context.Context, extent, earlier *record.Extent) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if extent.Segment == segments.GivenUp {
		extent.SealAs(seal.RandomID())
		return nil
	}
	if earlier.IsSealed() && isSame(earlier, extent) && c.to.Blobs.Verify(ctx, earlier) == nil {
		extent.SealAs(earlier.Seal)
		extent.Location = earlier.Location
		return nil
	}
	if err := c.to.Blobs.PutCopy(ctx, c.from.Blobs, extent); blobs.IsLoss(err) {
		return fmt.Errorf("%w; run bczfs fsck --repair on the old store, and then this command again", err)
	} else if err != nil {
		return err
	}
	c.to.Blobs.Segments.Unpin(extent.Location)
	return nil
}

func isSame(a, b *record.Extent) bool {
	return a.Checksum == b.Checksum && a.Coding == b.Coding && a.Length == b.Length && (a.Blocks == nil || a.Blocks.Lost == b.Blocks.Lost)
}
