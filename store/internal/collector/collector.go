// Package collector gives the space of dead extents back to the disk.
//
// It keeps to one rule: bytes leave a segment only after a durable commit has stopped naming them.
package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/space"
)

// Effort says how much dead space is worth a copy.
type Effort int

const (
	// DeleteOnly copies nothing.
	DeleteOnly Effort = iota
	// Sparing is for when the optimiser is about to empty segments anyway.
	Sparing
	Routine
	Thorough
)

// Collector is safe for concurrent use.
type Collector struct {
	Catalog  *catalog.Catalog
	Segments *segments.Set
	Space    *space.Gauge
	// Commit makes the index durable, and fails unless the index is known to be sound.
	Commit func() error
	Log    *slog.Logger

	// frees counts the times that space was freed.
	frees atomic.Uint64

	mu sync.Mutex // held for a whole run
	// givenUp holds a segment's live bytes as of an attempt that is not worth repeating until they change.
	givenUp map[record.SegmentID]int64
}

type segment struct {
	segments.Usage
	live int64
}

// dead leaves out the part of the last block that any file wastes.
func (s segment) dead() int64 { return min(s.Allocated, s.Size) - s.live }

// Run collects once.
func (c *Collector) Run(ctx context.Context, effort Effort) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.givenUp == nil {
		c.givenUp = map[record.SegmentID]int64{}
	}
	all, err := c.survey()
	if err != nil {
		return err
	}
	var empty []record.SegmentID
	all = slices.DeleteFunc(all, func(s segment) bool {
		if s.live == 0 {
			empty = append(empty, s.ID)
		}
		return s.live == 0
	})
	if err := c.remove(empty); err != nil {
		return err
	}
	for _, victim := range c.choose(all, effort) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := c.reclaim(victim); err != nil {
			return err
		}
	}
	return nil
}

func (c *Collector) survey() ([]segment, error) {
	list, err := c.Segments.List()
	all := make([]segment, 0, len(list))
	for some := range slices.Chunk(list, 256) {
		err = errors.Join(err, c.Catalog.View(func(tx *catalog.Tx) error {
			for _, usage := range some {
				all = append(all, segment{usage, tx.LiveBytes(usage.ID)})
			}
			return nil
		}))
	}
	return all, err
}

// choose returns the segments to reclaim, the emptiest first.
func (c *Collector) choose(all []segment, effort Effort) []segment {
	var dead, live int64
	for _, s := range all {
		dead, live = dead+s.dead(), live+s.live
	}
	short := c.Space.Short()
	if !short && (effort == DeleteOnly || effort == Sparing && dead < live/2+4*c.Space.SegmentBytes) {
		return nil
	}
	minDead, minPercent, tooManySmall := int64(256<<10), int64(40), 16
	switch {
	case effort == Thorough:
		minDead, minPercent, tooManySmall = 1, 1, 4
	case short:
		minDead, minPercent = 4<<10, 0
	}

	var victims, small []segment
	for _, s := range all {
		switch {
		case c.givenUp[s.ID] == s.live && effort != Thorough:
		case s.dead() >= minDead && s.dead()*100 >= (s.dead()+s.live)*minPercent:
			victims = append(victims, s)
		case !s.Open && !short && s.Size < c.Space.SegmentBytes/32:
			// Every mount starts new segments.
			small = append(small, s)
		}
	}
	slices.SortFunc(victims, func(a, b segment) int { return cmp.Compare(b.dead()*a.live, a.dead()*b.live) })
	if len(small) >= tooManySmall {
		victims = append(victims, small...)
	}
	// Sealing first keeps survivors from being copied into a later victim.
	return slices.DeleteFunc(victims, func(s segment) bool { return !c.Segments.Seal(s.ID) })
}

