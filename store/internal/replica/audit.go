package replica

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/relay"
)

// An audit compares a listing of the prefix with the last state. It finds the objects that the bucket has lost, and
// the strays that a killed writer has left. A large store is listed a page at a time, each from where the last ended.

const (
	pageKeys = 1000
	// Each sync and unmount takes the audit syncKeys further, so a store of up to so many is listed whole.
	syncKeys = 10 * pageKeys
	// auditInterval lies between the end of one audit and the start of the next, unless a sync comes first.
	auditInterval = 6 * time.Hour
)

// auditor finds what the bucket has lost of a writer's state, and sends it again. It works in the writer's turn.
type auditor struct {
	chain
	sweeper *sweeper
	// nudge has the writer look at the suspects, and hurry has it publish.
	nudge, hurry func()
	keepKeys     func(ctx context.Context, b *bucket.Client, makeSure bool) error
	// unsortedFrom is the oldest manifest that may be a stray.
	unsortedFrom uint64
	// firstUnchecked is the lowest segment that has been published since the last sync's audit, or 0.
	firstUnchecked record.SegmentID
	// suspects are the published segments whose objects may be missing. The core's mu guards them.
	suspects map[record.SegmentID]bool
}

// findings is what a listing shows.
type findings struct {
	// next is where the listing ended, or empty at the end of the prefix.
	next   string
	listed int
	// short has the segments that are not there at their length, and the bytes that are.
	short map[record.SegmentID]int64
	// unpaired has the parts, and the manifest, that lack a copy of the same length.
	unpaired []string
	strays   []string
	// lastClaimed is the highest number that a key proves some manifest to have had, and lastSegment the highest in any key.
	lastClaimed uint64
	lastSegment record.SegmentID
}

// auditForSync covers the next syncKeys, round the end of the prefix. Of a larger store it also covers
// the segments that have been published since the last sync, and the manifests and parts, which sort after them.
func (a *auditor) auditForSync(ctx context.Context, b *bucket.Client) error {
	from := a.current().auditFrom
	found, err := a.auditOn(ctx, b, syncKeys)
	isWhole := found.next == ""
	if err == nil && from != "" && isWhole {
		found, err = a.auditOn(ctx, b, syncKeys-found.listed)
		isWhole = found.next == "" || found.next >= from
	}
	if err == nil && !isWhole {
		after := headPrefix
		if a.firstUnchecked != 0 {
			after = record.Object{Segment: a.firstUnchecked - 1, Seq: 1}.Name()
		}
		_, err = a.audit(ctx, b, after, math.MaxInt)
	}
	if err == nil {
		a.firstUnchecked = 0
	}
	return err
}

// auditOn goes on from where the last step ended.
func (a *auditor) auditOn(ctx context.Context, b *bucket.Client, keys int) (findings, error) {
	found, err := a.audit(ctx, b, a.current().auditFrom, keys)
	if err != nil {
		return found, err
	}
	// The next manifest saves these.
	a.locked(func() {
		if a.progress.auditFrom = found.next; found.next == "" {
			a.progress.auditAt = time.Now().Add(auditInterval)
		}
	})
	if found.next == "" {
		a.unsortedFrom = a.current().last.epoch
	}
	return found, nil
}

// audit mends what it finds among some keys. The bucket must be known to have this run's last manifest as its newest.
func (a *auditor) audit(ctx context.Context, b *bucket.Client, after string, keys int) (findings, error) {
	found, err := a.survey(ctx, b, after, keys, a.current().last.epoch)
	if err == nil && len(found.short)+len(found.unpaired) > 0 {
		// A successor may have deleted them.
		err = a.confirm(ctx, b)
	}
	if err == nil {
		err = a.resend(ctx, b, found.short)
	}
	if err == nil {
		err = a.pair(ctx, b, found.unpaired)
	}
	if err == nil {
		a.locked(func() { a.spoiltParts = nil })
		err = a.sweeper.discardSince(found.strays, time.Now())
	}
	return found, err
}

func (p progress) isAuditDue() bool { return p.auditFrom != "" || !time.Now().Before(p.auditAt) }

