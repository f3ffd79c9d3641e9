package store

import (
	"errors"
	"sync"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/writeback"
)

// Read fills into from an offset, and returns fewer bytes only at the end of the file.
// Damaged data gives an error, never other bytes.
func (s *Store) Read(ino uint64, offset int64, into []byte) (n int, err error) {
	if offset < 0 {
		return 0, errInvalid
	}
	s.optimiser.NoteUse()
	offset = min(offset, maxFileBytes)
	for more := true; more && err == nil; {
		var step int
		err = s.collector.Retry(func() (err error) {
			step, more, err = s.read(ino, offset+int64(n), into[n:])
			return err
		})
		n += step
	}
	if errors.Is(err, extents.ErrUnreadable) {
		s.logDamage(ino, err)
	}
	if err != nil {
		return 0, err
	}
	return n, nil
}

// read stops early, and says that there is more, in a range of very many slices.
func (s *Store) read(ino uint64, from int64, into []byte) (n int, more bool, err error) {
	to := from + int64(len(into))
	var buffered []writeback.Run
	var spans []catalog.Span
	var size int64
	err = s.view(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		size = s.attrOf(file).Size
		to = max(min(to, size), from)
		if spans = firstSpans(tx, ino, from, to); len(spans) == spansPerStep {
			to, more = spans[len(spans)-1].End(), true
		}
		buffered = s.buffers.Copies(ino, from, to)
		return checkFile(file)
	})
	if err != nil {
		return 0, false, err
	}
	into = into[:to-from]

	scan := s.followReader(ino, from, to, size, spans)
	filled := from
	for i := range spans {
		span := &spans[i]
		clear(into[filled-from : span.Start-from])
		if err := s.reader.Read(span, into[span.Start-from:span.End()-from], scan); err != nil {
			return 0, false, err
		}
		filled = span.End()
	}
	clear(into[filled-from:])
	for _, run := range buffered {
		copy(into[run.Start-from:], run.Data)
	}
	return len(into), more, nil
}

const spansPerStep = 1024

// firstSpans returns up to spansPerStep of a file's slices, cut to [from, to).
func firstSpans(tx *catalog.Tx, ino uint64, from, to int64) (spans []catalog.Span) {
	for slice := range tx.Slices(ino, from, to) {
		span, ok := tx.SpanOf(slice.Clip(from, to))
		if spans = append(spans, span); !ok || len(spans) == spansPerStep {
			break
		}
	}
	return spans
}

// damageLog keeps the kernel's retries, page by page, from flooding the log.
type damageLog struct {
	mu      sync.Mutex
	lastIno uint64
	lastAt  time.Time
}

func (s *Store) logDamage(ino uint64, cause error) {
	d := &s.damageLog
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lastIno == ino && time.Since(d.lastAt) < 10*time.Second {
		return
	}
	d.lastIno, d.lastAt = ino, time.Now()
	s.options.Log.Error("a file is damaged; run bczfs fsck", "path", s.catalog.Path(ino), "error", cause)
}
