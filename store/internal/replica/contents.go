package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
)

// An object is its segment's bytes and then, unless it has no parity, a tail: zeros at least to the end of the block, and the parity.
// Without the zeros, one bad block could take both the segment's end and the parity for it.

var errDamagedObject = errors.New("an object is damaged or missing")

// allowance is the bytes of the segments that are in a bucket or have just been named, and those of their parity.
// total also counts the segments that are yet to be named.
type allowance struct{ data, parity, total int64 }

func (c *core) allowance() *allowance {
	tails := c.Segments.PublishedParity()
	data := c.Segments.PublishedBytes() - tails
	return &allowance{data, tails, data + c.Segments.Unsent()}
}

// burstsFrom is the size of a store that can afford to protect its small objects from bursts.
const burstsFrom = 64_000_000

// withParity plans an object's parity. That for a burst would double most small objects, so they
// get it only for as long as all parity stays within a point above the percentage.
func (a *allowance) withParity(object record.Object, percent int) record.Object {
	if percent == 0 || object.Size == 0 {
		return object
	}
	strength, padding := parity.Strength{Percent: percent}, int64(len(disk.Padding(object.Size)))
	l, gap := strength.PlanWithin(object.Size)
	if a.data += object.Size; a.total < burstsFrom || a.parity+padding+gap+l.Bytes() > a.data*int64(percent+1)/100 {
		l, gap = strength.Plan(object.Size), 0
	}
	object.Stripes, object.Rows, object.Tail = l.Stripes, l.Rows, padding+gap+l.Bytes()
	a.parity += object.Tail
	return object
}

// layoutOf is not ok for an object that has no parity.
func layoutOf(object record.Object) (l parity.Layout, ok bool) {
	l = parity.Layout{Length: object.Size, Stripes: object.Stripes, Rows: object.Rows}
	return l, l.IsValid() && l.Bytes() <= object.Tail
}

// setTail makes the end of a whole object fit its segment's bytes, and counts the bytes of the blocks that did not.
func setTail(object record.Object, whole []byte) (changed int64, err error) {
	l, ok := layoutOf(object)
	if !ok {
		return 0, nil
	}
	stored, err := l.Encode(bytes.NewReader(whole))
	for at, tail := object.Size, append(make([]byte, object.Tail-l.Bytes()), stored...); len(tail) > 0 && err == nil; {
		part := tail[:min(int64(len(tail)), disk.BlockBytes-at%disk.BlockBytes)]
		if !bytes.HasPrefix(whole[at:], part) {
			changed += int64(copy(whole[at:], part))
		}
		at, tail = at+int64(len(part)), tail[len(part):]
	}
	return changed, err
}

func (c *core) readSoundFile(ctx context.Context, object record.Object, into []byte) bool {
	id := object.Segment
	if c.Segments.IsAway(id) || c.Segments.Read(record.Location{Segment: id}, into) != nil {
		return false
	}
	bad, err := c.badExtents(ctx, id, into)
	return len(bad) == 0 && err == nil
}

// readFile leaves out the blocks that the disk has lost, and what a short file lacks.
func (c *core) readFile(id record.SegmentID, into []byte) error {
	err := c.Segments.Read(record.Location{Segment: id}, into)
	if !disk.IsDamage(err) || disk.IsMissing(err) {
		return err
	}
	for at := 0; at < len(into); at += disk.BlockBytes {
		if err := c.Segments.Read(record.Location{Segment: id, Offset: int64(at)}, into[at:min(at+disk.BlockBytes, len(into))]); err != nil && !disk.IsDamage(err) {
			return err
		}
	}
	return nil
}

// readNear fills in what DATA has of a segment, unchecked.
func (c *core) readNear(id record.SegmentID, into []byte) {
	if c.Segments.IsAway(id) || c.readFile(id, into) != nil {
		c.cache.ReadKept(id, into)
	}
}

// badExtents returns those of a segment whose checksums contents do not have.
func (c *core) badExtents(ctx context.Context, id record.SegmentID, contents []byte) (bad []record.Extent, err error) {
	var members []record.Extent
	var next record.ExtentID
	err = c.Catalog.ViewInSteps(ctx, func(tx *catalog.Tx) (more bool) {
		for member := range tx.Segments().MembersFrom(id, next) {
			if extent := tx.Extent(member); extent != nil {
				members = append(members, *extent)
			}
			if next = member + 1; tx.Spent() {
				return true
			}
		}
		return false
	})
	for _, member := range members {
		if c.Blobs.Check(&member, partOf(contents, &member)) != nil {
			bad = append(bad, member)
		}
	}
	return bad, err
}

