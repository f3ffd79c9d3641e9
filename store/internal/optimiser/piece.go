package optimiser

import (
	"errors"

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

// filePlan walks the pending windows of one file.
type filePlan struct {
	candidate
	rules policies.Policy
	// window is the policy's extent size, or as much of it as there is memory for.
	window int64
	// next is where the search goes on, or -1 at the end.
	next      int64
	dataBytes int64
	onePiece  bool
	// overspent says that the file has outgrown the shares of its time that its extents were given.
	overspent bool
}

func (p *pass) planFile(file candidate) error {
	plan := &filePlan{candidate: file, rules: p.Catalog.Policy(file.policy)}
	plan.window = min(int64(plan.rules.ExtentSize()), p.Budget.maxExtent())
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
				data, err = p.reader.readPiece(pc)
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

// nextPiece returns the next window that needs work, or an empty piece at the end.
func (p *pass) nextPiece(plan *filePlan) (pc piece, err error) {
	from, window := plan.next, plan.window
	plan.next = -1
	file, err := p.stillAsPlanned(plan)
	if file == nil || err != nil {
		return pc, err
	}
	if from == 0 {
		plan.dataBytes, plan.onePiece = file.Usage.DataBytes(), file.Size <= window
		if plan.overspent, err = p.isOverspent(plan, file); err != nil {
			return pc, err
		}
	}
	start := int64(-1)
	err = p.Catalog.EachSlice(p.ctx, plan.ino, from, func(tx *catalog.Tx, slice record.Slice) bool {
		if plan.needsWork(tx, slice) {
			start = slice.Start / window * window
		}
		return start < 0
	})
	if err != nil || start < 0 {
		return pc, err
	}
	if window < min(int64(plan.rules.ExtentSize()), file.Size) && !p.toldOfBudget {
		p.toldOfBudget = true
		p.Log.Warn("extents are smaller than a policy asks; mount with a larger memory= or a smaller cache=", "policy", plan.rules.String(), "extent_bytes", window)
	}
	pc.ino = plan.ino
	end := start + window
	err = p.Catalog.EachSlice(p.ctx, plan.ino, max(start, from), func(tx *catalog.Tx, slice record.Slice) bool {
		if slice.Start >= end {
			return false
		}
		if len(pc.spans) == p.Budget.maxSpans() {
			end, plan.onePiece = slice.Start, false
			return false
		}
		span, ok := tx.SpanOf(slice.Clip(start, end))
		pc.spans = append(pc.spans, span)
		return ok
	})
	if end < file.Size {
		plan.next = end
	}
	return pc, err
}

// stillAsPlanned returns the file, or nil if it has changed so that it must be planned again.
func (p *pass) stillAsPlanned(plan *filePlan) (file *catalog.Node, err error) {
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		now := tx.Node(plan.ino)
		if now == nil || now.Orphaned() {
			return nil
		}
		if policy, _ := tx.PolicyOf(now); policy == plan.policy && (p.urgent || now.Ctime.Equal(plan.ctime)) {
			file = now
		} else {
			p.Catalog.QueuedFiles.Add(plan.ino)
		}
		return nil
	})
	return file, err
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
func (p *pass) isOverspent(plan *filePlan, file *catalog.Node) (bool, error) {
	limit := plan.rules.FileTime().Nanoseconds()
	if limit == 0 || plan.onePiece {
		return false, nil
	}
	spent := plan.timeShare(file.Usage.PendingBytes(plan.policy))
	err := p.Catalog.EachSlice(p.ctx, plan.ino, 0, func(tx *catalog.Tx, slice record.Slice) bool {
		if slice.Tag == plan.policy {
			span, _ := tx.SpanOf(slice)
			spent += span.In.PredictedNs
		}
		return spent <= limit
	})
	return spent > limit, err
}
