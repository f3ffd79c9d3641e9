package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/fetch"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// A store opens its Replica in three steps: New before anything, Prepare before the index, and Start after the catalog.

// Segments are made this large where local space and memory allow, since each costs a request.
const leastSegmentBytes = 8 << 20

// WouldFollow reports whether a read-only run would write to DATA, and so needs it to itself.
func WouldFollow(dir disk.Dir, url string) bool {
	if l, found, _ := readLink(dir); found || url == "" {
		return l.Follower
	}
	blank, _ := IsBlank(dir)
	return blank
}

// IsAttached reports whether DATA remembers a remote.
func IsAttached(dir disk.Dir) (bool, error) {
	_, found, err := readLink(dir)
	return found, err
}

// New returns nil for a store without a remote. It does not use the network.
func New(dir disk.Dir, config Config) (*Replica, error) {
	remembered, linked, err := readLink(dir)
	switch {
	case err != nil:
		return nil, err
	case !linked && config.URL == "" && (config.Settings != Settings{} || config.TakeOver):
		return nil, errors.New("the store has no remote for those options to apply to; give --remote s3://BUCKET/PREFIX, or leave them out")
	case !linked && config.URL == "":
		return nil, nil
	}
	config.Patience = cmp.Or(config.Patience, DefaultPatience)
	r := &Replica{
		config: config, dir: dir, place: placeOf(dir), role: Writer, link: remembered, remembered: remembered, linked: linked,
		wake: make(chan struct{}, 1), turn: make(chan struct{}, 1), moved: make(chan struct{}), uploaded: map[string]bool{},
	}
	switch {
	case config.ReadOnly && !config.Inspect && WouldFollow(dir, config.URL):
		r.role = Follower
	case !linked && (config.ReadOnly || config.Inspect):
		return nil, errors.New("DATA is not attached to a bucket; mount it writable to attach it, or name an empty DATA to follow the bucket")
	case config.Inspect && !config.ReadOnly && remembered.Follower:
		return nil, errors.New("DATA is only a copy of what the bucket holds; repair the writer's DATA, and delete this one if it is damaged")
	case config.ReadOnly || config.Inspect:
		r.role = Still
	}
	l := &r.link
	l.Settings = config.over(remembered.Settings)
	r.client, err = bucket.Open(bucket.Config{
		URL: l.URL, Endpoint: l.Endpoint, Region: l.Region, InstanceRole: l.InstanceRole, MayRead: config.MayRead, Patience: config.Patience,
	})
	if err != nil && r.role == Still {
		r.noClient = err
		return r, nil
	} else if err != nil {
		return nil, err
	}
	l.URL, l.Endpoint = r.client.Location().String(), r.client.Endpoint().String()
	return r, nil
}

// hasMoved reports whether the bucket is to be found somewhere else than last time.
func (r *Replica) hasMoved() bool {
	return r.link.URL != r.remembered.URL || r.link.Endpoint != r.remembered.Endpoint
}

// Prepare gives a blank DATA the index that the bucket has, if any, and calls label once that is a store.
// It refuses what can be refused before DATA is changed.
func (r *Replica) Prepare(ctx context.Context, options index.Options, label func() error) error {
	blank, err := IsBlank(r.dir)
	switch {
	case err != nil:
		return err
	case blank && r.role == Still:
		return errors.New("its index was being downloaded from the bucket; mount it to finish that")
	case r.linked && !blank:
		return nil
	}
	// Silence at the very first request is more likely a typing error than an outage.
	head, err := readHead(ctx, r.client.Within(min(2*briefPatience, r.config.Patience)), 0)
	if err == nil && head.seq == 0 {
		err = expectEmpty(ctx, r.client)
	}
	switch where := r.client.Location(); {
	case err != nil:
		return err
	case r.linked && head.store != r.link.Store:
		return fmt.Errorf("%w: %s does not hold the store that DATA was a copy of; name an empty DATA", ErrOutOfDate, where)
	case head.seq != 0 && !blank:
		return fmt.Errorf("%s already holds a store, and DATA another; name an empty prefix for this one, or an empty DATA for that one", where)
	case r.role == Follower && head.seq == 0:
		return fmt.Errorf("%s holds no store; check the prefix, or mount writable to make one", where)
	case r.role == Follower && head.state.seq == 0:
		return fmt.Errorf("the store at %s is still being uploaded, by %s; try again when bczfs remote sync has finished there", where, head.describeHolder())
	case r.role == Writer:
		if err := r.mayClaim(ctx, head); err != nil {
			return err
		}
	}
	r.link.Store = cmp.Or(head.store, newID())
	if head.state.seq == 0 {
		// Whoever claimed it never finished a state, and its DATA still has all.
		r.progress.last = head
		return nil
	}
	r.link.Follower = true
	return r.receive(ctx, head, options, label)
}

