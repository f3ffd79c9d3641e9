package optimiser

import (
	"bytes"
	"maps"
	"slices"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/patch"
	"bczfs/store/internal/record"
	"bczfs/store/internal/remains"
)

// New data that is the same as lost data gives that back. A piece with a damaged twin is held, so that a pack
// is healed once for all its pieces. Its bytes are then traced through any patches to the extents that lack
// them, rebuild.go replaces those, and the piece is placed again, which shares it with its twin.

// heldPiece is new data that may be some that is lost.
type heldPiece struct {
	owner record.Owner
	data  []byte
	// clues may lead to its twins, and copies are parts with the stored bytes of a lost extent.
	clues  []clue
	copies []patch.Copy
	place  func(data []byte) error
}

// clue is the fingerprint of a part of a held piece.
type clue struct {
	fingerprint record.Fingerprint
	at, length  int64
}

// healing is a pass's part in that.
type healing struct {
	held      []heldPiece
	heldBytes int64
	// tried has the fingerprints that healing has done all it can with.
	tried map[record.Fingerprint]bool
	// knowsLosses says that the lane's losses are up to date, and hasHealed that an extent has been replaced.
	knowsLosses, hasHealed bool
}

// hold does not keep the piece's data.
func (p *pass) hold(held heldPiece) {
	held.data = bytes.Clone(held.data)
	p.held, p.heldBytes = append(p.held, held), p.heldBytes+int64(len(held.data))
}

// heal uses and places all the pieces that are held.
func (p *pass) heal() error {
	held := p.held
	if len(held) == 0 {
		return nil
	}
	if p.held, p.heldBytes = nil, 0; p.tried == nil {
		p.tried = map[record.Fingerprint]bool{}
	}
	if err := p.drain(); err != nil {
		return err
	}
	if err := p.healFrom(held); err != nil {
		return err
	}
	for _, h := range held {
		for _, c := range h.clues {
			p.tried[c.fingerprint] = true
		}
		if err := h.place(h.data); err != nil {
			return err
		}
	}
	return nil
}

// run is some of an extent's contents.
type run struct {
	offset int64
	data   []byte
}

// healFrom needs workers that have no job.
func (p *pass) healFrom(held []heldPiece) error {
	p.healMu.Lock()
	defer p.healMu.Unlock()
	read, given := remains.Verifier(p.ctx, p.reader.small), map[record.ExtentID][]run{}
	verify := func(id record.ExtentID, extent *record.Extent) error {
		// What the bucket has lost may still be here, but only until it is evicted.
		if err := p.expectKept(extents.Known{id: extent}, id); err != nil {
			return err
		}
		return read(id, extent)
	}
	for _, h := range held {
		known := extents.Known{}
		twins, err := p.provenTwins(h, known)
		if err != nil {
			return err
		}
		for _, twin := range twins {
			slice := record.Slice{Start: twin.At, Length: twin.Length, Extent: twin.Extent, Offset: twin.Offset}
			loss, err := remains.Find(p.ctx, p.reader.small, known, slice, withStandIns(known, verify))
			if ignoreUnreadable(err) != nil {
				return err
			}
			for _, c := range loss.Copies {
				given[c.Extent] = append(given[c.Extent], run{c.Offset, h.data[c.At:c.End()]})
			}
		}
	}
	// Replacing an extent replaces later ones too.
	for _, id := range slices.Backward(slices.Sorted(maps.Keys(given))) {
		if err := ignoreUnreadable(p.rebuild(id, given[id], verify)); err != nil {
			return err
		}
	}
	return nil
}

// withStandIns also takes for lost a patch that is all that needs a lost extent of its length,
// as an earlier healing leaves one. Rebuilding the extent again would make the chain longer each time.
func withStandIns(known extents.Known, verify remains.Judge) remains.Judge {
	return func(id record.ExtentID, extent *record.Extent) error {
		for _, base := range extent.Bases() {
			if below := known[base.Extent]; below != nil && below.Length == extent.Length && below.References == 0 && below.Dependents == 1 {
				if err := verify(base.Extent, below); err != nil {
					return err
				}
			}
		}
		return verify(id, extent)
	}
}

// provenTwins returns the places in its owner's extents that have the same bytes as a held piece, and gathers those extents.
func (p *pass) provenTwins(h heldPiece, known extents.Known) (twins []patch.Copy, err error) {
	var found []patch.Copy
	err = p.Catalog.View(func(tx *catalog.Tx) error {
		for _, c := range h.clues {
			id, offset, isOld := recall(tx, c.fingerprint, h.owner)
			if isOld {
				c.fingerprint = c.fingerprint.For(h.owner)
			}
			twin := patch.Copy{At: c.at, Length: c.length, Extent: id, Offset: offset}
			if id != 0 && tx.Gather(known, id) && p.isProven(tx, h, c.fingerprint, twin, known[id]) {
				found = append(found, twin)
			}
		}
		for _, c := range h.copies {
			if tx.Gather(known, c.Extent) {
				found = append(found, c)
			}
		}
		return nil
	})
	for _, twin := range found {
		var holds holding
		if err == nil {
			holds, err = p.holdingOf(h.owner, twin.Extent, known[twin.Extent])
		}
		// What no slice points at may have been anyone's, unless it was written with the rest.
		if unheld := (record.Ranges{{From: twin.Offset, To: twin.Offset + twin.Length}}).Without(holds.held); len(unheld) == 0 || len(holds.held) > 0 && slices.Contains(h.copies, twin) {
			twins = append(twins, twin)
		}
	}
	return twins, err
}

// isProven asks for as much as a read does, which is a match of 64 bits, since the bytes cannot be compared.
// Formats 1 and 2 kept only 48, so there it also takes the extent's checksum or one of its anchors.
func (p *pass) isProven(tx *catalog.Tx, h heldPiece, fingerprint record.Fingerprint, twin patch.Copy, in *record.Extent) bool {
	if twin.Offset+twin.Length > in.Length {
		return false
	}
	if kept := tx.Fingerprints().InFull(fingerprint); kept.IsFull() {
		return kept == fingerprint
	}
	data := h.data[twin.At:twin.End()]
	if in.Coding == record.Raw && twin.Length == in.Length {
		return blobs.Holds(in, data)
	}
	for _, anchor := range patch.Anchors(data) {
		if id, offset, _ := recall(tx, p.anchorPrint(data, anchor, terms{policy: in.Policy, owner: h.owner}), h.owner); id == twin.Extent {
			return offset == twin.Offset+anchor.At
		} else if tx.Spent() {
			break
		}
	}
	return false
}
