package replica

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
	"bczfs/store/internal/wire"
)

const (
	partBytes = 2 << 20
	// maxPartsAloft is how many are on their way at a time, if there is the memory.
	maxPartsAloft = 8
)

func decodeRuns(body []byte) (runs [][]byte, err error) {
	r := wire.NewReader(body)
	for r.More() {
		runs = append(runs, r.Bytes(r.Count()))
	}
	if r.Finish() != nil {
		return nil, errBadObject
	}
	return runs, nil
}

func (c *core) partsAloft() int {
	return int(min(max(c.config.MemoryBytes/2/partBytes, 2), maxPartsAloft))
}

// partSender gathers runs into parts, and uploads those while it gathers more.
type partSender struct {
	*Writer
	ctx     context.Context
	b       *bucket.Client
	uploads *errgroup.Group
	// part is being filled, and will be added to list.
	part wire.Writer
	list *parts
	// keys holds all that may have been uploaded.
	keys  []string
	bytes int64
}

func (w *Writer) newPartSender(ctx context.Context, b *bucket.Client) *partSender {
	s := &partSender{Writer: w, b: b}
	s.uploads, s.ctx = errgroup.WithContext(ctx)
	s.uploads.SetLimit(2 * w.partsAloft())
	return s
}

// to returns a function that sends runs as parts of a list.
func (s *partSender) to(list *parts) func(run []byte) error {
	return func(run []byte) error {
		if list != s.list || len(s.part) >= partBytes {
			s.flush()
		}
		s.list = list
		s.part.Size(int64(len(run)))
		s.part = append(s.part, run...)
		return context.Cause(s.ctx)
	}
}

func (s *partSender) flush() {
	if len(s.part) == 0 {
		return
	}
	key := partKey(s.epoch, s.nextPart)
	next := partRange{epoch: s.epoch, first: s.nextPart, count: 1}
	if s.config.Keys() != nil {
		next.claimID = s.current().last.claimID
	}
	object := s.sealPart(s.part, key, next.claimID)
	*s.list, s.keys, s.bytes = s.list.with(next), append(s.keys, key), s.bytes+int64(len(object))
	s.part = nil
	s.nextPart++
	for _, key := range withCopy(key) {
		s.uploads.Go(func() error { return s.b.Put(s.ctx, key, object) })
	}
}

// finish waits for all uploads. failure is that of the source of the runs.
func (s *partSender) finish(failure error) error {
	if failure == nil {
		s.flush()
	}
	if err := s.uploads.Wait(); err != nil {
		return err
	}
	return failure
}

// download yields the runs of parts in order, and fetches the next few meanwhile.
func (c *core) download(ctx context.Context, b *bucket.Client, s state, keys []string) relay.Runs {
	return func(yield func([]byte, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()
		type arrival struct {
			runs [][]byte
			err  error
		}
		var coming []chan arrival
		for keys := keys; len(keys)+len(coming) > 0; coming = coming[1:] {
			for ; len(keys) > 0 && len(coming) < c.partsAloft(); keys = keys[1:] {
				key, arrived := keys[0], make(chan arrival, 1)
				coming = append(coming, arrived)
				running.Go(func() {
					runs, err := getEither(ctx, b, key, func(object []byte) ([][]byte, error) {
						runs, err := c.openPart(s, key, object)
						if err != nil && c.config.writes() {
							c.locked(func() { c.spoiltParts = append(c.spoiltParts, key) })
						}
						return runs, err
					})
					arrived <- arrival{runs, err}
				})
			}
			part := <-coming[0]
			if part.err != nil {
				yield(nil, part.err)
				return
			}
			for _, run := range part.runs {
				if !yield(run, nil) {
					return
				}
			}
		}
	}
}

// hasAllParts is content with either copy of each.
func hasAllParts(ctx context.Context, b *bucket.Client, s state) (bool, error) {
	wanted := map[string]bool{}
	for _, key := range s.keys() {
		wanted[key] = true
	}
	for object, err := range b.List(ctx, partPrefix, "") {
		if err != nil {
			return false, err
		}
		delete(wanted, originalOf(object.Key))
	}
	return len(wanted) == 0, nil
}

// firstFreePart is above 0 only if a writer whose claim was lost had the same number.
func firstFreePart(ctx context.Context, b *bucket.Client, claim manifest) (first uint64, err error) {
	if claim.seq > claim.keptUpTo {
		return 0, nil
	}
	for object, err := range b.List(ctx, fmt.Sprint(partPrefix, claim.seq, "-"), "") {
		if err != nil {
			return 0, err
		}
		if _, number, ok := parsePartKey(originalOf(object.Key)); ok {
			first = max(first, number+1)
		}
	}
	return first, nil
}

func (c *core) incoming(ctx context.Context, b *bucket.Client, head manifest, changes []string) relay.Incoming {
	return relay.Incoming{
		Base: c.download(ctx, b, head.state, head.state.base.keys()), Changes: c.download(ctx, b, head.state, changes),
		Own: index.Change{Key: record.ProgressKey, Value: progress{last: head}.encode()},
	}
}