func newID() uint64 { return rand.Uint64() | 1 }

// mayClaim is for a DATA that has not been the writer so far.
func (r *Replica) mayClaim(ctx context.Context, head manifest) error {
	if r.isHeldByAnother(head) {
		return r.errHeld(head)
	}
	return r.probe(ctx)
}

func (r *Replica) probe(ctx context.Context) error {
	if r.probed {
		return nil
	}
	err := bucket.Probe(ctx, r.client)
	if errors.Is(err, bucket.ErrIgnoresConditions) {
		if !r.link.TrustServer {
			return fmt.Errorf("%w, so a second writer could not be kept out; use another server, or mount with -o trustserver and make sure that there is only one", err)
		}
		err = nil
	}
	r.probed = err == nil
	return err
}

func (r *Replica) receive(ctx context.Context, head manifest, options index.Options, label func() error) error {
	if err := r.dir.MakePrivate(); err != nil {
		r.config.Log.Warn("cannot make DATA private; the files in it are", "error", err)
	}
	if err := r.beginReceiving(); err != nil {
		return err
	}
	if err := errors.Join(r.saveLink(), r.dir.Mkdir(segments.Dir)); err != nil {
		return err
	}
	if err := index.Receive(r.dir, options, r.incoming(ctx, r.client, head, head.state.changes.keys())); err != nil {
		return fmt.Errorf("download the index: %w", err)
	}
	if err := label(); err != nil {
		return err
	}
	return r.endReceiving()
}

func (r *Replica) beginReceiving() error {
	r.receiving = true
	return errors.Join(disk.WriteFile(r.dir, receivingName, nil), r.dir.Sync("."))
}

func (r *Replica) endReceiving() error {
	err := errors.Join(r.dir.Sync("."), remove(r.dir, receivingName))
	r.receiving = err != nil
	return err
}

// Start joins the store's parts, and gets in touch with the bucket. A DATA that has been there before does without it in an outage.
func (r *Replica) Start(ctx context.Context, parts Parts) error {
	r.Parts = parts
	attaching := !r.linked
	if attaching {
		if err := r.forgetBucket(); err != nil {
			return err
		}
	} else if err := r.loadProgress(); err != nil {
		return err
	}
	if err := r.loadSegments(ctx); err != nil {
		return err
	}
	if !r.link.Follower {
		if err := r.startClock(); err != nil {
			return err
		}
	}
	switch {
	case r.role == Still:
		return nil
	case r.role == Writer && r.link.Follower:
		return r.promote(ctx)
	case attaching:
		return r.attach(ctx)
	}
	return r.resume(ctx)
}

func (r *Replica) startClock() error {
	if err := r.Index.StartClock(); err != nil {
		return err
	}
	change := r.Index.Clock().Change
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lastChange = change; r.hasUnsentLocked() {
		r.unsentSince, r.urgent = cmp.Or(r.progress.last.time, time.Now()), true
	}
	r.garbageDue = time.Now()
	return nil
}

func (r *Replica) loadSegments(ctx context.Context) (err error) {
	r.cache, err = fetch.Open(fetch.Config{
		Data: r.dir, Source: source{r}, Room: func() int64 { return r.limit.Load() - r.Segments.Unsent() },
		MayWrite: func() bool { return r.role != Still && !r.Frozen() }, HasSpace: func() bool { return !r.DiskShort() },
		IsAway: r.Segments.IsAway, Evict: r.Segments.Evict, MemoryBytes: r.config.MemoryBytes / 4, Patience: r.config.Patience,
	})
	if err != nil {
		return err
	}
	most := min(r.SegmentBytes, r.config.MemoryBytes/4)
	if r.link.LocalBytes != 0 {
		most = min(most, r.link.LocalBytes/16)
	}
	most = max(most, segments.MinBytes)
	if err := r.Segments.Attach(remote{r.cache, r}, min(leastSegmentBytes, most), most); err != nil {
		return err
	}
	if r.link.LocalBytes == 0 {
		r.link.LocalBytes = max((disk.Measure(r.dir).Free+r.Segments.Unsent()+r.cache.Bytes())/2, MinLocalBytes)
	}
	r.limit.Store(r.link.LocalBytes)
	published := r.progress.last.state.seq
	if published == 0 {
		r.inherited = max(r.Segments.Unsent()-r.link.LocalBytes/2, 0)
	}
	err = r.Catalog.EachObject(ctx, func(object record.Object) error {
		r.noteObject(object, object.Seq <= published)
		return nil
	})
	if err != nil || r.role != Writer || r.link.Follower {
		return err
	}
	return r.findLost(ctx)
}

