package report

import (
	"context"
	"maps"
	"math"
	"slices"
	"strings"

	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/heat"
	"bczfs/store/internal/optimiser"
	"bczfs/store/internal/record"
)

// What auto's slack buys, and where another policy would serve the reads better.

// A change is suggested only for so many reads, and only if it halves their work. A busy table sums to over four times that.
const leastReadsToAdvise = 256

func halves(before, after heat.Load) bool {
	return before.Reads >= leastReadsToAdvise && 2*after.Ns < before.Ns
}

var autoPolicy, _ = policies.Parse("auto")

func (m *heatMap) describeAuto(ctx context.Context, inForce []record.PolicyID) (list []AutoStats, err error) {
	c := m.source.Catalog
	if inForce = slices.DeleteFunc(inForce, func(id record.PolicyID) bool { return !c.Policy(id).IsAuto() }); len(inForce) == 0 {
		return nil, nil
	}
	spots, err := m.source.Heat.Spots(ctx, c, m.now)
	if err != nil {
		return nil, err
	}
	spent, err := heat.Spent(ctx, c)
	if err != nil {
		return nil, err
	}
	byPolicy := heat.Tiered(spots)
	for _, id := range inForce {
		coldBytes, err := catalog.Read(c, func(tx *catalog.Tx) int64 { return tx.Heat().ColdBytes(id) })
		if err != nil {
			return nil, err
		}
		list = append(list, describeSlack(c.Policy(id), byPolicy[id], coldBytes, spent[id]))
	}
	slices.SortFunc(list, func(a, b AutoStats) int { return strings.Compare(a.Policy, b.Policy) })
	return list, nil
}

func describeSlack(policy policies.Policy, spots []*heat.Spot, coldBytes, spent int64) AutoStats {
	present, slack := heat.Present(spots), policy.Slack()
	stats := AutoStats{
		Policy: policy.String(), SlackBytes: int64(slack * float64(coldBytes)), SpentBytes: spent, UnreadBytes: max(spent-present.SpentBytes, 0),
		Reads: rounded(present.Reads), ReadNs: present.MeanNs(), ColdReadNs: heat.AllCold(spots).MeanNs(),
	}
	if present.Reads > 0 {
		stats.WarmShare = present.WarmReads / present.Reads
	}
	last := heat.Within(spots, stats.SlackBytes)
	stats.PlannedReadNs = last.MeanNs()
	for slack < 1 && last.WarmReads < last.Reads {
		slack = min(max(2*slack, autoPolicy.Slack()), 1)
		more := heat.Within(spots, int64(slack*float64(coldBytes)))
		const slight = 0.05
		if more.Ns < (1-slight)*min(last.Ns, present.Ns) {
			percent := math.Round(1e6*slack) / 1e4
			stats.More = append(stats.More, MoreSlack{percent, more.SpentBytes, more.MeanNs()})
			last = more
		}
	}
	return stats
}

// region is the files that follow one setting of a policy.
type region struct {
	policy record.PolicyID
	stored int64
	all    heat.Load
	// spots has the extents that have had the policy's last pass, and are no patches.
	spots map[record.ExtentID]*heat.Spot
}

func (r *region) add(share *heat.Share) {
	r.all.Add(share.Reads, share.Ns)
	switch spot := r.spots[share.ID]; {
	case share.File.Tag != record.Under(r.policy) || share.Patch != nil:
	case spot != nil:
		spot.Reads += share.Reads
	case r.spots == nil:
		r.spots = map[record.ExtentID]*heat.Spot{share.ID: new(share.Spot)}
	default:
		r.spots[share.ID] = new(share.Spot)
	}
}

// suggest leaves alone a bound in time or in bytes, and effort=quick, which say what their user wants.
func (r *region) suggest(policy policies.Policy) (Suggestion, bool) {
	if _, isLevel := policy.Level(); !isLevel || policy.Quick() {
		return Suggestion{}, false
	}
	spots := slices.Collect(maps.Values(r.spots))
	if found, ok := r.try(policy, spots); ok {
		found.Policy, found.Reads, found.ReadNs = policy.String(), rounded(r.all.Reads), r.all.MeanNs()
		return found, true
	}
	return Suggestion{}, false
}

func (r *region) try(policy policies.Policy, spots []*heat.Spot) (Suggestion, bool) {
	converted, blockBytes := r.all, max(int64(policy.ExtentSize())/8, 32<<10)
	for _, s := range spots {
		if s.Length > blockBytes && optimiser.PredatesBlocks(&s.Extent, policy) {
			converted.Ns -= s.Reads * float64(heat.ReadNs(&s.Extent)) * (1 - float64(blockBytes)/float64(s.Length))
		}
	}
	if halves(r.all, converted) {
		return Suggestion{Action: Optimize}, true
	}
	var balanced policies.Policy
	if policy.IsAuto() || policy.ExtentSize() <= balanced.ExtentSize() {
		return Suggestion{}, false
	}
	for _, option := range []struct {
		policy policies.Policy
		terms  heat.Terms
	}{
		{autoPolicy, heat.Terms{Bytes: int64(autoPolicy.Slack() * float64(r.stored)), LeastReads: heat.Noticeable}},
		{balanced, heat.Terms{Bytes: math.MaxInt64}},
	} {
		after := r.all
		for _, s := range heat.Choose(spots, option.terms) {
			_, saved := s.Trade()
			after.Ns -= s.Reads * float64(saved)
		}
		if halves(r.all, after) {
			return Suggestion{Action: SetPolicy, NewPolicy: option.policy.String(), NewReadNs: after.MeanNs()}, true
		}
	}
	return Suggestion{}, false
}
