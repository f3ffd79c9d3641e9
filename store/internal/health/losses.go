package health

import (
	"context"
	"errors"
	"maps"
	"slices"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
	"bczfs/store/internal/room"
	"bczfs/store/internal/segments"
)

// damage has the files that have lost data, by the numbers that they have or had in the live tree.
type damage map[uint64]*damagedFile

type damagedFile struct {
	// slices are the live file's or its shadows'. A file that only a repair has marked has none.
	slices []catalog.Reference
	// segment is the first that it has lost bytes in, or 0 if a repair has given them up.
	segment record.SegmentID
	// isLive says that it is damaged in the live tree, and isKept that a shadow is.
	isLive, isKept bool
}

// findDamage works the files out from the lost ranges each time, so one that is deleted or written again drops out.
func (k *Keeper) findDamage(ctx context.Context) (damage, error) {
	ranges, err := k.Catalog.LostRanges(ctx)
	givenUp, _, givenUpErr := k.Catalog.GivenUp(ctx)
	if err := errors.Join(err, givenUpErr); err != nil {
		return nil, err
	}
	k.mu.Lock()
	maps.Copy(ranges, k.unsaved)
	justMarked := k.marked
	k.mu.Unlock()
	found := damage{}
	for _, id := range slices.Sorted(maps.Keys(ranges)) {
		if err := k.addNeeding(ctx, found, id, id, ranges[id]); err != nil {
			return nil, err
		}
	}
	for id, ranges := range givenUp {
		if err := k.addNeeding(ctx, found, id, 0, ranges); err != nil {
			return nil, err
		}
	}
	marked, err := k.Catalog.MarkedInodes(ctx)
	for _, ino := range append(marked, justMarked...) {
		if found[ino] == nil {
			found[ino] = &damagedFile{}
		}
	}
	// A deleted file keeps its slices until it is reaped, and a mark stays listed when its snapshots go.
	for ino, file := range found {
		if err == nil && !file.isLive && !file.isKept {
			var in []record.Snapshot
			if in, err = k.snapshotsWith(ctx, ino, file); len(in) == 0 {
				delete(found, ino)
			}
		}
	}
	return found, err
}

// addNeeding adds the files that need some ranges of a segment, as they are or by way of patches.
func (k *Keeper) addNeeding(ctx context.Context, found damage, segment, blamed record.SegmentID, ranges record.Ranges) error {
	var references []catalog.Reference
	known, named := map[record.ExtentID]*record.Extent{}, map[uint64]bool{}
	lost, err := k.Catalog.EachReaching(ctx, segment, ranges, func(tx *catalog.Tx, reference catalog.Reference) bool {
		if node := tx.Node(reference.Ino); node != nil && tx.Gather(known, reference.Extent) {
			references, named[reference.Ino] = append(references, reference), !node.Orphaned()
		}
		return true
	})
	if err != nil {
		return err
	}
	for _, reference := range references {
		if !k.needs(known, reference.Slice, lost, ranges) {
			continue
		}
		ino := reference.Ino & record.MaxIno
		if found[ino] == nil {
			found[ino] = &damagedFile{segment: blamed}
		}
		file := found[ino]
		file.slices = append(file.slices, reference)
		file.isLive, file.isKept = file.isLive || named[ino], file.isKept || named[reference.Ino] && reference.Ino != ino
	}
	return nil
}

// needs reports whether a slice has a use for what some extents have lost in some ranges of their segment, or may.
func (k *Keeper) needs(known map[record.ExtentID]*record.Extent, slice record.Slice, lost map[record.ExtentID]bool, ranges record.Ranges) bool {
	wanted := []patch.Copy{{Length: slice.Length, Extent: slice.Extent, Offset: slice.Offset}}
	return nil != k.Extents.EachNeeded(blobs.Impatient, known, wanted, func(extent *record.Extent, copies []patch.Copy) error {
		if lost[extent.DictionaryID()] {
			return blobs.ErrUnreadable
		} else if !lost[copies[0].Extent] {
			return nil
		}
		for _, c := range copies {
			for unit := range extent.Units(c.Offset, c.Length) {
				if (&catalog.Member{Extent: unit.Extent}).LiesIn(ranges) {
					return blobs.ErrUnreadable
				}
			}
		}
		return nil
	})
}

