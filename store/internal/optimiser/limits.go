package optimiser

import (
	"cmp"
	"maps"
	"slices"

	"bczfs/store/internal/extents"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
)

// withinLimits cuts copies down to what is worth having, and cheap enough to read.
func (p *pass) withinLimits(j *job, copies []patch.Copy, known extents.Known, limit reach) (_ []patch.Copy, err error) {
	copies = withoutSlightBases(copies, len(copies))
	if copies, err = p.withinReach(j, copies, known, limit); err != nil {
		return nil, err
	}
	for {
		used := bytesByBase(copies)
		deep := slices.ContainsFunc(copies, func(c patch.Copy) bool { return known[c.Extent].Depth() == record.MaxDepth })
		if !deep && countBases(used, known) <= record.MaxBases {
			return withoutSlightBases(copies, record.MaxBases), nil
		}
		flatter, did, err := p.flatten(j, copies, known)
		if copies = flatter; err != nil {
			return nil, err
		} else if !did {
			copies = withoutSlightBases(copies, record.MaxBases)
		}
	}
}

func bytesByBase(copies []patch.Copy) map[record.ExtentID]int64 {
	used := map[record.ExtentID]int64{}
	for _, c := range copies {
		used[c.Extent] += c.Length
	}
	return used
}

// mostUsedFirst orders the keys. Of equals the newer is first.
func mostUsedFirst(used map[record.ExtentID]int64) []record.ExtentID {
	return slices.SortedFunc(maps.Keys(used), func(a, b record.ExtentID) int { return cmp.Or(cmp.Compare(used[b], used[a]), cmp.Compare(b, a)) })
}

// withoutSlightBases keeps up to limit bases.
func withoutSlightBases(copies []patch.Copy, limit int) []patch.Copy {
	used := bytesByBase(copies)
	for _, id := range mostUsedFirst(used)[min(len(used), limit):] {
		used[id] = 0
	}
	return slices.DeleteFunc(copies, func(c patch.Copy) bool { return used[c.Extent] < minUsefulBytes })
}

// countBases includes the bases of bases.
func countBases(used map[record.ExtentID]int64, known extents.Known) int {
	all := map[record.ExtentID]bool{}
	for queue := slices.Collect(maps.Keys(used)); len(queue) > 0; queue = queue[1:] {
		if id := queue[0]; !all[id] && known[id] != nil {
			all[id] = true
			for _, base := range known[id].Bases() {
				queue = append(queue, base.Extent)
			}
		}
	}
	return len(all)
}

// flatten takes over the steps of the newest base that is a patch, and then of each that is no larger than the
// program so far. So an edit is written down again only a logarithmic number of times, however many versions follow.
func (p *pass) flatten(j *job, copies []patch.Copy, known extents.Known) (_ []patch.Copy, did bool, err error) {
	const stepBytes = 4
	for {
		used, own := bytesByBase(copies), int64(len(j.data)+2*stepBytes*len(copies))
		var newest record.ExtentID
		for id, bytes := range used {
			own -= bytes
			if known[id].Patch != nil {
				newest = max(newest, id)
			}
		}
		if base := known[newest]; base == nil || did && base.Patch.ProgramBytes*used[newest]/base.Length > own {
			return copies, did, nil
		}
		var inlined, others []patch.Copy
		for _, c := range copies {
			if c.Extent == newest {
				inlined = append(inlined, c)
			} else {
				others = append(others, c)
			}
		}
		if copies, err = p.reader.small.Follow(known[newest], inlined, others); err != nil {
			return nil, false, err
		}
		copies, did = joined(copies), true
	}
}

// joined sorts copies, and makes one of those that continue each other.
func joined(copies []patch.Copy) (all []patch.Copy) {
	slices.SortFunc(copies, func(a, b patch.Copy) int { return cmp.Compare(a.At, b.At) })
	for _, c := range copies {
		if n := len(all); n > 0 && all[n-1].End() == c.At && all[n-1].Extent == c.Extent && all[n-1].Offset+all[n-1].Length == c.Offset {
			all[n-1].Length += c.Length
		} else {
			all = append(all, c)
		}
	}
	return all
}
