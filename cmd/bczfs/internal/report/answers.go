package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// answers are what anyone wants to know, in words that need no manual.
func (r Report) answers() []fact {
	lines := func(parts []string) string { return strings.Join(parts, "\n") }
	nothing := "nothing"
	if r.Health == nil {
		nothing = "nothing that you can see; root may see more"
	}
	return []fact{{"Space", lines(r.space())}, {"Speed", lines(r.speed())}, {"Health", lines(r.health())}, {"To do", cmp.Or(lines(r.advice()), nothing)}}
}

func (r Report) space() []string {
	taken, where := r.StoredBytes, ""
	switch {
	case r.Disk != nil && r.Remote != nil:
		taken, where = r.Disk.TotalBytes, " with the bucket"
	case r.Disk != nil:
		taken, where = r.Disk.TotalBytes, " of disk"
	}
	headline := fmt.Sprintf("%s in %s takes %s%s", text.Bytes(r.DataBytes), text.Count(r.Files, "file", "files"), text.Bytes(taken), where)
	// Holes take no space on other filesystems either, and so are no saving.
	if saved := r.DataBytes - taken; saved > 0 {
		headline += fmt.Sprintf(", saving %s (%d%%)", text.Bytes(saved), int(100*float64(saved)/float64(r.DataBytes)))
	}
	lines := append([]string{headline}, r.diskParts()...)
	if holes := r.LogicalBytes - r.DataBytes; holes > 0 {
		lines = append(lines, "holes add "+text.Bytes(holes)+" to the sizes that ls shows")
	}
	if r.File != nil {
		lines = append(lines, "its policy is "+describePolicy(r.File.PolicyInForce))
		if r.File.DictionaryBytes > 0 {
			lines = append(lines, "its share of "+text.Count(int64(r.File.Dictionaries), "dictionary", "dictionaries")+" is "+text.Bytes(r.File.DictionaryBytes)+" of its space")
		}
	}
	if r.PendingBytes > 0 {
		pending := text.Bytes(r.PendingBytes) + " has yet to be compressed as its policy asks"
		if o := r.Optimiser; o != nil && !o.Paused && o.RemainingNs > 0 {
			pending += "\nthe background needs about " + text.Duration(o.RemainingNs) + " for that"
		}
		lines = append(lines, pending)
	}
	return lines
}

// diskParts says what DATA holds. Parts of under a hundredth go with the last.
func (r Report) diskParts() (lines []string) {
	if r.Disk == nil {
		return nil
	}
	held, data := cmp.Or(r.Snapshots, &store.SnapshotStats{}), "file data"
	if held.StoredBytes > 0 {
		data += ", of which up to " + text.Bytes(held.StoredBytes) + " is kept for " + text.Count(int64(held.Count), "snapshot", "snapshots")
	}
	rest := r.Disk.TotalBytes
	add := func(bytes int64, what string) {
		if bytes = min(bytes, rest); bytes > r.Disk.TotalBytes/100 {
			lines, rest = append(lines, fmt.Sprintf("%9s is %s", text.Bytes(bytes), what)), rest-bytes
		}
	}
	add(r.StoredBytes+held.StoredBytes-r.Disk.SharedBytes, data)
	add(r.Disk.IndexBytes, "the index of names and attributes")
	add(cmp.Or(r.Health, &store.Health{}).ParityBytes, "parity, which mends damage")
	add(r.Disk.ReclaimableBytes, "deleted or replaced data that is not yet freed")
	add(r.Disk.ReservedBytes, "reserved by fallocate")
	add(rest, "room for working on a full disk, and other overhead")
	return lines
}

func (r Report) speed() (lines []string) {
	switch {
	case r.DataBytes == 0:
		return []string{"there is no data to read"}
	case r.PredictedNs == 0:
		lines = []string{"none of it is compressed, so reads have nothing to decode"}
	case r.MeasuredNs > 0:
		lines = []string{"large reads decode at " + text.Speed(r.DataBytes, r.MeasuredNs) + " on each core, as measured"}
	default:
		lines = []string{"large reads should decode at about " + text.Speed(r.DataBytes, r.PredictedNs) + " on each core"}
	}
	if r.File != nil && r.File.ReadNs > 0 {
		lines = append(lines, "decoding all that the file needs takes about "+text.Duration(r.File.ReadNs))
	}
	if r.File != nil && len(r.File.Slices) > 0 {
		largest := slices.MaxFunc(r.File.Slices, func(a, b store.SliceStats) int { return cmp.Compare(a.BlockBytes, b.BlockBytes) })
		lines = append(lines, "a small read decodes a block of up to "+text.Bytes(largest.BlockBytes)+", in about "+text.Duration(r.File.SmallReadNs()))
	}
	if r.Heat == nil {
		return lines
	}
	if r.Heat.Reads > 0 {
		lines = append(lines, r.heat())
	}
	for _, auto := range r.Heat.Auto {
		if auto.SlackBytes+auto.SpentBytes+auto.Reads > 0 {
			lines = append(lines, slack(auto))
		}
	}
	return lines
}

func (r Report) health() []string {
	lines := []string{"only root and the user who mounted the store can see that"}
	if r.Health != nil {
		lines[0] = healthFact(*r.Health)
	}
	if lines = append(lines, Warnings(r.SnapshotTrouble)...); r.Remote != nil {
		lines = append(lines, remoteFact(*r.Remote))
	}
	return lines
}
