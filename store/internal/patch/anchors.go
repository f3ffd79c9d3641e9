package patch

import (
	"cmp"
	"slices"
)

// An anchor is a place that the bytes before it pick, so the same data has the same ones wherever it
// stands. The lower its hash, the rarer it is. A store keeps the few lowest of each stretch, and a
// search asks for many more, which therefore include those whatever the stretch was.
const (
	// AnchorBytes is how much the rolling hash remembers.
	AnchorBytes = 64
	// One place in this many is considered, and a search asks for one in askedShare of those.
	anchorSpacing, askedShare = 512, 8
	minAsked                  = 3
)

// Anchor is the AnchorBytes from At on.
type Anchor struct {
	At   int64
	hash uint64
}

// gear gives each byte a fixed random number. Stored anchors were picked with it, so it must never change.
var gear = func() (table [256]uint64) {
	state := uint64(1)
	for i := range table {
		state = state*6364136223846793005 + 1442695040888963407
		table[i] = (state ^ state>>32) * 0x9e3779b97f4a7c15
		table[i] ^= table[i] >> 32
	}
	return table
}()

// Anchors returns in order those to search by. Each differs from the others.
func Anchors(data []byte) []Anchor {
	var found []Anchor
	var hash uint64
	for i, b := range data {
		// A run that repeats would give the same anchor again and again.
		if hash = hash<<1 + gear[b]; hash < 1<<64/anchorSpacing && i >= AnchorBytes && len(found) <= 4*i/anchorSpacing+minAsked {
			found = append(found, Anchor{int64(i + 1 - AnchorBytes), hash})
		}
	}
	slices.SortFunc(found, func(a, b Anchor) int { return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(a.At, b.At)) })
	found = slices.CompactFunc(found, func(a, b Anchor) bool { return a.hash == b.hash })
	found = found[:min(len(found), max(len(data)/(anchorSpacing*askedShare), minAsked))]
	slices.SortFunc(found, func(a, b Anchor) int { return cmp.Compare(a.At, b.At) })
	return found
}

// Thin returns the lowest of each of count equal runs of anchors.
func Thin(anchors []Anchor, count int) (kept []Anchor) {
	count = min(count, len(anchors))
	for i := range count {
		run := anchors[i*len(anchors)/count : (i+1)*len(anchors)/count]
		kept = append(kept, slices.MinFunc(run, func(a, b Anchor) int { return cmp.Compare(a.hash, b.hash) }))
	}
	return kept
}