// remove deletes those of the segments that hold nothing.
func (c *Collector) remove(ids []record.SegmentID) error {
	ids = slices.DeleteFunc(ids, func(id record.SegmentID) bool { return !c.Segments.Seal(id) })
	err := c.Catalog.View(func(tx *catalog.Tx) error {
		ids = slices.DeleteFunc(ids, func(id record.SegmentID) bool {
			for range tx.Members(id) {
				return true
			}
			return false
		})
		return nil
	})
	if err != nil || len(ids) == 0 {
		return err
	}
	if err := c.Commit(); err != nil {
		return err
	}
	c.frees.Add(1)
	for _, id := range ids {
		if err := c.Segments.Remove(id); err != nil {
			return fmt.Errorf("remove segment: %w", err)
		}
		delete(c.givenUp, id)
	}
	return nil
}

type member struct {
	id record.ExtentID
	record.Extent
}

// members returns a sealed segment's extents in the order of their bytes.
func (c *Collector) members(id record.SegmentID) (members []member, err error) {
	err = c.Catalog.View(func(tx *catalog.Tx) error {
		for extentID := range tx.Members(id) {
			extent := tx.Extent(extentID)
			if extent == nil || extent.Segment != id {
				return fmt.Errorf("the index lists extent %d in the wrong segment; run bczfs fsck", extentID)
			}
			members = append(members, member{extentID, *extent})
		}
		return nil
	})
	slices.SortFunc(members, func(a, b member) int { return cmp.Compare(a.Offset, b.Offset) })
	return members, err
}

func (c *Collector) reclaim(victim segment) error {
	members, err := c.members(victim.ID)
	if err != nil {
		return err
	}
	c.givenUp[victim.ID] = victim.live
	if c.Space.Short() {
		if err := c.discardDead(victim, members); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if c.Space.Room(space.Collector) < victim.live {
		return nil
	}
	for some := range slices.Chunk(members, 256) {
		if err := c.move(some); err != nil {
			delete(c.givenUp, victim.ID)
			return err
		}
	}
	return c.remove([]record.SegmentID{victim.ID})
}

// discardDead frees the gaps between members where they are, for when there is no room to copy.
func (c *Collector) discardDead(victim segment, members []member) error {
	var gaps []segments.Range
	next := int64(0)
	for _, m := range members {
		if m.Offset > next {
			gaps = append(gaps, segments.Range{Offset: next, Length: m.Offset - next})
		}
		next = max(next, m.Offset+m.Stored)
	}
	if next < victim.Size {
		gaps = append(gaps, segments.Range{Offset: next, Length: victim.Size - next})
	}
	if err := c.Commit(); err != nil {
		return err
	}
	c.frees.Add(1)
	return c.Segments.Discard(victim.ID, gaps)
}

// move copies extents to the open segment. A damaged one stays, with its segment, for fsck.
func (c *Collector) move(members []member) error {
	moved := map[record.ExtentID]record.Location{}
	defer func() {
		for _, to := range moved {
			c.Segments.Unpin(to)
		}
	}()
	for _, m := range members {
		switch to, err := c.copy(m); {
		case errors.Is(err, extents.ErrUnreadable):
			c.Log.Error("found damage while collecting; run bczfs fsck", "error", err)
		case err != nil:
			return err
		default:
			moved[m.id] = to
		}
	}
	if len(moved) == 0 {
		return nil
	}
	return c.Catalog.Update(func(tx *catalog.Tx) error {
		for id, to := range moved {
			if tx.Extent(id) != nil {
				tx.MoveExtent(id, to)
			}
		}
		return nil
	})
}

func (c *Collector) copy(m member) (record.Location, error) {
	stored := pool.Get(int(m.Stored))
	defer pool.Put(stored)
	if err := extents.ReadStored(c.Segments, &m.Extent, stored); err != nil {
		return record.Location{}, err
	}
	return c.Segments.Append(segments.Settled, stored)
}

// Retry calls read again for as long as it fails while space is being freed under it.
func (c *Collector) Retry(read func() error) error {
	for {
		frees := c.frees.Load()
		if err := read(); !errors.Is(err, extents.ErrUnreadable) || c.frees.Load() == frees {
			return err
		}
	}
}
