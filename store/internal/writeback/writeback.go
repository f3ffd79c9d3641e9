// Package writeback holds written data until it is encoded.
//
// A file's writes are cut into batches, which reach the index whole and in
// order. So a crash leaves each file as it was at some moment, and never with a
// hole where data was written.
package writeback

import (
	"maps"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	batchBytes = 2 << 20
	// A writer waits for the encoder beyond these.
	fileBatches = 4
	totalBytes  = 48 << 20
)

// Sink stores a batch in one transaction. It must not keep the runs.
// hurry says that someone waits, or soon will: without it, other cores are best left to the writer.
type Sink func(ino uint64, runs []Run, hurry bool) error

// Buffers is the written data of all files that the index does not have yet.
type Buffers struct {
	sink     Sink
	flushers sync.WaitGroup

	// mu guards these and all files' fields. It is never held across the sink.
	mu     sync.Mutex
	files  map[uint64]*file
	memory int64
}

type file struct {
	// flushMu is held while a batch is in the sink, and is taken before Buffers.mu.
	flushMu sync.Mutex
	// batches is oldest first. Only the last can take writes, and only while it is open.
	batches []*batch
	open    bool
	// finished counts the batches that have left.
	finished int
	// awaited is the count that a flush waits for.
	awaited  int
	flushing bool
}

func New(sink Sink) *Buffers { return &Buffers{sink: sink, files: map[uint64]*file{}} }

// Memory returns the bytes held for all files.
func (b *Buffers) Memory() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.memory
}

// MakeRoom slows a writer down to the encoder's speed. Call it before Write.
// It returns the cell size that the file is being written with, or 0 if nothing is buffered.
func (b *Buffers) MakeRoom(ino uint64) (cell int64, err error) {
	b.mu.Lock()
	f, overTotal, upTo := b.files[ino], b.memory > totalBytes, 0
	if f != nil {
		cell = f.batches[len(f.batches)-1].cell
		if len(f.batches) > fileBatches {
			upTo = f.finished + 1
		}
	}
	b.mu.Unlock()
	switch {
	case overTotal:
		return cell, b.FlushAll()
	case upTo > 0:
		return cell, b.drain(ino, f, upTo)
	}
	return cell, nil
}

// Write copies data. Its extents will not cross a multiple of cell.
func (b *Buffers) Write(ino uint64, start int64, data []byte, cell int64) {
	for len(data) > 0 {
		n := b.writeInCell(ino, start, data, cell)
		start, data = start+n, data[n:]
	}
}

func (b *Buffers) writeInCell(ino uint64, start int64, data []byte, cell int64) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := b.files[ino]
	if f == nil {
		f = &file{}
		b.files[ino] = f
	}
	if !f.open {
		f.batches, f.open = append(f.batches, &batch{cell: cell}), true
	}
	current := f.batches[len(f.batches)-1]
	toCellEnd := current.cell - start%current.cell
	n := min(toCellEnd, int64(len(data)))
	b.memory -= current.memory
	current.write(start, data[:n])
	b.memory += current.memory

	// Closing where a cell ends spares a sequential writer split extents.
	if current.memory >= batchBytes && n == toCellEnd || current.memory >= 2*batchBytes {
		f.open = false
		if !f.flushing {
			f.flushing = true
			b.flushers.Go(func() { b.flushClosed(ino, f) })
		}
	}
	return n
}

func (b *Buffers) flushClosed(ino uint64, f *file) {
	// After a failure the batch stays, and the next flush reports it.
	for failed := false; ; {
		b.mu.Lock()
		next := f.finished + 1
		more := !failed && (len(f.batches) > 1 || len(f.batches) == 1 && !f.open)
		f.flushing = more
		b.mu.Unlock()
		if !more {
			return
		}
		failed = b.drain(ino, f, next) != nil
	}
}

// drain sends closed batches to the sink until upTo have left.
func (b *Buffers) drain(ino uint64, f *file, upTo int) error {
	for {
		b.mu.Lock()
		done := f.finished >= upTo
		b.mu.Unlock()
		if done {
			return nil
		}
		if err := b.finishOldest(ino, f, upTo); err != nil {
			return err
		}
	}
}

func (b *Buffers) finishOldest(ino uint64, f *file, upTo int) error {
	f.flushMu.Lock()
	defer f.flushMu.Unlock()
	b.mu.Lock()
	if f.finished >= upTo {
		b.mu.Unlock()
		return nil
	}
	oldest, hurry := f.batches[0], len(f.batches) > 2 || f.awaited > f.finished
	b.mu.Unlock()
	if err := b.sink(ino, oldest.runs, hurry); err != nil {
		return err
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.retireOldest(ino, f)
	return nil
}

func (b *Buffers) retireOldest(ino uint64, f *file) {
	b.memory -= f.batches[0].memory
	f.batches[0].release()
	f.batches = slices.Delete(f.batches, 0, 1)
	f.finished++
	if len(f.batches) == 0 {
		delete(b.files, ino)
	}
}

// closeAll closes a file's open batch, and returns the count at which all its batches will have left.
func (b *Buffers) closeAll(ino uint64) (f *file, upTo int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if f = b.files[ino]; f == nil {
		return nil, 0
	}
	f.open, f.awaited = false, f.finished+len(f.batches)
	return f, f.awaited
}

// Flush sends all that was written to a file so far to the sink.
func (b *Buffers) Flush(ino uint64) error {
	if f, upTo := b.closeAll(ino); f != nil {
		return b.drain(ino, f, upTo)
	}
	return nil
}

// FlushAll flushes every file, going on past failures, and returns the first.
func (b *Buffers) FlushAll() error { return b.flushAll(runtime.NumCPU()) }

// Trickle is FlushAll for when no one waits. It takes a file at a time, which leaves writers their cores.
func (b *Buffers) Trickle() error { return b.flushAll(1) }

func (b *Buffers) flushAll(cores int) error {
	b.mu.Lock()
	inos := slices.Sorted(maps.Keys(b.files))
	b.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(cores)
	for some := range slices.Chunk(inos, 16) {
		group.Go(func() (first error) {
			for _, ino := range some {
				if err := b.Flush(ino); first == nil {
					first = err
				}
			}
			return first
		})
	}
	return group.Wait()
}

// Drop forgets what was written to a file and not yet flushed.
func (b *Buffers) Drop(ino uint64) {
	f, upTo := b.closeAll(ino)
	if f == nil {
		return
	}
	f.flushMu.Lock()
	defer f.flushMu.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	for f.finished < upTo {
		b.retireOldest(ino, f)
	}
}

// Size returns where a file's buffered data ends and how much memory it takes.
func (b *Buffers) Size(ino uint64) (end, memory int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if f := b.files[ino]; f != nil {
		for _, batch := range f.batches {
			end, memory = max(end, batch.runs[len(batch.runs)-1].End()), memory+batch.memory
		}
	}
	return end, memory
}

// Copies returns the buffered data within [from, to), to be laid over the index's data in order.
func (b *Buffers) Copies(ino uint64, from, to int64) (copies []Run) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if f := b.files[ino]; f != nil {
		for _, batch := range f.batches {
			copies = batch.appendCopies(copies, from, to)
		}
	}
	return copies
}

// Wait returns once no flush runs in the background.
func (b *Buffers) Wait() { b.flushers.Wait() }
