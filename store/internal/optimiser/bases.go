package optimiser

import (
	"cmp"
	"maps"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
)

// Anchors stay with the extent that first had their bytes, so a further version adds next to none.
// From there, its dependents lead to the latest version, which is the nearest. So that the way need
// not be walked, one anchor moves on from each version to the next.

const (
	// An anchor takes about 40 bytes of the index, which is a half percent of storedPerAnchor.
	storedPerAnchor, rawPerAnchor = 8 << 10, 32 << 10
	// A smaller file is found by way of its neighbours.
	minAnchoredBytes = 4 << 10
	// dependentsTried is how many of an extent's newest are asked whether they have an anchor.
	dependentsTried = 6
	// maxHints bounds each kind of guess at a base.
	maxHints = 4
)

// anchorSearch is the anchors of a job's contents, as far as it has looked for them.
type anchorSearch struct {
	// unknown holds for each content those that the store lacks.
	unknown [][]patch.Anchor
	// hits are the others, by extent.
	hits map[record.ExtentID][]hit
	// moving holds for each content the anchor that it takes over from the newest patch with any, if there is one.
	moving []movingAnchor
}

// hit says that the bytes at a place in a job's data are at an offset in an extent.
type hit struct{ at, offset int64 }

type movingAnchor struct {
	patch.Anchor
	from record.ExtentID
}

func (p *pass) anchorPrint(data []byte, anchor patch.Anchor, terms terms) record.Fingerprint {
	return p.Catalog.Fingerprint(data[anchor.At:][:patch.AnchorBytes], record.Under(terms.policy), 0).For(terms.owner).Short()
}

// searchAnchors first waits for any job with the workers that has some of them.
func (p *pass) searchAnchors(j *job) (search anchorSearch, err error) {
	type asked struct {
		content     int
		anchor      patch.Anchor
		fingerprint record.Fingerprint
		isFirst     bool
	}
	var all []asked
	j.asked = map[record.Fingerprint]bool{}
	for i, c := range j.contents {
		for _, anchor := range patch.Anchors(c.data()) {
			fingerprint := p.anchorPrint(c.data(), anchor, j.terms)
			all = append(all, asked{i, anchor, fingerprint, !j.asked[fingerprint]})
			j.asked[fingerprint] = true
		}
	}
	for err == nil && j.resembles(p.workers.given, waitShare) {
		err = p.storeOne()
	}
	search = anchorSearch{unknown: make([][]patch.Anchor, len(j.contents)), hits: map[record.ExtentID][]hit{}, moving: make([]movingAnchor, len(j.contents))}
	if err != nil {
		return search, err
	}
	return search, catalog.ViewEach(p.ctx, p.Catalog, all, func(tx *catalog.Tx, a asked) {
		extent, offset, isOld := recall(tx, a.fingerprint, j.owner)
		found := extent != 0 && !j.leaves(tx, extent)
		if found {
			search.hits[extent] = append(search.hits[extent], hit{j.contents[a.content].Offset + a.anchor.At, offset})
			if moving := &search.moving[a.content]; extent > moving.from && !isOld {
				if holder := tx.Extent(extent); holder != nil && holder.Patch != nil {
					*moving = movingAnchor{a.anchor, extent}
				}
			}
		}
		// An old anchor may be another owner's.
		if (!found || isOld) && a.isFirst {
			search.unknown[a.content] = append(search.unknown[a.content], a.anchor)
		}
	})
}

// A job waits for another that has over one in waitShare of its anchors.
const waitShare = 16

