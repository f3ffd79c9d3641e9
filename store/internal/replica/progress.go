package replica

import (
	"fmt"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
	"bczfs/store/internal/wire"
)

// progress is how far the bucket is known to be. It is a record of the index, so the two can never disagree.
type progress struct {
	// last is the newest manifest that this DATA has written or followed, and mark where its state ends in the journal.
	// With no mark, the next state starts from a new base.
	last manifest
	mark relay.Mark
	// pending may or may not have been written after last. All that it names has been.
	pending     manifest
	pendingMark relay.Mark
	// auditAt is when the next audit starts, and auditFrom the last key that one under way has seen.
	auditAt   time.Time
	auditFrom string
	rescue    rescue
	// failure is why the last unmount could not check and release the store, unless a manifest has been written since.
	failure  string
	failedAt time.Time
	// isWriter is set only in an encrypted store.
	isWriter bool
}

// rescueGraces is how many times the grace a writer that was taken over has to read what it had not sent: a week by default.
// A grace counts up to maxRescueGrace for that.
const rescueGraces, maxRescueGrace = 7 * 24, time.Hour

// rescue keeps the segments that were named up to a manifest until a time, since that writer's unsent files may need them.
type rescue struct {
	upTo  uint64
	until time.Time
}

func (r rescue) holds(key string) bool {
	object, isSegment := parseSegmentKey(key)
	return isSegment && object.Seq <= r.upTo
}

func (p progress) encode() []byte {
	var w wire.Writer
	for _, m := range [...]manifest{p.last, p.pending} {
		if m.seq == 0 {
			w.Text("")
		} else {
			w.Text(string(m.encode()))
		}
	}
	p.mark.AppendTo(&w)
	p.pendingMark.AppendTo(&w)
	appendTime(&w, p.auditAt)
	w.Uint(p.rescue.upTo)
	appendTime(&w, p.rescue.until)
	w.Text(p.auditFrom)
	if p.failure != "" || !p.failedAt.IsZero() || p.isWriter {
		w.Text(p.failure)
		appendTime(&w, p.failedAt)
	}
	if p.isWriter {
		appendFlag(&w, true)
	}
	return w
}

func decodeProgress(value []byte) (p progress, err error) {
	r := wire.NewReader(value)
	for _, m := range [...]*manifest{&p.last, &p.pending} {
		if encoded := r.Bytes(r.Count()); len(encoded) > 0 {
			if *m, err = decodeManifest(encoded); err != nil {
				r.Fail()
			}
		}
	}
	p.mark, p.pendingMark, p.auditAt = relay.ReadMark(&r), relay.ReadMark(&r), readTime(&r)
	p.rescue = rescue{r.Uint(), readTime(&r)}
	if r.More() {
		p.auditFrom = r.Text()
	}
	if r.More() {
		p.failure, p.failedAt = r.Text(), readTime(&r)
	}
	p.isWriter = r.More() && r.UpTo(1) == 1
	if err := r.Finish(); err != nil {
		return progress{}, fmt.Errorf("%w: its record of the bucket: %w", index.ErrDamaged, err)
	}
	return p, nil
}

func (c *core) loadProgress() error {
	return c.Catalog.View(func(tx *catalog.Tx) (err error) {
		if value := tx.Get(record.ProgressKey); value != nil {
			c.progress, err = decodeProgress(value)
		}
		return err
	})
}

// save makes progress current, and then durable.
func (c *core) save(p progress) error {
	c.locked(func() { c.progress = p })
	err := c.Catalog.Apply(func(tx *catalog.Tx) error {
		tx.Put(record.ProgressKey, p.encode())
		return nil
	})
	if err != nil {
		return err
	}
	return c.Commit()
}
