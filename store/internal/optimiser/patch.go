package optimiser

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

const (
	// A guess is tried while this much in a row is unmatched, and a base is worth its records for as much.
	minUsefulBytes = 384
	// Up to triedReaches times the policy's reach is searched for one job.
	triedReaches = 3
	// baseBytes is about what a base takes in the index.
	baseBytes = 80
	// A patch is taken if it is at most worthPercent of the data alone. Under surePercent the greedy encoder's word is enough.
	worthPercent, surePercent = 95, 30
)

// patching is a job's data as copies from stored extents.
type patching struct {
	copies []patch.Copy
	known  extents.Known
	// uses holds what each content needs, and used and covered their sums.
	uses          []map[record.ExtentID]*use
	used, covered map[record.ExtentID]int64
	rank          int

	program   []byte
	described *record.Patch
	// doubtful says that it may be no smaller once both are encoded well.
	doubtful bool
}

// findPatch looks for a job's data in the store. The search is a bonus, so what cannot be read just ends it.
func (p *pass) findPatch(j *job) error {
	limit := reachOf(p.Catalog.Policy(j.policy))
	// The quick pass leaves this to the last, which never sees data that does not compress.
	if j.searched || !limit.allowsPatches() || j.tag.State == record.Quick && !j.isRaw() {
		return nil
	}
	if j.searched = true; j.asked == nil {
		j.neighbours, p.neighbours = p.neighbours, nil
	}
	search, err := p.searchAnchors(j)
	if err == nil && j.resembles(p.batch.jobs, waitShare) {
		// It is looked for again once the batch is with the workers.
		if j.searched = false; j.mayWait() {
			return nil
		} else if err := p.release(); err != nil {
			return err
		}
		return p.findPatch(j)
	}
	if j.anchors, j.moving = search.unknown, search.moving; err != nil || len(search.hits)+len(j.neighbours) == 0 {
		return err
	}
	return ignoreUnreadable(p.Blobs.Retry(func() error {
		known := extents.Known{}
		defer p.dropFirstBase()
		copies, err := p.match(j, search.hits, known, triedReaches*limit.bytes)
		if err != nil {
			return err
		}
		found, err := p.withinLimits(j, copies, known, limit)
		if err != nil || areWholeCells(found.copies, known, int64(len(j.data))) || len(found.copies) == 0 {
			return err
		}
		return p.adopt(j, found, limit)
	}))
}

// areWholeCells finds data that needs no patch, since its slices can point at the same raw extents.
func areWholeCells(copies []patch.Copy, known extents.Known, length int64) bool {
	for _, c := range copies {
		if base := known[c.Extent]; base.Coding == record.Raw && c.Length == base.Length && c.At%extents.MaxCellBytes == 0 {
			length -= c.Length
		}
	}
	return length == 0
}

// isRaw reports whether most of a job's data has not been compressed so far.
func (j *job) isRaw() bool {
	var raw int64
	for _, c := range j.contents {
		for _, span := range c.pieces[0].spans {
			if span.In.Stored >= span.In.Length-span.In.Length/16 {
				raw += span.Length
			}
		}
	}
	return 2*raw > int64(len(j.data))
}

// match searches up to room bytes of other extents.
func (p *pass) match(j *job, hits map[record.ExtentID][]hit, known extents.Known, room int64) ([]patch.Copy, error) {
	p.matcher.Reset(j.data)
	tried := map[record.ExtentID]bool{}
	try := func(ids []record.ExtentID, err error) error {
		for _, id := range ids {
			length := known[id].Length
			if err != nil || tried[id] || length > min(room, p.budget.maxExtent) || !p.matcher.MayGain(minUsefulBytes) {
				continue
			}
			var h holding
			h, err = p.holdingOf(j.owner, id, known[id])
			if tried[id] = true; len(h.held) == 0 {
				continue
			}
			if err = p.expectKept(known, id); err != nil {
				break
			}
			room -= length
			var base triedBase
			if base, err = p.readBase(known, id); err == nil {
				p.matcher.Try(id, base.data, h.held)
			}
			if err == nil && p.firstBase.data == nil {
				p.firstBase = base
			} else {
				pool.Put(base.data)
			}
		}
		return cmp.Or(err, p.ctx.Err())
	}
	left := hits
	// A window is likely to follow the newest of its kind, and the older ones would only be read in vain.
	if len(j.contents) == 1 && len(hits) > 1 {
		newest := slices.Max(slices.Collect(maps.Keys(hits)))
		if err := try(p.latestHolders(j, map[record.ExtentID][]hit{newest: hits[newest]}, known)); err != nil {
			return nil, err
		}
		left = stillOpen(hits, p.matcher.Open())
	}
	if !p.matcher.MayGain(minUsefulBytes) {
		return p.matcher.Copies(), nil
	}
	if err := try(p.latestHolders(j, left, known)); err != nil {
		return nil, err
	}
	guesses, err := p.guesses(j, p.matcher.Copies(), hits, known)
	err = try(slices.DeleteFunc(guesses, func(id record.ExtentID) bool { return p.avoids(known[id]) }), err)
	return p.matcher.Copies(), err
}

// triedBase is the contents of an extent that a job has been compared with.
type triedBase struct {
	id   record.ExtentID
	data []byte
	// uses is what reading it has needed.
	uses map[record.ExtentID]*use
}