// leaves reports whether a job leaves an extent mostly dead, which is then better gone than kept as a base.
func (j *job) leaves(tx *catalog.Tx, id record.ExtentID) bool {
	if j.left == nil {
		j.left, j.taken = map[record.ExtentID]bool{}, map[record.ExtentID]int64{}
		for _, c := range j.contents {
			for _, pc := range c.pieces {
				for _, span := range pc.spans {
					j.taken[span.Extent] += span.Length
				}
			}
		}
	}
	if _, known := j.left[id]; !known && j.taken[id] > 0 {
		extent, kept := tx.Extent(id), -j.taken[id]
		for _, reference := range tx.References(id, crowdedReferences) {
			kept += reference.Length
		}
		j.left[id] = extent == nil || extent.Dependents == 0 && 2*kept < extent.Length
	}
	return j.left[id]
}

// anchorsFor returns those that are to lead to a job's new extent, if it takes so many bytes.
func (p *pass) anchorsFor(j *job, stored int64) (pieces []catalog.Piece) {
	if j.tag.State == record.Quick {
		return nil
	}
	var unknown, owed int64
	for _, anchors := range j.anchors {
		unknown += int64(len(anchors))
	}
	// Each file that is large enough gets one first, since it may come again alone.
	spare := stored / storedPerAnchor / 2
	for i, anchors := range j.anchors {
		c := j.contents[i]
		owed += int64(len(anchors)) * spare
		count := owed / max(unknown, 1)
		var kept []patch.Anchor
		if owed -= count * unknown; j.moving[i].from != 0 {
			kept = append(kept, j.moving[i].Anchor)
		} else if c.length >= minAnchoredBytes && (j.patching == nil || len(anchors)*2 > int(c.length/minAnchoredBytes)+2) {
			count++
		}
		for _, anchor := range append(kept, patch.Thin(anchors, int(count))...) {
			pieces = append(pieces, catalog.Piece{Fingerprint: p.anchorPrint(c.data(), anchor, j.terms), Offset: c.Offset + anchor.At})
		}
	}
	return pieces
}

// rawAnchors returns those that are to lead to data that does not compress.
func (p *pass) rawAnchors(data []byte, terms terms) (pieces []catalog.Piece) {
	if !reachOf(p.Catalog.Policy(terms.policy)).allowsPatches() || len(data) < minAnchoredBytes {
		return nil
	}
	for _, anchor := range patch.Thin(patch.Anchors(data), 1+len(data)/rawPerAnchor) {
		pieces = append(pieces, catalog.Piece{Fingerprint: p.anchorPrint(data, anchor, terms), Offset: anchor.At})
	}
	return pieces
}

// usable adds an extent to known if a job may copy from it, as far as its owner holds it.
func (j *job) usable(tx *catalog.Tx, known extents.Known, id record.ExtentID) bool {
	extent := tx.Extent(id)
	if extent == nil || extent.Coding == record.Dictionary || extent.Owner != j.owner && extent.Owner != record.NoOwner || extent.Policy != j.policy && extent.Coding != record.Raw || !tx.IsOffered(id) || j.leaves(tx, id) {
		return false
	}
	// One that awaits a pass is about to be replaced.
	for _, reference := range tx.References(id, 1) {
		if !reference.Tag.SettledUnder(j.policy) {
			return false
		}
	}
	return tx.Gather(known, id)
}

// latestHolders hands each hit on to the newest patch that copies it, and returns where the hits end up, newest first.
func (p *pass) latestHolders(j *job, found map[record.ExtentID][]hit, known extents.Known) (holders []record.ExtentID, err error) {
	hits := map[record.ExtentID][]int64{}
	for id, all := range found {
		for _, h := range all {
			hits[id] = append(hits[id], h.offset)
		}
	}
	for visits := 0; len(hits) > 0 && err == nil && visits < 4*record.MaxBases; visits++ {
		id := slices.Min(slices.Collect(maps.Keys(hits)))
		offsets := hits[id]
		delete(hits, id)
		var dependents []record.ExtentID
		var usable bool
		err = p.Catalog.View(func(tx *catalog.Tx) error {
			usable = j.usable(tx, known, id)
			tried := 0
			for dependent := range tx.Dependents(id) {
				if j.usable(tx, known, dependent) {
					dependents = append(dependents, dependent)
				}
				if tried++; tried == dependentsTried {
					break
				}
			}
			return p.ctx.Err()
		})
		for _, dependent := range dependents {
			var found []int64
			if offsets, found = p.handOn(id, offsets, dependent, known[dependent]); len(found) > 0 {
				hits[dependent] = append(hits[dependent], found...)
			}
		}
		if usable && len(offsets) > 0 {
			holders = append(holders, id)
		}
	}
	slices.Reverse(holders)
	return holders, err
}

