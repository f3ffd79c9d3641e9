package store

import (
	"runtime"
	"sync"

	"bczfs/store/internal/catalog"
)

const (
	// A reader counts as sequential after this many bytes in a row.
	sequentialBytes = 256 << 10
	// The kernel sends several reads at once, and they may overtake each other by this many of their lengths.
	overtakeLengths = 16
	// Decoding gets ahead by up to aheadBytes, or by aheadSteps large extents.
	aheadBytes, aheadSteps = 8 << 20, 4
	// minAheadStep is the least that a decoder takes on at a time.
	minAheadStep = 256 << 10
	// Reads this large come several at a time, which keeps the cores busy.
	largeReadBytes = 512 << 10
)

// readAhead follows sequential readers. Files share its slots, so it needs no notice of opens and closes.
type readAhead struct {
	mu      sync.Mutex
	streams [251]stream
	// decoders counts the goroutines that decode ahead.
	decoders int
}

type stream struct {
	ino uint64
	// next is where the next read is expected, after streak bytes in a row.
	next, streak int64
	// Decoders have taken on the bytes before claimed, and go on to limit, a step at a time.
	claimed, limit, step int64
}

// follow notes a read, and reports whether it continues a run.
func (st *stream) follow(ino uint64, from, to int64) (sequential bool) {
	slack := min(overtakeLengths*(to-from), st.streak+4*(to-from))
	if st.ino != ino || from < st.next-slack || from > st.next+slack {
		*st = stream{ino: ino}
	}
	st.next, st.streak = max(st.next, to), st.streak+to-from
	return st.streak >= sequentialBytes && st.streak > to-from
}

// followReader starts decoding ahead of a sequential reader, and reports whether it is scanning a file too large to keep.
func (s *Store) followReader(ino uint64, from, to, size int64, spans []catalog.Span) (scan bool) {
	r := &s.readAhead
	r.mu.Lock()
	defer r.mu.Unlock()
	st := &r.streams[ino%uint64(len(r.streams))]
	if !st.follow(ino, from, to) {
		return false
	}
	scan = size > s.memory.Cache/8
	// A scan decodes whole extents straight into the buffers of its reads, which are still warm.
	if scan && to-from >= largeReadBytes && len(spans) > 0 && spans[0].In.Length <= to-from {
		return scan
	}
	st.claimed = max(st.claimed, st.next)
	// Two decoders in one extent would only wait for each other.
	if st.step = max(st.step, minAheadStep); len(spans) > 0 {
		st.step = max(st.step, spans[0].In.Length)
	}
	st.limit = min(st.next+min(2*st.streak, max(aheadBytes, aheadSteps*st.step), s.memory.Cache/8), size)
	if st.claimed < st.limit && r.decoders < runtime.NumCPU() {
		r.decoders++
		s.background.Go(func() { s.decodeAhead(st) })
	}
	return scan
}

// decodeAhead loads extents up to a stream's limit. Failures are left for the reader to meet.
func (s *Store) decodeAhead(st *stream) {
	for {
		ino, from, to := s.readAhead.claim(st)
		if from == to {
			return
		}
		var spans []catalog.Span
		err := s.catalog.View(func(tx *catalog.Tx) error {
			spans = firstSpans(tx, ino, from, to)
			return nil
		})
		if err != nil {
			continue
		}
		for i := range spans {
			s.reader.Preload(&spans[i])
		}
	}
}

// claim returns a decoder's next range. An empty one retires the decoder.
func (r *readAhead) claim(st *stream) (ino uint64, from, to int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if from = max(st.claimed, st.next); from >= st.limit {
		r.decoders--
		return st.ino, from, from
	}
	st.claimed = (from/st.step + 1) * st.step
	return st.ino, from, st.claimed
}
