package optimiser

import (
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// covers reports whether the pass is for a file, which has its home in dir.
func (p *pass) covers(ino, dir uint64) (inside bool, err error) {
	if p.top == record.RootIno || p.top == ino {
		return true, nil
	}
	inside, known := p.covered[dir]
	if known {
		return inside, nil
	}
	var passed []uint64
	err = p.Catalog.EachAbove(p.ctx, dir, func(above *catalog.Node) bool {
		if inside, known = p.covered[above.Ino]; !known {
			passed = append(passed, above.Ino)
		}
		return !known
	})
	for _, above := range passed {
		p.covered[above] = inside
	}
	return inside, err
}

// holdsOnlyOwnFiles keeps a run on part of the tree from leaving other parts pending.
func (p *pass) holdsOnlyOwnFiles(id record.ExtentID) (own bool, err error) {
	if p.top == record.RootIno {
		return true, nil
	}
	homes := map[uint64]bool{}
	err = p.Catalog.EachReference(p.ctx, id, catalog.Reference{}, func(tx *catalog.Tx, reference catalog.Reference) bool {
		if file := tx.Named(reference.Ino); file != nil && file.Ino != p.top {
			homes[file.Home()] = true
		}
		return true
	})
	if err != nil {
		return false, err
	}
	for home := range homes {
		if inside, err := p.covers(0, home); err != nil || !inside {
			return false, err
		}
	}
	return true, nil
}