func (r *Replica) noteObject(object record.Object, isPublished bool) {
	if r.Segments.Note(object, isPublished) && isPublished {
		r.cache.Adopt(object)
	}
}

// forgetBucket deletes all records of a bucket, which a detaching that was cut short may have left.
func (r *Replica) forgetBucket() error {
	for _, table := range [...]record.Table{record.ObjectTable, record.LedgerTable} {
		for more := true; more; {
			err := r.Catalog.Update(func(tx *catalog.Tx) error {
				var keys []string
				for key := range tx.Scan(record.In(table).String(), record.In(table+1).String()) {
					if keys = append(keys, key); tx.Spent() {
						break
					}
				}
				for _, key := range keys {
					tx.Delete(key)
				}
				more = len(keys) > 0
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	return errors.Join(fetch.Clear(r.dir), r.Commit())
}

// attach makes a store that had no remote the writer of a prefix that has no state.
func (r *Replica) attach(ctx context.Context) error {
	// The commit also keeps programs out that know only format 1, and would miss what is evicted.
	if err := r.save(r.progress); err != nil {
		return err
	}
	r.link.Writer = newID()
	if err := r.saveLink(); err != nil {
		return err
	}
	err := r.claim(ctx, r.client)
	if errors.Is(err, ErrOutOfDate) {
		err = fmt.Errorf("%w: it has just claimed %s; name an empty prefix", ErrHeld, r.client.Location())
		return errors.Join(err, remove(r.dir, linkName))
	}
	return err
}

// resume is for a DATA that goes on in the role that it had.
func (r *Replica) resume(ctx context.Context) (err error) {
	b := r.client
	if !r.hasMoved() {
		b = b.Within(min(briefPatience, r.config.Patience))
	} else if r.role == Writer {
		// Nothing is written to a place before it has proved to be the store's.
		head, err := readHead(ctx, b, r.progress.last.seq)
		if err == nil && head.seq == 0 {
			err = expectEmpty(ctx, b)
		}
		if err := cmp.Or(err, r.checkOwn(head)); err != nil {
			return err
		}
		if err := r.probe(ctx); err != nil {
			return err
		}
	}
	if r.role == Writer {
		err = r.claim(ctx, b)
	} else {
		err = r.catchUp(ctx, b, true)
	}
	// A full disk must not keep anyone from mounting it and deleting files.
	if err != nil && (r.hasMoved() || !errors.Is(err, bucket.ErrUnavailable) && !disk.IsFull(err)) {
		return err
	}
	if err != nil && r.role == Writer && r.current().last.released {
		r.config.Log.Warn("cannot tell whether another writer has taken the store since this one released it; if so, what is written now will have to be copied over by hand")
	}
	if r.noteAttempt(err); err == nil {
		r.cache.Trim()
	}
	if err := r.saveLink(); !disk.IsFull(err) {
		return err
	}
	return nil
}

// maxClaims bounds the attempts to get in between two manifests of a busy writer.
const maxClaims = 16

// promote makes a follower's DATA the writer.
func (r *Replica) promote(ctx context.Context) error {
	for range maxClaims {
		if err := r.catchUp(ctx, r.client, true); err != nil {
			return err
		}
		if err := r.mayClaim(ctx, r.progress.last); err != nil {
			return err
		}
		r.link.Grace = cmp.Or(r.config.Grace, r.progress.last.grace, r.link.Grace)
		r.link.Writer = cmp.Or(r.link.Writer, newID())
		if err := r.saveLink(); err != nil {
			return err
		}
		followed := r.progress.last
		switch err := r.claimFollowed(ctx); {
		case err == nil:
			r.link.Follower = false
			return r.saveLink()
		case !errors.Is(err, ErrOutOfDate):
			return err
		}
		// The claim counts for nothing, even if it was written.
		r.Index.StopClock()
		r.locked(func() { r.progress = progress{last: followed} })
	}
	return fmt.Errorf("%w, which writes too often to be taken over: %s; end it, or try again", ErrHeld, r.progress.last.describeHolder())
}

// claimFollowed claims the store for an index that is as the last manifest has it.
func (r *Replica) claimFollowed(ctx context.Context) error {
	if err := r.Index.StartClock(); err != nil {
		return err
	}
	cut, err := r.Index.Cut(func(tx *index.Tx) error {
		tx.Put(record.ProgressKey, r.progress.encode())
		return nil
	})
	if err != nil {
		return err
	}
	cut.Close()
	// The last writer may not have lived to record all of its garbage.
	r.locked(func() {
		r.progress = progress{last: r.progress.last, mark: cut.Mark, sweepAt: time.Now().Add(r.link.Grace)}
	})
	r.garbageDue = time.Now()
	return r.claim(ctx, r.client)
}
