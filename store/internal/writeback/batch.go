package writeback

import (
	"slices"
	"sort"

	"bczfs/store/internal/pool"
)

// runOverhead is charged for each run, so that a flood of one-byte writes is bounded too.
const runOverhead = 256

// Run is written data that will become one extent.
type Run struct {
	Start int64
	Data  []byte
}

func (r Run) End() int64 { return r.Start + int64(len(r.Data)) }

// batch is a stretch of one file's writes. Its runs are sorted and disjoint, and
// none crosses a multiple of cell, so that equal files get equal extents.
type batch struct {
	cell int64
	runs []Run
	// memory is what the runs hold on to.
	memory int64
	// early delivers an encoding that was started before the batch's turn.
	early chan Encoded
}

func (b *batch) firstEndingAfter(offset int64) int {
	return sort.Search(len(b.runs), func(i int) bool { return b.runs[i].End() > offset })
}

// write copies in data that lies within one cell, joining the runs it touches.
func (b *batch) write(start int64, data []byte) {
	cellStart := start - start%b.cell
	end := start + int64(len(data))
	first := b.firstEndingAfter(max(start-1, cellStart))
	last := first
	for last < len(b.runs) && b.runs[last].Start <= min(end, cellStart+b.cell-1) {
		last++
	}
	touched := b.runs[first:last]

	joined := Run{Start: start}
	if len(touched) > 0 {
		end = max(end, touched[len(touched)-1].End())
		if touched[0].Start <= start {
			joined, touched = touched[0], touched[1:]
			b.memory -= int64(cap(joined.Data)) + runOverhead
		}
	}
	if joined.Data == nil && first > 0 && b.runs[first-1].End() == start && int64(len(b.runs[first-1].Data)) == b.cell {
		// A writer that has just filled a cell will most likely fill this one.
		joined.Data = pool.Get(int(b.cell))[:0]
	}
	joined.Data = grow(joined.Data, int(end-joined.Start), int(cellStart+b.cell-joined.Start))
	for _, run := range touched {
		copy(joined.Data[run.Start-joined.Start:], run.Data)
		b.memory -= int64(cap(run.Data)) + runOverhead
		pool.Put(run.Data)
	}
	copy(joined.Data[start-joined.Start:], data)
	b.memory += int64(cap(joined.Data)) + runOverhead
	b.runs = slices.Replace(b.runs, first, last, joined)
}

// grow returns data at a length, with room for more appends up to limit.
func grow(data []byte, length, limit int) []byte {
	if length <= cap(data) {
		return data[:length]
	}
	grown := pool.Get(min(max(length, 4*len(data)), limit))[:length]
	copy(grown, data)
	pool.Put(data)
	return grown
}

// appendCopies appends copies of the parts of runs within [from, to).
func (b *batch) appendCopies(copies []Run, from, to int64) []Run {
	for _, run := range b.runs[b.firstEndingAfter(from):] {
		start, end := max(run.Start, from), min(run.End(), to)
		if start >= end {
			break
		}
		copies = append(copies, Run{start, slices.Clone(run.Data[start-run.Start : end-run.Start])})
	}
	return copies
}

func (b *batch) release() {
	for _, run := range b.runs {
		pool.Put(run.Data)
	}
}