func (p *pass) readBase(known extents.Known, id record.ExtentID) (triedBase, error) {
	extent := known[id]
	base := triedBase{id, pool.Get(int(extent.Length)), map[record.ExtentID]*use{}}
	return base, p.reader.of(extent).ReadNoting(p.ctx, known, []patch.Copy{{Length: extent.Length, Extent: id}}, base.data, func(needed *record.Extent, wanted []patch.Copy) {
		u := &use{extent: needed}
		for _, c := range wanted {
			u.add(c)
		}
		base.uses[wanted[0].Extent] = u
	})
}

// standsFor reports whether a job is so nearly the base that it needs about the same, and never more.
func (base *triedBase) standsFor(j *job, copies []patch.Copy) bool {
	const differingShare = 64
	used := bytesByBase(copies)
	longer := int64(max(len(j.data), len(base.data)))
	return len(j.contents) == 1 && len(used) == 1 && max(longer-used[base.id], used[base.id]-int64(len(base.data)))*differingShare < longer
}

func (p *pass) dropFirstBase() {
	if p.firstBase.data != nil {
		pool.Put(p.firstBase.data)
	}
	p.firstBase = triedBase{}
}

// adopt gives a job a patch if that pays, once reading it back has given the data.
func (p *pass) adopt(j *job, found *patching, limit reach) error {
	found.program, found.described = patch.Write(j.data, found.copies)
	if int64(len(found.program))*100 >= int64(len(j.data))*limit.programPercent {
		return nil
	}
	// No encoder does much better on a program this small.
	if len(found.program) > len(j.data)/128 {
		alone, aloneErr := extents.Greedy(j.data, j.policy)
		defer alone.Release()
		patched, err := extents.Greedy(found.program, j.policy)
		defer patched.Release()
		percent := found.percentOf(patched.Stored, alone.Stored)
		if found.doubtful = percent > surePercent; aloneErr != nil || err != nil || percent > worthPercent {
			return errors.Join(aloneErr, err)
		}
	}
	found.described.Rank = found.rank
	found.listNeeds()
	if err := p.readBack(j.data, found); err != nil {
		return err
	}
	j.patching, p.lastBases = found, likeliest(bytesByBase(found.copies))
	return nil
}

// listNeeds has a patch name all that it needs, if its bases would lead a reader to many more. They do
// once data drifts from window to window, since each base then has bases of its own further off.
func (found *patching) listNeeds() {
	const slack = 8
	if found.described.CountLeads(found.known) > len(found.used)+slack {
		found.described.Needs = slices.Sorted(maps.Keys(found.used))
	}
}

func (found *patching) percentOf(patched, alone int64) int64 {
	return (patched + baseBytes*int64(len(found.described.Bases))) * 100 / alone
}

func (p *pass) readBack(data []byte, found *patching) error {
	table, back := patch.Table(pool.Get(int(patch.TableBytes(found.described)))), pool.Get(len(data))
	defer pool.Put(table)
	defer pool.Put(back)
	copy(table.Program(found.described), found.program)
	err := table.Fill(&record.Extent{Length: int64(len(data)), Patch: found.described})
	if err == nil {
		copies := table.Follow(found.described, []patch.Copy{{Length: int64(len(data))}}, back, nil)
		copies = slices.DeleteFunc(copies, func(c patch.Copy) bool {
			inFirst := c.Extent == p.firstBase.id && c.Offset+c.Length <= int64(len(p.firstBase.data))
			if inFirst {
				copy(back[c.At:c.End()], p.firstBase.data[c.Offset:])
			}
			return inFirst
		})
		if len(copies) > 0 {
			err = p.reader.of(found.known[copies[0].Extent]).ReadCopies(p.ctx, found.known, copies, back, false)
		}
	}
	if err == nil && !bytes.Equal(back, data) {
		return errors.New("a patch did not give back its input, which points to faulty memory or a bug")
	}
	return err
}

// encodePatch is a worker's part. It drops the patch if the data does as well alone.
func (e *encoders) encodePatch(ctx context.Context, j *job) (encoded extents.Encoded, err error) {
	found := j.patching
	if found.doubtful {
		alone, aloneErr := extents.Within(ctx, e.plain.Quick, j.data, j.bound, j.policy)
		alone.Release()
		patched, err := extents.Within(ctx, e.plain.Quick, found.program, j.bound, j.policy)
		patched.Release()
		if err := errors.Join(aloneErr, err); err != nil {
			return encoded, err
		}
		if found.percentOf(patched.Stored, alone.Stored) > worthPercent {
			j.patching = nil
			return e.encodeAlone(ctx, j)
		}
	}
	if encoded, err = extents.Within(ctx, j.method(e.plain), found.program, j.bound, j.policy); err == nil {
		encoded.AsPatch(found.described, int64(len(j.data)), found.copies, found.known, found.copyingNs())
	}
	return encoded, err
}

// hasBases reports whether all that an extent copies from is still there.
func hasBases(tx *catalog.Tx, extent *record.Extent) bool {
	return !slices.ContainsFunc(extent.Bases(), func(base record.Base) bool { return tx.Extent(base.Extent) == nil })
}
