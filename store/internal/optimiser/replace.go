package optimiser

import (
	"maps"
	"slices"

	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/heat"
	"bczfs/store/internal/record"
)

// An extent can be given another form with the same contents. All that uses it is then handed over
// as it is after a healing, snapshots and patches included, so nothing comes to be stored twice.

// PredatesBlocks finds an extent that the last pass made before there were blocks, and would now try to cut.
func PredatesBlocks(extent *record.Extent, rules policies.Policy) bool {
	return extent.Coding == record.Bicrit && extent.BoundNs > 0 && extent.Gap < extent.Stored && extent.Missed == 0 &&
		extent.Length > minBlockBytes && hasBlocks(rules)
}

// isSettled reports whether an extent is to stay. It takes the first slice's word.
func isSettled(tx *catalog.Tx, id record.ExtentID, extent *record.Extent) bool {
	return !slices.ContainsFunc(tx.References(id, 1), func(r catalog.Reference) bool { return r.Tag != record.Under(extent.Policy) })
}

// aim is what an extent is encoded again for.
type aim int

const (
	// asPolicyHasIt is cold under auto.
	asPolicyHasIt aim = iota
	toWarm
	toMeasureCold
)

// reshape has an extent encoded again, and reports whether it has begun.
func (p *pass) reshape(id record.ExtentID, aim aim) (begun bool, err error) {
	old := &catalog.Span{Slice: record.Slice{Extent: id}}
	var settled bool
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		if extent := tx.Extent(id); extent != nil && isSettled(tx, id, extent) {
			old.Length = extent.Length
			*old, settled = tx.SpanOf(old.Slice)
		}
		return nil
	})
	rules := p.Catalog.Policy(old.In.Policy)
	if err != nil || !settled || !hasBlocks(rules) || old.Length > p.budget.maxExtent {
		return false, err
	}
	if own, err := p.holdsOnlyOwnFiles(id); err != nil || !own {
		return false, err
	}
	p.lane.running.Store(true)
	data, err := p.read(piece{spans: []catalog.Span{*old}})
	if err != nil || data == nil {
		// What is damaged stays as it is, where a copy can heal it.
		return false, ignoreUnreadable(err)
	}
	j := &job{
		terms: terms{owner: old.In.Owner, policy: old.In.Policy, tag: record.Under(old.In.Policy)}, bound: rules.Bound(0, 0), layout: layoutOf(rules),
		data: data, replaces: old, near: old.In.DictionaryID(), searched: true, measures: aim == toMeasureCold,
	}
	if aim == toWarm {
		j.makeWarm(rules)
	}
	j.fitBlocks()
	if j.owner == record.NoOwner {
		// Nothing says whose bytes a dictionary of it would have.
		if j.owner, err = p.soleOwner(id, &old.In); err != nil {
			return false, err
		} else if j.owner == record.NoOwner {
			return true, p.dispatch(j)
		}
	}
	return true, p.enqueue(j)
}

// soleOwner returns the one whose files hold all of an extent that names none, or NoOwner.
func (p *pass) soleOwner(id record.ExtentID, extent *record.Extent) (record.Owner, error) {
	owner, err := catalog.Read(p.Catalog, func(tx *catalog.Tx) record.Owner { return kindOf(tx, id, extent).owner })
	if err != nil || owner == record.NoOwner {
		return record.NoOwner, err
	}
	h, err := p.holdingOf(owner, id, extent)
	if err != nil || h.held.Bytes() < extent.Length {
		return record.NoOwner, err
	}
	return owner, nil
}

// replace writes a job that has the contents of a stored extent, and hands all over to it.
func (p *pass) replace(j *job) error {
	old := j.replaces
	if j.fault != nil {
		p.Log.Error("left some data in the form that it had", "extent", old.Extent, "error", j.fault)
		return nil
	}
	if j.measures {
		// That is a change, which calls for another look.
		p.Heat.Give(old.Extent, old.In.Policy, p.Heat.Take(old.Extent))
		return p.update(func(tx *catalog.Tx) {
			tx.Heat().Measure(old.Extent, p.Blobs.AsStored(j.encoded.Extent).Weight(), heat.ReadNs(&j.encoded.Extent))
		})
	}
	written, err := p.putWith(&j.encoded, j.dictionary, j.owner)
	if err != nil {
		return err
	}
	defer p.unpin(&written)
	h, err := p.planHandover(old.Extent)
	if err != nil {
		return err
	}
	defer p.noteDictionary(j)
	err = p.handToHeir(h, func(tx *catalog.Tx) bool {
		ready := written.prepare(tx)
		h.contents = written.Extent
		return ready
	})
	if heir := h.heirs[h.root]; heir != 0 {
		j.noteUser(heir)
	}
	return err
}