// survey lists about so many keys after one, for a writer whose claim has a number. It changes nothing.
func (a *auditor) survey(ctx context.Context, b *bucket.Client, after string, limit int, epoch uint64) (found findings, err error) {
	if err := a.Index.Sound(); err != nil {
		return found, err
	}
	last := a.current().last
	// sizes has those of the original and the copy.
	sizes := map[string]*[2]int64{manifestKey(last.seq): {}}
	for _, key := range last.state.keys() {
		sizes[key] = new([2]int64)
	}
	found.short = map[record.SegmentID]int64{}
	compared, page := after, []bucket.Object(nil)
	flush := func(upTo string) error {
		err := a.compareSegments(ctx, page, compared, upTo, found.short)
		if err == nil {
			err = a.findStrays(ctx, b, slices.DeleteFunc(page, func(o bucket.Object) bool { return sizes[originalOf(o.Key)] != nil }), epoch, &found)
		}
		compared, page = upTo, nil
		return err
	}
	const end = "\xff"
	upTo := end
	for object, err := range b.List(ctx, "", after) {
		if err != nil {
			return found, err
		}
		if pair := sizes[originalOf(object.Key)]; pair != nil {
			pair[slices.Index(withCopy(originalOf(object.Key)), object.Key)] = object.Size
		}
		found.note(object.Key)
		page = append(page, object)
		if found.listed++; found.listed == limit {
			upTo, found.next = object.Key, object.Key
			break
		} else if len(page) == pageKeys {
			if err := flush(object.Key); err != nil {
				return found, err
			}
		}
	}
	var spoilt []string
	a.locked(func() { spoilt = a.spoiltParts })
	for key, pair := range sizes {
		// Of a pair that the listing has split, each half must be there.
		hasFirst, hasCopy := after < key && key <= upTo, after < key+copySuffix && key+copySuffix <= upTo
		if hasFirst && pair[0] == 0 || hasCopy && pair[1] == 0 || hasFirst && hasCopy && pair[0] != pair[1] || slices.Contains(spoilt, key) {
			found.unpaired = append(found.unpaired, key)
		}
	}
	return found, flush(upTo)
}

func (f *findings) note(key string) {
	if object, ok := parseSegmentKey(key); ok {
		f.lastClaimed, f.lastSegment = max(f.lastClaimed, object.Seq-1), max(f.lastSegment, object.Segment)
	} else if epoch, _, ok := parsePartKey(originalOf(key)); ok {
		f.lastClaimed = max(f.lastClaimed, epoch)
	}
}

// compareSegments looks in a page for the published segments whose keys sort after one and up to another. Keys sort as segments do.
func (a *auditor) compareSegments(ctx context.Context, page []bucket.Object, after, upTo string, short map[record.SegmentID]int64) error {
	if after > record.ObjectPrefix && !strings.HasPrefix(after, record.ObjectPrefix) {
		return nil
	}
	first, _ := parseSegmentKey(after)
	published := a.current().last.state.seq
	return a.Catalog.ViewInSteps(ctx, func(tx *catalog.Tx) (more bool) {
		for object := range tx.Segments().Objects(first.Segment) {
			name := object.Name()
			if first = object; name > upTo || tx.Spent() {
				return name <= upTo
			}
			if name <= after || object.Seq > published {
				continue
			}
			at, isListed := slices.BinarySearchFunc(page, name, func(o bucket.Object, key string) int { return cmp.Compare(o.Key, key) })
			if !isListed {
				short[object.Segment] = 0
			} else if page[at].Size != object.Length() {
				short[object.Segment] = page[at].Size
			}
		}
		return false
	})
}

// pair writes objects again from whichever copy is sound. If neither of a part's is, the next state starts from a new base.
func (a *auditor) pair(ctx context.Context, b *bucket.Client, keys []string) error {
	p := a.current()
	if len(keys) == 0 {
		return nil
	}
	a.config.Log.Warn("some of the index is in the bucket only once or not at all, and is being written again", "objects", len(keys), "first", keys[0])
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(a.partsAloft())
	for _, key := range keys {
		group.Go(func() error {
			if key == manifestKey(p.last.seq) {
				return putBoth(groupCtx, b, key, a.sealManifest(p.last))
			}
			object, err := getEither(groupCtx, b, key, func(object []byte) ([]byte, error) {
				_, err := a.openPart(p.last.state, key, object)
				return object, err
			})
			if err != nil {
				return err
			}
			return putBoth(groupCtx, b, key, object)
		})
	}
	err := group.Wait()
	if _, isLost := errors.AsType[lostError](err); !isLost {
		return err
	}
	a.config.Log.Error("a part of the index is lost from the bucket, so all of it is uploaded again; let nothing else change objects there", "error", err)
	p.mark = relay.Mark{}
	a.locked(func() { a.unsentSince = cmp.Or(a.unsentSince, time.Now()) })
	a.hurry()
	return a.save(p)
}
