package optimiser

import (
	"errors"
	"math"
	"slices"

	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// piece is some of a file's slices, in order. Its data is theirs joined, without the holes between.
type piece struct {
	ino   uint64
	spans []catalog.Span
}

func (pc piece) length() (total int64) {
	for _, span := range pc.spans {
		total += span.Length
	}
	return total
}

// unchanged reports whether the file still has these slices. Extents never change, so it then has the same bytes.
func (pc piece) unchanged(tx *catalog.Tx) bool {
	now := tx.Clipped(pc.ino, pc.spans[0].Start, pc.spans[len(pc.spans)-1].End())
	return slices.EqualFunc(now, pc.spans, func(slice record.Slice, span catalog.Span) bool {
		slice.Tag = span.Tag
		return slice == span.Slice
	})
}

// moveTo points the piece at an extent, unless its file has changed.
func (pc piece) moveTo(tx *catalog.Tx, extent record.ExtentID, offset int64, tag record.PolicyID) bool {
	if !pc.unchanged(tx) {
		return false
	}
	file := tx.Edit(pc.ino)
	for i := 0; i < len(pc.spans); {
		slice := record.Slice{Start: pc.spans[i].Start, Extent: extent, Offset: offset, Tag: tag}
		for ; i < len(pc.spans) && pc.spans[i].Start == slice.End(); i++ {
			slice.Length += pc.spans[i].Length
		}
		tx.Place(file, slice)
		offset += slice.Length
	}
	return true
}

// filePlan walks the pending windows of one file.
type filePlan struct {
	candidate
	rules policies.Policy
	// next is where the search goes on, or -1 at the end.
	next      int64
	dataBytes int64
	onePiece  bool
	// overspent says that the file has outgrown the shares of its time that its extents were given.
	overspent bool
}

func (p *pass) planFile(file candidate) error {
	plan := &filePlan{candidate: file, rules: p.Catalog.Policy(file.policy)}
	var damage error
	for plan.next >= 0 {
		if err := p.ctx.Err(); err != nil {
			return err
		}
		var pc piece
		var data []byte
		from := plan.next
		err := p.Collector.Retry(func() (err error) {
			plan.next = from
			if pc, err = p.nextPiece(plan); err == nil && len(pc.spans) > 0 {
				data, err = p.read(pc)
			}
			return err
		})
		if err == nil && data != nil {
			err = p.place(plan, pc, data)
			pool.Put(data)
		}
		if errors.Is(err, extents.ErrUnreadable) {
			damage = err
		} else if err != nil {
			return err
		}
	}
	return damage
}

// nextPiece looks a bounded way for a window that needs work. It may find none and still not be at the end.
func (p *pass) nextPiece(plan *filePlan) (pc piece, err error) {
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		from := plan.next
		plan.next = -1
		file := tx.Node(plan.ino)
		if file == nil || file.Orphaned() || !p.urgent && !file.Ctime.Equal(plan.ctime) {
			return nil
		}
		if policy, _ := tx.PolicyOf(file); policy != plan.policy {
			return nil
		}
		window := int64(plan.rules.ExtentSize())
		if from == 0 {
			plan.dataBytes, plan.onePiece = file.Usage.DataBytes(), file.Size <= window
			plan.overspent = plan.isOverspent(tx, file)
		}
		seen := 0
		for slice := range tx.Slices(plan.ino, from, math.MaxInt64) {
			if plan.needsWork(tx, slice) {
				start := max(slice.Start, from) / window * window
				pc, plan.next = piece{plan.ino, tx.Spans(plan.ino, start, start+window)}, start+window
				if plan.next >= file.Size {
					plan.next = -1
				}
				break
			}
			if seen++; seen == recordsPerStep {
				plan.next = slice.End()
				break
			}
		}
		return nil
	})
	return pc, err
}

func (plan *filePlan) needsWork(tx *catalog.Tx, slice record.Slice) bool {
	if !slice.Tag.SettledUnder(plan.policy) {
		return true
	}
	if !plan.overspent {
		return false
	}
	extent := tx.Extent(slice.Extent)
	return extent != nil && extent.BoundNs > plan.timeShare(slice.Length)+1
}

// timeShare returns the part of the file's time that some of its bytes may take.
func (plan *filePlan) timeShare(bytes int64) int64 {
	return int64(float64(plan.rules.FileTime()) * float64(bytes) / float64(max(plan.dataBytes, bytes)))
}

// isOverspent reports whether the settled extents leave the pending bytes less than their share of the file's time.
func (plan *filePlan) isOverspent(tx *catalog.Tx, file *catalog.Node) bool {
	if plan.rules.FileTime() == 0 || plan.onePiece {
		return false
	}
	spent := plan.timeShare(file.Usage.PendingBytes(plan.policy))
	for _, span := range tx.Spans(plan.ino, 0, file.Size) {
		if span.Tag == plan.policy {
			spent += span.In.PredictedNs
		}
	}
	return spent > plan.rules.FileTime().Nanoseconds()
}

func (p *pass) read(pc piece) ([]byte, error) {
	data := pool.Get(int(pc.length()))
	rest := data
	for i := range pc.spans {
		span := &pc.spans[i]
		if err := p.reader.Read(span, rest[:span.Length], span.Length == span.In.Length); err != nil {
			pool.Put(data)
			return nil, err
		}
		rest = rest[span.Length:]
	}
	return data, nil
}
