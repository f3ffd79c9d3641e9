package extents

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/cache"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
)

// A patch is never put together in the cache, which holds only its table. A read follows its part
// of that down to ordinary extents, and decodes only those. It holds one entry at a time, beside a dictionary, so it cannot wait for itself.

// Known holds the records of some patches and of all their bases.
type Known = map[record.ExtentID]*record.Extent

// Follow takes copies from one patch a level down, and appends them to copies.
func (r *Reader) Follow(ctx context.Context, extent *record.Extent, wanted, copies []patch.Copy) ([]patch.Copy, error) {
	return r.follow(ctx, extent, wanted, nil, false, copies)
}

func (r *Reader) follow(ctx context.Context, extent *record.Extent, wanted []patch.Copy, into []byte, scan bool, copies []patch.Copy) ([]patch.Copy, error) {
	p, whole := extent.Patch, patch.TableBytes(extent.Patch)
	var bytes int64
	for _, c := range wanted {
		bytes += c.Length
	}
	// Each read of a patch needs all of its rows again. Only they tell how far a small read needs the literals.
	use := cache.Use{Bytes: whole, Scan: scan, Scratch: int64(pool.Capacity(scratchBytes(extent)))}
	if scan {
		use.Bytes = (whole*bytes + extent.Length - 1) / extent.Length
	} else if into != nil && r.isSmall(extent, bytes) {
		use.Spare = p.Literals
	}
	needed := func(table patch.Table) (end int64) {
		for _, c := range wanted {
			end = max(end, table.Needed(p, c))
		}
		return end
	}
	var entry *cache.Entry
	err := r.blobs.WithHandy(ctx, extent, func(stored blobs.Handy) (err error) {
		load := func(table *cache.Contents, want int) error {
			return loadTable(extent, stored.Open, table, func() int64 {
				if int64(want) >= whole {
					return whole
				}
				return max(int64(want), needed(table.Data))
			})
		}
		entry, err = r.Cache.Get(cache.KeyOf(wanted[0].Extent, 0), whole, use, load)
		if err == nil && int64(entry.Ready) < whole && int64(entry.Ready) < needed(entry.Data) {
			r.Cache.Release(entry, use)
			use.Spare = 0
			entry, err = r.Cache.Get(cache.KeyOf(wanted[0].Extent, 0), whole, use, load)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	defer r.Cache.Release(entry, use)
	return patch.Table(entry.Data).Follow(p, wanted, into, copies), nil
}

// loadTable makes a table's rows if it has none, and then decodes as much of it as want says.
func loadTable(extent *record.Extent, get getter, contents *cache.Contents, want func() int64) error {
	stored := pool.Get(scratchBytes(extent))[:extent.Stored]
	defer pool.Put(stored)
	body, err := get(stored, nil)
	if err != nil {
		return err
	}
	table := patch.Table(contents.Data)
	program := table.Program(extent.Patch)
	decodeTo := func(end int64) error {
		rows := len(table) - len(program)
		ready, err := contents.Progress.Decode(program, body, max(int(end)-rows, 0))
		contents.Ready = rows + ready
		return err
	}
	if contents.Ready == 0 {
		if err = decodeTo(patch.LiteralsAt(extent.Patch)); err == nil {
			err = table.Fill(extent)
		}
	}
	if err == nil {
		err = decodeTo(want())
	}
	return undecodable(extent, err)
}

// EachNeeded follows copies through all patches, and visits those from each extent together.
// A visit must not keep them.
func (r *Reader) EachNeeded(ctx context.Context, known Known, copies []patch.Copy, visit func(*record.Extent, []patch.Copy) error) error {
	return r.descend(ctx, known, copies, nil, false, visit)
}

// copyLists recycles the lists of a descent, which for a large read hold thousands.
var copyLists = sync.Pool{New: func() any { return new([2][]patch.Copy) }}

// descend is EachNeeded that also puts the patches' own bytes in their places in into, unless that is nil.
func (r *Reader) descend(ctx context.Context, known Known, copies []patch.Copy, into []byte, scan bool, visit func(*record.Extent, []patch.Copy) error) (err error) {
	lists := copyLists.Get().(*[2][]patch.Copy)
	pending, wanted := lists[0][:0], lists[1]
	pending = append(pending, copies...)
	for err == nil && len(pending) > 0 {
		pending, wanted = takeNewest(pending, wanted[:0])
		id := wanted[0].Extent
		switch extent := known[id]; {
		case extent == nil || slices.ContainsFunc(wanted, func(c patch.Copy) bool { return c.Offset+c.Length > extent.Length }):
			err = fmt.Errorf("%w: extent %d, which a patch copies from, is lost", blobs.ErrUnreadable, id)
		case slices.ContainsFunc(extent.Bases(), func(base record.Base) bool { return base.Extent >= id }):
			err = fmt.Errorf("%w: extent %d copies from a later one", blobs.ErrUnreadable, id)
		default:
			if err = visit(extent, wanted); err == nil && extent.Patch != nil {
				pending, err = r.follow(ctx, extent, wanted, into, scan, pending)
			}
		}
	}
	*lists = [2][]patch.Copy{pending, wanted}
	copyLists.Put(lists)
	return err
}

// takeNewest moves the copies from the newest extent to taken. A base is older than its patches, so that one has nothing more to come.
func takeNewest(pending, taken []patch.Copy) (rest, newest []patch.Copy) {
	id, oldest := pending[0].Extent, pending[0].Extent
	for i := range pending {
		id, oldest = max(id, pending[i].Extent), min(oldest, pending[i].Extent)
	}
	if id == oldest {
		return taken, pending
	}
	rest = pending[:0]
	for _, c := range pending {
		if c.Extent == id {
			taken = append(taken, c)
		} else {
			rest = append(rest, c)
		}
	}
	return rest, taken
}

// ReadCopies puts the bytes of copies in their places in into.
func (r *Reader) ReadCopies(ctx context.Context, known Known, copies []patch.Copy, into []byte, scan bool) error {
	return r.readCopies(ctx, known, copies, into, scan, func(*record.Extent, []patch.Copy) {})
}

// ReadNoting is ReadCopies that also visits as EachNeeded does.
func (r *Reader) ReadNoting(ctx context.Context, known Known, copies []patch.Copy, into []byte, note func(*record.Extent, []patch.Copy)) error {
	return r.readCopies(ctx, known, copies, into, false, note)
}

func (r *Reader) readCopies(ctx context.Context, known Known, copies []patch.Copy, into []byte, scan bool, note func(*record.Extent, []patch.Copy)) error {
	return r.descend(ctx, known, copies, into, scan, func(extent *record.Extent, wanted []patch.Copy) error {
		if note(extent, wanted); extent.Patch != nil {
			return nil
		}
		d := r.begin(ctx, wanted[0].Extent, extent, scan)
		defer d.end()
		for index, need := range needsOf(extent, wanted) {
			if need.bytes == 0 {
				continue
			}
			if err := d.copyOut(extent.Unit(index), need, wanted, into); err != nil {
				return err
			}
		}
		return nil
	})
}

// need is how many bytes some copies take from a unit, all before end.
type need struct{ bytes, end int64 }

// needsOf returns one for each of an extent's units.
func needsOf(extent *record.Extent, wanted []patch.Copy) []need {
	size := extent.UnitBytes()
	needs := make([]need, (extent.Length+size-1)/size)
	for _, c := range wanted {
		for from, to := c.Offset, c.Offset+c.Length; from < to; {
			index := from / size
			end, n := min(to, (index+1)*size), &needs[index]
			*n, from = need{n.bytes + end - from, max(n.end, end-index*size)}, end
		}
	}
	return needs
}

// copyOut puts in their places the bytes that copies take from one unit.
func (d *decoding) copyOut(unit *record.Unit, need need, wanted []patch.Copy, into []byte) error {
	use := d.useOf(&unit.Extent, need.bytes, need.end, d.scan)
	entry, err := d.load(unit, use)
	if err != nil {
		return err
	}
	defer d.Cache.Release(entry, use)
	for _, c := range wanted {
		if from, to := max(c.Offset, unit.Start), min(c.Offset+c.Length, unit.Start+unit.Length); from < to {
			copy(into[c.At+from-c.Offset:], entry.Data[from-unit.Start:to-unit.Start])
		}
	}
	return nil
}

func copyOf(span *catalog.Span) []patch.Copy {
	return []patch.Copy{{Length: span.Length, Extent: span.Extent, Offset: span.Offset}}
}

// AsPatch turns the encoding of a program into that of the data which the program makes from copies, in copyingNs more.
func (e *Encoded) AsPatch(described *record.Patch, length int64, copies []patch.Copy, known Known, copyingNs int64) {
	e.Coding, e.Length, e.Patch, e.Incompressible = record.Patched, length, described, false
	e.PredictedNs, e.BoundNs = e.PredictedNs+copyingNs, e.BoundNs+copyingNs
	for _, c := range copies {
		base := known[c.Extent]
		described.Depth, described.Borrowed = max(described.Depth, base.Depth()+1), described.Borrowed+base.FullShare(c.Offset, c.Length).Stored
	}
}