func partOf(contents []byte, extent *record.Extent) []byte {
	size := int64(len(contents))
	return contents[min(extent.Offset, size):min(extent.Offset+extent.Stored, size)]
}

// fillIn puts bad extents right from DATA: a file, its parity or the cache. It returns those that are left, and what is wrong with the first.
func (c *core) fillIn(contents []byte, bad []record.Extent) (filled int64, lost record.Ranges, damage error) {
	for _, extent := range bad {
		if part := partOf(contents, &extent); int64(len(part)) == extent.Stored && c.Blobs.IsNear(&extent) {
			if sound := make([]byte, len(part)); c.Blobs.Get(blobs.Impatient, &extent, sound) == nil {
				filled += int64(copy(part, sound))
				continue
			}
		}
		lost = append(lost, record.Range{From: extent.Offset, To: extent.Offset + extent.Stored})
		damage = cmp.Or(damage, c.Blobs.Check(&extent, partOf(contents, &extent)))
	}
	return filled, record.Merged(lost), damage
}

// complete makes a whole object of what has been read of its segment from DATA, or says why that cannot be done.
func (c *core) complete(ctx context.Context, object record.Object, whole []byte) error {
	bad, err := c.badExtents(ctx, object.Segment, whole[:object.Size])
	if err != nil {
		return err
	}
	if _, _, err = c.fillIn(whole[:object.Size], bad); err == nil {
		_, err = setTail(object, whole)
	}
	return err
}

func (c *core) isLive(id record.SegmentID) (bool, error) {
	return catalog.Read(c.Catalog, func(tx *catalog.Tx) bool { return tx.Segments().LiveBytes(id) > 0 })
}

// inspection is what a download of a whole object has shown.
type inspection struct {
	// whole is the object as it should be, but for the lost extents.
	whole []byte
	lost  record.Ranges
	// fault is nil if the bucket has just that. Otherwise wrongBytes says about how much differs.
	fault      error
	wrongBytes int64
	// blocks are those that the object's parity has put right, by their offsets.
	blocks map[int64][]byte
}

func (i inspection) isMendable() bool { return i.fault != nil && len(i.lost) == 0 }

// inspect goes past the cache, and mends in memory: from the object's parity, and then from DATA.
func (c *core) inspect(ctx context.Context, object record.Object) (found inspection, err error) {
	found.whole = make([]byte, object.Length())
	contents := found.whole[:object.Size]
	cause := c.Download(ctx, object, found.whole, 0)
	if err = cause; disk.IsMissing(err) && object.Tail > 0 {
		err = c.Download(ctx, object, contents, 0)
	}
	if disk.IsMissing(err) {
		// An object that no extent is in any more need not be there.
		if isLive, err := c.isLive(object.Segment); !isLive {
			return found, err
		}
		c.readNear(object.Segment, contents)
		found.wrongBytes = object.Size
	} else if err != nil {
		return found, errors.Join(err, ctx.Err())
	}
	received := bytes.Clone(found.whole[object.Size:])
	inTail, err := setTail(object, found.whole)
	if l, _ := layoutOf(object); inTail > 0 && cause == nil && err == nil {
		found.blocks, err = l.Mend(contents, received[object.Tail-l.Bytes():])
	}
	bad, badErr := c.badExtents(ctx, object.Segment, contents)
	if err := errors.Join(err, badErr); err != nil || cause == nil && inTail == 0 && len(bad) == 0 {
		return found, err
	}
	filled, lost, damage := c.fillIn(contents, bad)
	for _, block := range found.blocks {
		filled += int64(len(block))
	}
	copy(found.whole[object.Size:], received)
	inTail, err = setTail(object, found.whole)
	found.lost, found.wrongBytes = lost, max(found.wrongBytes, filled)+inTail
	found.fault = fmt.Errorf("%w: %s: %w", errDamagedObject, object.Name(), cmp.Or(cause, damage, errors.New("it fails a checksum")))
	return found, err
}

// inspectSurely looks again at a fault, since that may have been on the way.
func (c *core) inspectSurely(ctx context.Context, object record.Object) (inspection, error) {
	if found, err := c.inspect(ctx, object); found.fault == nil || err != nil {
		return found, err
	}
	return c.inspect(ctx, object)
}

// downloadSound looks again only if extents are lost, and then fails with errDamagedObject.
func (c *core) downloadSound(ctx context.Context, object record.Object) (found inspection, err error) {
	for range 2 {
		if found, err = c.inspect(ctx, object); len(found.lost) == 0 || err != nil {
			return found, err
		}
	}
	return found, found.fault
}