// snapshotsWith returns those in which a file is damaged.
func (k *Keeper) snapshotsWith(ctx context.Context, ino uint64, file *damagedFile) (in []record.Snapshot, err error) {
	all, err := catalog.ReadSnapshots(k.Catalog, catalog.Snapshots.All)
	if err != nil {
		return nil, err
	}
	err = catalog.ViewEach(ctx, k.Catalog, all, func(tx *catalog.Tx, snapshot record.Snapshot) {
		if tx.Snapshots().ByID(snapshot.ID) == nil {
			return
		}
		past := tx.Node(snapshot.ID.Ino(ino))
		sees := func(lost catalog.Reference) bool {
			return slices.ContainsFunc(tx.Clipped(past.Ino, lost.Start, lost.End()), func(s record.Slice) bool { return s.Extent == lost.Extent })
		}
		if past != nil && (past.Damage != record.Whole || slices.ContainsFunc(file.slices[:min(len(file.slices), room.SlicesPerStep)], sees)) {
			in = append(in, snapshot)
		}
	})
	return in, err
}

// DamagedBySnapshot counts each snapshot's damaged files, by its name.
func (k *Keeper) DamagedBySnapshot(ctx context.Context) (map[string]int64, error) {
	_ = k.FollowUp(ctx) // As in Status.
	found, err := k.findDamage(ctx)
	counts := map[string]int64{}
	for ino, file := range found {
		in, err := k.snapshotsWith(ctx, ino, file)
		if err != nil {
			return nil, err
		}
		for _, snapshot := range in {
			counts[snapshot.Name]++
		}
	}
	return counts, err
}

// DamagedLiveFiles returns the inodes of the live tree that are known to have lost data.
func (k *Keeper) DamagedLiveFiles(ctx context.Context) (map[uint64]bool, error) {
	_ = k.FollowUp(ctx) // As in Status.
	found, err := k.findDamage(ctx)
	live := map[uint64]bool{}
	for ino, file := range found {
		if file.isLive {
			live[ino] = true
		}
	}
	return live, err
}

// maxNamed is how many files of each segment a report names. Finding a path reads whole directories.
const maxNamed = 100

// Loss is the files that have lost data with one segment, or to an earlier repair.
type Loss struct {
	// Segment is a path in DATA, and empty for an earlier repair.
	Segment string `json:"segment"`
	// LiveFiles counts those in the live tree, and SnapshotFiles those that are damaged in snapshots only.
	LiveFiles     int64 `json:"live_files"`
	SnapshotFiles int64 `json:"snapshot_files"`
	// Paths names the first of them.
	Paths []string `json:"paths"`
}

// losses counts each file once.
func (k *Keeper) losses(ctx context.Context, found damage) ([]Loss, error) {
	bySegment := map[record.SegmentID]*Loss{}
	for _, ino := range slices.Sorted(maps.Keys(found)) {
		file := found[ino]
		if bySegment[file.segment] == nil {
			bySegment[file.segment] = &Loss{}
		}
		loss := bySegment[file.segment]
		if file.isLive {
			loss.LiveFiles++
		} else {
			loss.SnapshotFiles++
		}
		if len(loss.Paths) == maxNamed {
			continue
		}
		if !file.isLive {
			in, err := k.snapshotsWith(ctx, ino, file)
			if err != nil {
				return nil, err
			} else if len(in) > 0 {
				ino = in[len(in)-1].ID.Ino(ino)
			}
		}
		loss.Paths = append(loss.Paths, k.Catalog.Path(ino))
	}
	losses := []Loss{}
	for _, id := range slices.Sorted(maps.Keys(bySegment)) {
		if id != 0 {
			bySegment[id].Segment = segments.Name(id)
		}
		losses = append(losses, *bySegment[id])
	}
	return losses, nil
}

// relist brings the list of files that repairs have marked up to date, and drops the records of lost segments and extents that are gone.
func (k *Keeper) relist(ctx context.Context) error {
	marked, err := k.Catalog.FindMarkedInodes(ctx)
	listed, listErr := k.Catalog.MarkedInodes(ctx)
	ranges, rangesErr := k.Catalog.LostRanges(ctx)
	_, stale, staleErr := k.Catalog.GivenUp(ctx)
	if err := errors.Join(err, listErr, rangesErr, staleErr); err != nil {
		return err
	}
	for _, key := range stale {
		// It does no harm where it is.
		_ = k.Room.Update(func(tx *catalog.Tx) error {
			tx.Delete(key)
			return nil
		})
	}
	k.mu.Lock()
	k.marked = slices.Collect(maps.Keys(marked))
	k.mu.Unlock()
	for id := range ranges {
		if live, err := catalog.Read(k.Catalog, func(tx *catalog.Tx) int64 { return tx.Segments().LiveBytes(id) }); live == 0 && err == nil {
			_, _ = k.noteLost(id, nil) // It does no harm where it is.
		}
	}
	for _, ino := range listed {
		if marked[ino] {
			delete(marked, ino)
		} else {
			marked[ino] = false
		}
	}
	for ino, is := range marked {
		// A store that takes no changes goes by what has just been found.
		_ = k.Room.Update(func(tx *catalog.Tx) error {
			tx.Health().SetMarked(ino, is)
			return nil
		})
	}
	return nil
}
