package replica

import (
	"context"
	"fmt"
	"strings"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// A stray is an object from before a writer's claim that the index knows nothing of. No later writer can come
// to name one: it starts from a state of this writer's, and gives its own objects higher numbers.

// probeNameBytes is the length of the random part of a probe's key.
const probeNameBytes = 26

// parsePair reads the two numbers that follow a prefix in a key.
func parsePair(key, prefix string) (first, second uint64, ok bool) {
	rest, ok := strings.CutPrefix(key, prefix)
	if !ok {
		return 0, 0, false
	}
	_, err := fmt.Sscanf(rest, "%d-%d", &first, &second)
	return first, second, err == nil
}

// parseSegmentKey leaves out the size.
func parseSegmentKey(key string) (record.Object, bool) {
	segment, seq, ok := parsePair(key, record.ObjectPrefix)
	if object := (record.Object{Segment: record.SegmentID(segment), Seq: seq}); ok && seq > 0 && key == object.Name() {
		return object, true
	}
	return record.Object{}, false
}

func parsePartKey(key string) (epoch, number uint64, ok bool) {
	epoch, number, ok = parsePair(key, partPrefix)
	return epoch, number, ok && key == partKey(epoch, number)
}

// findStrays takes objects other than the last manifest and its parts. It passes over any key
// that bczfs would not have made, and all that may be of a state that could not be recovered.
func (a *auditor) findStrays(ctx context.Context, b *bucket.Client, page []bucket.Object, epoch uint64, found *findings) error {
	kept := a.current().last.keptUpTo
	var unknown []string
	err := catalog.ViewEach(ctx, a.Catalog, page, func(tx *catalog.Tx, listed bucket.Object) {
		key := originalOf(listed.Key)
		isStray := strings.HasPrefix(key, bucket.ProbePrefix) && len(key) == len(bucket.ProbePrefix)+probeNameBytes
		if object, ok := parseSegmentKey(key); ok {
			named, _ := tx.Segments().Object(object.Segment)
			isStray = kept < object.Seq && object.Seq <= epoch && named.Seq != object.Seq
		} else if writer, _, ok := parsePartKey(key); ok {
			isStray = kept < writer && writer < epoch
		} else if seq, ok := parseManifestKey(key); ok {
			isStray = kept < seq && a.unsortedFrom <= seq && seq < epoch
		}
		if n := len(unknown); isStray && (n == 0 || unknown[n-1] != key) && tx.Get(record.GarbagePrefix+key) == nil {
			unknown = append(unknown, key)
		}
	})
	for _, key := range unknown {
		if seq, isManifest := parseManifestKey(key); isManifest && err == nil {
			var m manifest
			if m, err = a.getManifest(ctx, b, seq); isLoss(err) || m.isClaim() && err == nil {
				err = nil
				continue
			}
		}
		found.strays = append(found.strays, key)
	}
	return err
}

// firstUnsorted returns the oldest manifest that may have been replaced with no record of that in this one's state.
// Those before it are not read again, since each mount leaves a claim. Format 2 left them to a sweep that may never have come.
func (m manifest) firstUnsorted() uint64 {
	if m.isOld {
		return 0
	}
	return max(m.state.seq, 2) - 2
}
