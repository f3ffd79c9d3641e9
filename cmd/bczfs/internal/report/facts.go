package report

import (
	"fmt"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// fact is a line or two that answers one question.
type fact struct {
	Label, Text string
}

func (r Report) facts() (facts []fact) {
	add := func(label, text string) { facts = append(facts, fact{label, text}) }
	if r.File != nil {
		add("Policy", describePolicy(r.File.PolicyInForce))
	}
	if r.PredictedNs > 0 {
		add("Reading", r.reading())
	}
	if r.BoundNs > 0 {
		add("Bounds", r.bounds())
	}
	add("Pending", r.pending())
	if cache := r.Cache; cache != nil {
		rate := "no reads yet"
		if reads := cache.Hits + cache.Misses; reads > 0 {
			rate = fmt.Sprintf("%.1f%% of %s", 100*cache.HitRate, text.Count(reads, "read", "reads"))
		}
		add("Cache", fmt.Sprintf("hit rate: %s; holds %s of %s", rate, text.Bytes(cache.Bytes), text.Bytes(cache.CapacityBytes)))
	}
	if disk := r.Disk; disk != nil {
		add("Store", text.Name(r.Data))
		add("On disk", fmt.Sprintf("%s = %s data + %s index\n+ %s reclaimable + %s other",
			text.Bytes(disk.TotalBytes), text.Bytes(r.StoredBytes-disk.SharedBytes), text.Bytes(disk.IndexBytes),
			text.Bytes(disk.ReclaimableBytes), text.Bytes(disk.OtherBytes)))
		if disk.SharedBytes > 0 {
			add("Sharing", "storing identical data once saves a further "+text.Bytes(disk.SharedBytes))
		}
	}
	return facts
}

// describePolicy names a policy and where it comes from.
func describePolicy(p store.PolicyInForce) string {
	switch {
	case p.Own:
		return p.Policy + " (its own)"
	case p.Source != "":
		return p.Policy + " (from " + text.Name(p.Source) + " in the store)"
	}
	return p.Policy + " (inherited)"
}

func (r Report) reading() string {
	reading := "decodes at " + text.Speed(r.DataBytes, r.PredictedNs) + " per core as predicted"
	if r.MeasuredNs > 0 {
		reading += ", " + text.Speed(r.DataBytes, r.MeasuredNs) + " as measured"
	}
	if r.File != nil && r.File.ReadNs > r.PredictedNs+r.PredictedNs/100 {
		reading += "\nread alone it takes " + text.Duration(r.File.ReadNs) + ", since it shares extents"
	}
	return reading
}

func (r Report) bounds() string {
	bounds := "all met"
	if r.MissedBytes > 0 {
		bounds = "missed for " + text.Bytes(r.MissedBytes) + ", which is stored as near to them as it can be"
	} else if r.PendingBytes == 0 && r.LowerBoundBytes > 0 {
		bounds += fmt.Sprintf("; size %.1f%% above the estimated lower bound\n", 100*float64(r.StoredBytes-r.LowerBoundBytes)/float64(r.LowerBoundBytes)) +
			"that covers a closer search of the same extents and matches,\nexcept in data that the first release optimised"
	}
	return bounds
}

func (r Report) pending() string {
	if r.PendingBytes == 0 {
		return "nothing; all data is encoded under its policy"
	}
	pending := text.Bytes(r.PendingBytes)
	switch optimiser := r.Optimiser; {
	case optimiser == nil:
		return pending
	case optimiser.Paused:
		return pending + "; the optimiser is paused (bczfs optimize --resume)"
	case optimiser.RemainingNs > 0:
		return pending + ", about " + text.Duration(optimiser.RemainingNs) + " of work in the background"
	}
	return pending + "; the optimiser starts on files that have been left alone"
}