// handToHeir calls prepare whenever the root has no heir. If it takes several steps, the index lists
// the heirs until the last is done, since both forms would otherwise be kept for good after a crash.
func (p *pass) handToHeir(h *handover, prepare func(*catalog.Tx) bool) error {
	known, listed := h.heirs[h.root], len(h.heirs) > 0
	h.afterStep = func(tx *catalog.Tx, isLast bool) {
		if heir := h.heirs[h.root]; heir != known {
			if known = heir; !isLast && len(h.pieces) > 0 {
				tx.Fingerprints().Remember(heir, h.pieces)
			}
			passOnListings(tx, h.root, heir)
		}
		for _, old := range append(h.touched, h.root) {
			if heir := h.heirs[old]; tx.Extent(heir) != nil {
				if p.Heat.Give(heir, tx.Extent(heir).Policy, p.Heat.Take(old)); !isLast {
					tx.List(record.HeirTable, uint64(heir), uint64(old))
					listed = true
				}
			}
		}
	}
	err := p.moveAll(h, func(tx *catalog.Tx) bool { return tx.Extent(h.heirs[h.root]) != nil || prepare(tx) })
	if err != nil || !listed {
		return err
	}
	return updateEach(p, slices.Sorted(maps.Values(h.heirs)), func(tx *catalog.Tx, heir record.ExtentID) { tx.Unlist(record.HeirTable, uint64(heir)) })
}

func passOnListings(tx *catalog.Tx, old, heir record.ExtentID) {
	if _, underfull := tx.Listing(record.UnderfullTable, uint64(old)); underfull {
		tx.MarkUnderfull(heir)
	}
	if reading, _ := tx.Heat().Of(old); reading.Reads > 0 || tx.Extent(heir).Tier().Warmth == record.Warm {
		tx.Heat().Set(heir, catalog.Reading{Reads: reading.Reads, AsOf: reading.AsOf})
	}
}

// resumeReplacing ends the handover that a crash or a full disk has cut short, if there is one.
func (p *pass) resumeReplacing() error {
	heirs, roots := map[record.ExtentID]record.ExtentID{}, map[record.ExtentID]record.Extent{}
	err := p.Catalog.EachListed(record.HeirTable, idsPerBatch, func(ids []uint64) error {
		return catalog.ViewEach(p.ctx, p.Catalog, ids, func(tx *catalog.Tx, id uint64) {
			numbers, _ := tx.Listing(record.HeirTable, id)
			if heir := tx.Extent(record.ExtentID(id)); heir != nil && len(numbers) == 1 {
				old := record.ExtentID(numbers[0])
				if heirs[old] = record.ExtentID(id); heir.Patch == nil {
					roots[old] = *heir
				}
			}
		})
	})
	for root, contents := range roots {
		var h *handover
		if err == nil {
			h, err = p.planHandover(root)
		}
		if err == nil {
			h.heirs, h.contents = heirs, contents
			err = p.handToHeir(h, func(*catalog.Tx) bool { return false })
		}
	}
	if err != nil || len(roots) > 0 {
		return err
	}
	return updateEach(p, slices.Collect(maps.Values(heirs)), func(tx *catalog.Tx, heir record.ExtentID) { tx.Unlist(record.HeirTable, uint64(heir)) })
}

// convertAll cuts into blocks all that predates them. Once a run has found none, later ones do not look.
func (p *pass) convertAll() error {
	counters, err := catalog.Read(p.Catalog, (*catalog.Tx).Counters)
	if err != nil || counters.Converted {
		return err
	}
	left := false
	err = p.Catalog.EachListed(record.ExtentTable, idsPerBatch, func(ids []uint64) error {
		var old []record.ExtentID
		err := catalog.ViewEach(p.ctx, p.Catalog, ids, func(tx *catalog.Tx, number uint64) {
			id := record.ExtentID(number)
			if extent := tx.Extent(id); id < counters.NextExtent && extent != nil && PredatesBlocks(extent, p.Catalog.Policy(extent.Policy)) {
				old = append(old, id)
			}
		})
		for i := 0; i < len(old) && err == nil; i++ {
			var begun bool
			begun, err = p.reshape(old[i], asPolicyHasIt)
			left = left || !begun && p.top != record.RootIno
		}
		return err
	})
	if err == nil {
		err = p.drain()
	}
	if err != nil || left {
		return err
	}
	return p.update((*catalog.Tx).MarkConverted)
}
