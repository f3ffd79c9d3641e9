package replica

import (
	"context"
	"fmt"
	"slices"
	"time"

	"bczfs/store/internal/bucket"
	"bczfs/store/internal/record"
)

// A newest manifest or a part of its index is beyond use only once its copy is too, or in a bucket of format 2.
// A recovery then takes the newest state that it can read, by way of a stand-in for that manifest.

// standIn returns the newest manifest with an older state, which needs none of some parts. head is zero if it cannot be read.
func (c *core) standIn(ctx context.Context, head manifest, lostParts []string, cause error) (manifest, error) {
	numbers, err := listManifests(ctx, c.client, 0)
	if err != nil {
		return manifest{}, err
	}
	const mend = "Mount the last writer's DATA, which sends the index again, or put the object back"
	for _, seq := range slices.Backward(numbers) {
		older, err := c.getManifest(ctx, c.client, seq)
		if err != nil && !isLoss(err) {
			return manifest{}, err
		}
		if older.state.seq == 0 || head.seq != 0 && (older.store != head.store || older.state.seq >= head.state.seq) ||
			slices.ContainsFunc(older.state.keys(), func(key string) bool { return slices.Contains(lostParts, key) }) {
			continue
		}
		if c.config.writes() && !c.config.TakeOver {
			return manifest{}, fmt.Errorf("%w. %s. Or read an older state, %s, with -o ro, or go on from it with -o takeover, which gives up all later changes",
				cause, mend, older.state.describe())
		}
		if head.seq == 0 {
			head = older
			head.seq = numbers[len(numbers)-1]
		}
		// As a claim it stays. As one that no DATA has seen, it shows all who have the later state that the store was set back.
		head.epoch, head.claimID, head.state = head.seq, newID(), older.state
		head.isStandIn, head.isOld, head.released, head.keptUpTo = true, false, false, max(head.keptUpTo, head.seq+1)
		return head, nil
	}
	return manifest{}, fmt.Errorf("%w, and no older state is whole. %s", cause, mend)
}

func (s state) describe() string {
	return fmt.Sprintf("that of %s, which is %s old", s.time.UTC().Format(time.RFC3339), max(time.Since(s.time), 0).Round(time.Second))
}

// expectNoStore refuses to start a store over the objects of one that no manifest gives a state.
func expectNoStore(ctx context.Context, b *bucket.Client) error {
	for _, prefix := range [...]string{record.ObjectPrefix, partPrefix} {
		for object, err := range b.List(ctx, prefix, "") {
			if err != nil {
				return err
			}
			return fmt.Errorf("%s holds a store's data, such as %q, but no manifest that describes it: either that is lost, or the first upload never finished. "+
				"Mount the last writer's DATA, or put back the objects under %s; to give that store up, delete all under the prefix", b.Location(), object.Key, headPrefix)
		}
	}
	return nil
}
