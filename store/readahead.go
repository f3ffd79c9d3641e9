package store

import (
	"runtime"
	"sync"
	"sync/atomic"

	"bczfs/store/internal/catalog"
)

const (
	// A reader counts as sequential after this many bytes in a row.
	sequentialBytes = 256 << 10
	// The kernel sends several reads at once, and they may overtake each other by this many of their lengths.
	overtakeLengths = 4
	maxAheadBytes   = 8 << 20
	// aheadStepBytes is the work of one goroutine.
	aheadStepBytes = 512 << 10
)

// readAhead follows sequential readers. Files share its slots, so it needs no notice of opens and closes.
type readAhead struct {
	mu      sync.Mutex
	streams [251]stream
	// decoders counts the goroutines that decode ahead.
	decoders atomic.Int32
}

type stream struct {
	ino uint64
	// next is where the next read is expected, after streak bytes in a row.
	next, streak int64
	// loadedTo is how far decoding ahead has been started.
	loadedTo int64
}

// followReader starts decoding ahead of a sequential reader, and reports whether it is scanning a file too large to keep.
func (s *Store) followReader(ino uint64, from, to, size int64, spans []catalog.Span) (scan bool) {
	r := &s.readAhead
	r.mu.Lock()
	defer r.mu.Unlock()
	st := &r.streams[ino%uint64(len(r.streams))]
	if slack := overtakeLengths * (to - from); st.ino != ino || from < st.next-slack || from > st.next+slack {
		*st = stream{ino: ino}
	}
	st.next, st.streak = max(st.next, to), st.streak+to-from
	if st.streak < sequentialBytes || st.streak == to-from {
		return false
	}

	scan = size > s.options.CacheBytes/8
	// Reads this large come several at a time, and a scan decodes straight into their buffers, which are still warm.
	if scan && to-from >= aheadStepBytes && len(spans) > 0 && spans[0].In.Length <= to-from {
		return scan
	}
	cores := int32(runtime.NumCPU())
	limit := min(st.next+min(2*st.streak, maxAheadBytes, s.options.CacheBytes/8), size)
	for st.loadedTo = max(st.loadedTo, st.next); st.loadedTo < limit && r.decoders.Load() < 2*cores; {
		start := st.loadedTo
		st.loadedTo = (start/aheadStepBytes + 1) * aheadStepBytes
		end := st.loadedTo
		r.decoders.Add(1)
		s.background.Go(func() {
			defer r.decoders.Add(-1)
			s.preload(ino, start, end)
		})
	}
	return scan
}

// preload decodes the extents of a range. Failures are left for the reader to meet.
func (s *Store) preload(ino uint64, from, to int64) {
	var spans []catalog.Span
	_ = s.catalog.View(func(tx *catalog.Tx) error {
		spans = tx.Spans(ino, from, to)
		return nil
	})
	for i := range spans {
		s.reader.Preload(&spans[i])
	}
}