// stillOpen returns the hits that lie in some ranges of the job's data.
func stillOpen(hits map[record.ExtentID][]hit, open record.Ranges) map[record.ExtentID][]hit {
	left := map[record.ExtentID][]hit{}
	for id, all := range hits {
		for _, h := range all {
			if i, _ := slices.BinarySearchFunc(open, h.at+1, func(r record.Range, at int64) int { return cmp.Compare(r.To, at) }); i < len(open) && open[i].From < h.at+patch.AnchorBytes {
				left[id] = append(left[id], h)
			}
		}
	}
	return left
}

// handOn returns the offsets in a base that a patch does not copy, and where it has the others.
func (p *pass) handOn(base record.ExtentID, offsets []int64, id record.ExtentID, dependent *record.Extent) (left, found []int64) {
	if len(offsets) == 0 {
		return nil, nil
	}
	// A patch that cannot be read takes none.
	copies, _ := p.reader.small.Follow(p.ctx, dependent, []patch.Copy{{Length: dependent.Length, Extent: id}}, nil)
	slices.Sort(offsets)
	taken := make([]bool, len(offsets))
	for _, c := range copies {
		i, _ := slices.BinarySearch(offsets, c.Offset)
		for ; c.Extent == base && i < len(offsets) && offsets[i] < c.Offset+c.Length; i++ {
			if !taken[i] {
				taken[i], found = true, append(found, c.At+offsets[i]-c.Offset)
			}
		}
	}
	for i, offset := range offsets {
		if !taken[i] {
			left = append(left, offset)
		}
	}
	return left, found
}

// guesses returns the extents that may have what the anchors have missed, the likeliest first: those around
// the ones that matched, those that the last job copied from, and those in which the job's neighbours were found whole.
func (p *pass) guesses(j *job, copies []patch.Copy, hits map[record.ExtentID][]hit, known extents.Known) (ids []record.ExtentID, err error) {
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		if len(copies) > 0 {
			first, last := copies[0].Extent, copies[len(copies)-1].Extent
			ids = append(ids, besideInFile(tx, last, 1), besideInFile(tx, first, -1), last+1, first-1)
			counts := map[record.ExtentID]int64{}
			for id, offsets := range hits {
				counts[id] = int64(len(offsets))
			}
			ids = slices.Concat(ids, p.lastBases, likeliest(counts))
		}
		for _, id := range likeliest(j.neighbours) {
			for newest := range tx.Dependents(id) {
				ids = append(ids, newest)
				break
			}
			ids = append(ids, id)
		}
		ids = slices.DeleteFunc(ids, func(id record.ExtentID) bool { return !j.usable(tx, known, id) })
		return nil
	})
	return ids, err
}

func likeliest(counts map[record.ExtentID]int64) []record.ExtentID {
	return mostUsedFirst(counts)[:min(len(counts), maxHints)]
}

// besideInFile returns the extent after one in a file that has it, or before it if direction is -1. It is 0 if there is none.
func besideInFile(tx *catalog.Tx, id record.ExtentID, direction int) record.ExtentID {
	for _, reference := range tx.References(id, 1) {
		at := reference.End()
		if direction < 0 {
			at = max(reference.Start-1, 0)
		}
		for slice := range tx.Slices(reference.Ino, at, at+1) {
			return slice.Extent
		}
	}
	return 0
}
