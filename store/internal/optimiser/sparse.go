package optimiser

import (
	"cmp"
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// thrift says when data is worth encoding again only to save space.
type thrift struct {
	deadPercent, deadBytes int64
	// underfullPacks is how many are merged at the least.
	underfullPacks int
}

var (
	backgroundThrift = thrift{deadPercent: 50, deadBytes: 4 << 10, underfullPacks: 4}
	urgentThrift     = thrift{deadPercent: 15, deadBytes: 512, underfullPacks: 2}
)

// retireSparse makes the data in mostly dead extents and in small packs pending again.
func (p *pass) retireSparse() (retired bool, err error) {
	limits := backgroundThrift
	if p.urgent {
		limits = urgentThrift
	}
	sparse, err := p.mostlyDead(limits)
	if err != nil {
		return false, err
	}
	small, err := p.mergeablePacks(limits)
	if err != nil {
		return false, err
	}
	for _, id := range append(sparse, small...) {
		err := p.Catalog.Update(func(tx *catalog.Tx) error {
			if p.holdsOnlyOwnFiles(tx, id) {
				tx.Retire(id)
				retired = true
			}
			return p.ctx.Err()
		})
		if err != nil {
			return false, err
		}
	}
	return retired, nil
}

// holdsOnlyOwnFiles keeps a run on part of the tree from leaving other parts pending.
func (p *pass) holdsOnlyOwnFiles(tx *catalog.Tx, id record.ExtentID) bool {
	if p.top == record.RootIno {
		return true
	}
	for reference := range tx.References(id) {
		if !tx.Within(tx.Node(reference.Ino), p.top) {
			return false
		}
	}
	return true
}

// mostlyDead measures the extents that have lost slices since the last time.
// An extent's listing holds its dead bytes once they are known.
func (p *pass) mostlyDead(limits thrift) (sparse []record.ExtentID, err error) {
	err = p.Catalog.EachListed(record.ThinnedTable, 16, func(ids []uint64) error {
		var unmeasured bool
		err := p.Catalog.View(func(tx *catalog.Tx) error {
			unmeasured = slices.ContainsFunc(ids, func(id uint64) bool { return needsMeasuring(tx, id) })
			return p.ctx.Err()
		})
		if err == nil && unmeasured {
			err = p.Catalog.Update(func(tx *catalog.Tx) error {
				for _, id := range ids {
					measure(tx, id)
				}
				return nil
			})
		}
		if err != nil {
			return err
		}
		return p.Catalog.View(func(tx *catalog.Tx) error {
			for _, id := range ids {
				if limits.worthRetiring(tx, record.ExtentID(id)) {
					sparse = append(sparse, record.ExtentID(id))
				}
			}
			return nil
		})
	})
	return sparse, err
}

func needsMeasuring(tx *catalog.Tx, id uint64) bool {
	dead, listed := tx.Listing(record.ThinnedTable, id)
	return listed && len(dead) == 0
}

func measure(tx *catalog.Tx, id uint64) {
	if !needsMeasuring(tx, id) {
		return
	}
	if dead := tx.DeadBytes(record.ExtentID(id)); dead > 0 {
		tx.List(record.ThinnedTable, id, uint64(dead))
	} else {
		tx.Unlist(record.ThinnedTable, id)
	}
}

func (limits thrift) worthRetiring(tx *catalog.Tx, id record.ExtentID) bool {
	dead, _ := tx.Listing(record.ThinnedTable, uint64(id))
	if len(dead) == 0 || int64(dead[0]) < limits.deadBytes {
		return false
	}
	if extent := tx.Extent(id); extent == nil || int64(dead[0])*100 < extent.Stored*limits.deadPercent {
		return false
	}
	for reference := range tx.References(id) {
		if reference.Tag != record.Pending {
			return true
		}
	}
	return false
}

// mergeablePacks returns small packs that together are at least twice their largest,
// so that no byte is encoded again more than a logarithmic number of times.
func (p *pass) mergeablePacks(limits thrift) (mergeable []record.ExtentID, err error) {
	type pack struct {
		id     record.ExtentID
		length int64
	}
	byPolicy := map[record.PolicyID][]pack{}
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		for _, id := range tx.Listed(record.UnderfullTable, 0, filesPerSort) {
			if extent := tx.Extent(record.ExtentID(id)); extent != nil {
				byPolicy[extent.Policy] = append(byPolicy[extent.Policy], pack{record.ExtentID(id), extent.Length})
			}
		}
		return nil
	})
	for _, packs := range byPolicy {
		slices.SortFunc(packs, func(a, b pack) int { return cmp.Compare(a.length, b.length) })
		count, total := 0, int64(0)
		for i, pack := range packs {
			if total += pack.length; i+1 >= limits.underfullPacks && total >= 2*pack.length {
				count = i + 1
			}
		}
		for _, pack := range packs[:count] {
			mergeable = append(mergeable, pack.id)
		}
	}
	return mergeable, err
}
