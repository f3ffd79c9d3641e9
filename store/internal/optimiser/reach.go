package optimiser

import (
	"cmp"
	"slices"

	"bczfs/policies"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
)

// reach is what a policy lets a patch cost its readers. It is zero if the policy allows none.
type reach struct {
	// bytes of other extents may be decoded to read one window or packed file alone.
	bytes int64
	// A pass over a file may decode vainPercent of its length besides what it copies.
	vainPercent int64
	// Its program may be programPercent as long as the data. A small read of a patch decodes both that and a base, which a few matches do not pay for.
	programPercent int64
}

func reachOf(policy policies.Policy) reach {
	bytes := 4 * int64(policy.ExtentSize())
	switch level, _ := policy.Level(); {
	case level == 1:
		return reach{bytes: bytes, vainPercent: 400, programPercent: 67}
	case level >= 0.5:
		return reach{bytes: bytes, vainPercent: 100, programPercent: 25}
	}
	return reach{}
}

func (r reach) allowsPatches() bool { return r.bytes > 0 }

// use is what one of a job's contents needs of an extent, directly or by way of patches.
type use struct {
	extent *record.Extent
	// places are in the job's data.
	places record.Ranges
	// first and last are the copies from nearest the extent's start and end.
	first, last patch.Copy
}

// covered returns the bytes of the extent that a pass over the file goes through for the content's sake. With the two laid
// side by side, what lies beyond the content's ends is left to its neighbours, which are likely to need it.
func (u *use) covered(c *content) int64 {
	from, to := u.first.Offset, u.last.Offset+u.last.Length
	return to - from + min(from, u.first.At-c.Offset) + min(u.extent.Length-to, c.Offset+c.length-u.last.End())
}

// decoded returns how much is decoded for some of an extent's bytes. Of a patch that is only its program.
func decoded(extent *record.Extent, bytes int64) int64 {
	if extent.Patch == nil {
		return bytes
	}
	return bytes * extent.Patch.ProgramBytes / extent.Length
}

// totals sums the uses of all contents by extent, which a pass over them decodes once.
func (j *job) totals(all []map[record.ExtentID]*use) (used, covered map[record.ExtentID]int64) {
	used, covered = map[record.ExtentID]int64{}, map[record.ExtentID]int64{}
	for i, uses := range all {
		for id, u := range uses {
			used[id], covered[id] = used[id]+u.places.Bytes(), min(covered[id]+u.covered(j.contents[i]), u.extent.Length)
		}
	}
	return used, covered
}

// uses returns those of each content.
func (p *pass) uses(j *job, copies []patch.Copy, known extents.Known) ([]map[record.ExtentID]*use, error) {
	all := make([]map[record.ExtentID]*use, len(j.contents))
	return all, p.reader.small.EachNeeded(known, copies, func(extent *record.Extent, wanted []patch.Copy) error {
		for _, c := range wanted {
			i, _ := slices.BinarySearchFunc(j.contents, c.At+1, func(content *content, at int64) int { return cmp.Compare(content.Offset+content.length, at) })
			for ; i < len(j.contents) && j.contents[i].Offset < c.End(); i++ {
				part := c.Clip(j.contents[i].Offset, j.contents[i].Offset+j.contents[i].length)
				if all[i] == nil {
					all[i] = map[record.ExtentID]*use{}
				}
				u := all[i][c.Extent]
				if u == nil {
					u = &use{extent: extent, first: part, last: part}
					all[i][c.Extent] = u
				}
				if u.places = append(u.places, record.Range{From: part.At, To: part.End()}); part.Offset < u.first.Offset {
					u.first = part
				}
				if part.Offset+part.Length > u.last.Offset+u.last.Length {
					u.last = part
				}
			}
		}
		return nil
	})
}

// withinReach drops what would make the reading of a content decode too much of other extents.
func (p *pass) withinReach(j *job, copies []patch.Copy, known extents.Known, limit reach) ([]patch.Copy, error) {
	// A match may run on for a few bytes into the next file.
	const minUsedBytes = 32
	// No extent is worth decoding for less than one part in minShare.
	const minShare = 16
	all, err := p.uses(j, copies, known)
	used, covered := j.totals(all)
	wasteful, vainRoom := map[record.ExtentID]bool{}, int64(len(j.data))*limit.vainPercent/100
	for _, id := range mostUsedFirst(used) {
		inVain := decoded(known[id], max(covered[id]-used[id], 0))
		if wasteful[id] = inVain > min(vainRoom, minShare*used[id]); !wasteful[id] {
			vainRoom -= inVain
		}
	}
	var dropped record.Ranges
	for _, uses := range all {
		used, room := map[record.ExtentID]int64{}, limit.bytes
		for id, u := range uses {
			used[id] = u.places.Bytes()
		}
		for _, id := range mostUsedFirst(used) {
			if whole := decoded(known[id], known[id].Length); whole > room || wasteful[id] || used[id] < minUsedBytes {
				dropped = append(dropped, uses[id].places...)
			} else {
				room -= whole
			}
		}
	}
	var kept []patch.Copy
	dropped = record.Merged(dropped)
	for _, c := range copies {
		for len(dropped) > 0 && dropped[0].To <= c.At {
			dropped = dropped[1:]
		}
		for _, r := range (record.Ranges{{From: c.At, To: c.End()}}).Without(dropped) {
			kept = append(kept, c.Clip(r.From, r.To))
		}
	}
	return kept, err
}

// copyingNs predicts the time that a pass over a job's data spends on its copies.
func (p *pass) copyingNs(j *job, copies []patch.Copy, known extents.Known) (total int64, err error) {
	const nsPerCopy = 20
	all, err := p.uses(j, copies, known)
	_, covered := j.totals(all)
	var plainBytes, programBytes int64
	for id, bytes := range covered {
		if extent := known[id]; extent.Patch == nil {
			total, plainBytes = total+extent.Share(0, bytes).PredictedNs, plainBytes+bytes
		} else {
			programBytes += decoded(extent, bytes)
		}
	}
	// A patch's own prediction includes its bases, which have been counted. Its program decodes about as fast as they do.
	total += int64(float64(total) * float64(programBytes) / float64(max(plainBytes, 1)))
	for _, uses := range all {
		for _, u := range uses {
			total += nsPerCopy * int64(len(u.places))
		}
	}
	return total, err
}
