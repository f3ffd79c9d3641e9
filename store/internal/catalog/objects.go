package catalog

import (
	"context"
	"errors"
	"iter"

	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// Objects yields the segments that have a name in the bucket, from first on.
func (tx Segments) Objects(first record.SegmentID) iter.Seq[record.Object] {
	return func(yield func(record.Object) bool) {
		for id, value := range tx.numbered(record.In(record.ObjectTable), uint64(first)) {
			object, err := record.DecodeObject(record.SegmentID(id), value)
			if !tx.check(err, "an object") || !yield(object) {
				return
			}
		}
	}
}

// Object returns a segment's name in the bucket, if it has one.
func (tx Segments) Object(id record.SegmentID) (record.Object, bool) {
	value := tx.Get(record.ObjectKey(id))
	if value == nil {
		return record.Object{}, false
	}
	object, err := record.DecodeObject(id, value)
	return object, tx.check(err, "an object")
}

// EachObject visits all objects in order, outside any transaction.
func (c *Catalog) EachObject(ctx context.Context, visit func(record.Object) error) error {
	for next := record.SegmentID(0); ; {
		var objects []record.Object
		err := c.View(func(tx *Tx) error {
			for object := range tx.Segments().Objects(next) {
				if objects, next = append(objects, object), object.Segment+1; tx.Spent() {
					break
				}
			}
			return ctx.Err()
		})
		for i := 0; i < len(objects) && err == nil; i++ {
			err = visit(objects[i])
		}
		if err != nil || len(objects) == 0 {
			return err
		}
	}
}

// DropObject makes garbage of the object of a segment that holds nothing, if it has one.
func (tx Segments) DropObject(id record.SegmentID) {
	if object, ok := tx.Object(id); ok {
		tx.Delete(record.ObjectKey(id))
		// The clock has the last commit that has begun. Any later one includes this transaction.
		clock, err := record.DecodeClock(tx.Get(record.ClockKey))
		tx.check(err, "its clock")
		tx.Put(record.GarbagePrefix+object.Name(), record.Garbage{After: clock.Commit}.Encode())
	}
}

// Raw returns the typed view of a transaction that the index has begun. It must edit no node, extent or counter.
func (c *Catalog) Raw(raw *index.Tx) *Tx { return &Tx{Tx: raw, catalog: c} }

// Reload drops all that is kept in memory, while the index switches to another writer's state.
func (c *Catalog) Reload(tx *Tx) error {
	for i := range c.recent {
		c.recent[i].Store(nil)
	}
	c.known.clear()
	c.sumOfSizes.Store(tx.Counters().Logical)
	c.snapshots = snapshotTable{}
	refuse := func(damage error) error { return damage }
	if err := c.loadSnapshots(tx, refuse); err != nil {
		return err
	}
	return errors.Join(c.loadPolicies(tx, refuse), c.loadQuotas(tx, refuse))
}
