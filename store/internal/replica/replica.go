// Package replica keeps a store in a bucket, as its one writer or as one of any number of followers.
// docs/internals/bucket.md derives the order of its writes from these invariants:
//
//   - A manifest names only objects that are already in the bucket, and is written only if its number is free.
//   - No key is ever given two contents.
//   - A writer's first manifest, its claim, is never deleted. So the writer before it can never write its next.
//   - DATA goes on writing only from the manifest that it wrote last.
//   - A segment's file is evicted only once a manifest names it.
//   - An object is deleted only a grace period after a manifest has stopped naming it.
//   - The newest manifest and the parts of its index are each stored twice.
//   - What may be of a state that was lost is never deleted or replaced.
package replica

import (
	"context"
	"errors"
	"log/slog"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// Each of these is wrapped by an error that also says what to do.
var (
	ErrHeld      = errors.New("the store has another writer")
	ErrOutOfDate = errors.New("DATA does not match the bucket")
	ErrTakenOver = errors.New("another writer has taken the store over")
	ErrUnsent    = errors.New("some changes are not in the bucket yet")
)

// MarkOutage has an error that is due to the bucket's state wrap blobs.ErrUnavailable.
func MarkOutage(err error) error {
	if errors.Is(err, bucket.ErrUnavailable) {
		return marked{err, blobs.ErrUnavailable}
	}
	return err
}

// marked is an error of a kind whose text it leaves out.
type marked struct {
	error
	kind error
}

func (m marked) Unwrap() []error { return []error{m.error, m.kind} }

// Replica is a *Writer, a *Follower or an *Inspector. A store opens it in three steps: New before anything,
// Prepare before the index, and Start after the catalog. From then on it is safe for concurrent use.
type Replica interface {
	// Prepare gives a blank DATA the index that the bucket has, if any, and calls label once that is a store.
	// It refuses what can be refused before DATA is changed.
	Prepare(ctx context.Context, options index.Options, label func() error) error
	// Start joins the store's parts, and gets in touch with the bucket. A DATA that has been there before does without it in an outage.
	Start(ctx context.Context, parts Parts) error
	// FetchKeys returns the bucket's rings of keys, the newest first. It is for a store that is not unlocked yet.
	FetchKeys(ctx context.Context, isBrief bool) ([]keyring.Ring, error)
	// Status does not use the network.
	Status() Status
	// StopFetching ends all reads that wait for the bucket, now and later.
	StopFetching()
	// Close releases nothing in the bucket.
	Close()

	scrubber
	role
}

// Active is a Replica that keeps up with the bucket: a *Writer or a *Follower.
type Active interface {
	Replica
	// Run does so in the background, until ctx ends. Upkeep is one turn of what it does at intervals.
	Run(ctx context.Context)
	Upkeep(ctx context.Context) error
	// Sync returns once the bucket has all of a writer's commits so far, or a follower all of the bucket's.
	Sync(ctx context.Context) error
}

// Config is for New.
type Config struct {
	Options
	// ReadOnly follows the writer, unless DATA is a writer's. Inspect is for fsck and export, which never do.
	ReadOnly, Inspect bool
	// Keys returns nil unless the store is encrypted, and has been unlocked.
	Keys func() *keyring.Keeper
	// MustBeEncrypted refuses any other store in the bucket, even before there is a key.
	MustBeEncrypted bool
	// MemoryBytes is for the objects that are on their way.
	MemoryBytes int64
	Log         *slog.Logger
	Dial        bucket.Dial
}

func (c Config) writes() bool { return !c.ReadOnly && !c.Inspect }

// Parts are those of the store that a Replica works with.
type Parts struct {
	Index    *index.DB
	Catalog  *catalog.Catalog
	Segments *segments.Set
	Blobs    *blobs.Set
	// SegmentBytes is the largest segment that suits the disk, and BacklogBytes the memory for changes to the index.
	SegmentBytes, BacklogBytes int64
	// Commit makes the index durable, on a full disk too.
	Commit func() error
	// Buffered returns the written bytes that are not in a segment yet. Settle puts them there, and removes dead segments.
	Buffered func() int64
	Settle   func() error
	// Frozen says that DATA is to stay as it is, and DiskShort that the disk is nearly full.
	Frozen, DiskShort func() bool
	// Shortfall returns the bytes to free on such a disk.
	Shortfall func() int64
	// NoteLost is told of the ranges of an object that a read has found to be beyond mending.
	NoteLost func(id record.SegmentID, lost record.Ranges, cause error)
	// Watch is called before a follower switches to a new state.
	Watch func() Watcher
	// Lost is called once another writer has taken over.
	Lost func()
}

// New returns nil for a store without a remote. It does not use the network.
func New(dir disk.Dir, config Config) (Replica, error) {
	remembered, linked, err := readLink(dir, config.Keys().Key())
	switch {
	case err != nil:
		return nil, err
	case !linked && config.URL == "" && config.Options != (Options{Patience: config.Patience, Transfers: config.Transfers}):
		return nil, errors.New("the store has no remote for those options to apply to; give --remote s3://BUCKET/PREFIX, or leave them out")
	case !linked && config.URL == "":
		return nil, nil
	}
	c := &core{
		config: config, dir: dir, link: remembered.with(config.Options), remembered: remembered, linked: linked,
		turn: make(chan struct{}, 1), moved: make(chan struct{}),
	}
	c.parity = newObjectParity(c)
	var r Replica
	switch {
	case config.writes():
		r = newWriter(c)
	case !config.Inspect && WouldFollow(dir, config.URL, config.Keys().Key()):
		r = &Follower{core: c}
	case !linked:
		return nil, errors.New("DATA is not attached to a bucket; mount it writable to attach it, or name an empty DATA to follow the bucket")
	case !config.ReadOnly && remembered.Follower:
		return nil, errors.New("DATA is only a copy of what the bucket holds; repair the writer's DATA, and delete this one if it is damaged")
	default:
		r = &Inspector{core: c}
	}
	c.role, c.noClient = r, c.openBucket()
	if _, inspects := r.(*Inspector); c.noClient != nil && !inspects {
		return nil, c.noClient
	}
	return r, nil
}
