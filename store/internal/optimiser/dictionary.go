package optimiser

import (
	"errors"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/record"
)

// dictionary is bytes that the blocks of one owner and policy copy from. It is stored with its first user, and goes with its last.
type dictionary struct {
	data []byte
	// id is 0 until it is stored, and checksum tells whether that still names it.
	id       record.ExtentID
	checksum uint64
	// encoded is set if this pass has trained it. Its cost is shared out among the first planned bytes that use it.
	encoded *extents.Encoded
	planned int64
	lent    int64
	// borne is what its users have taken of the cost, and lastUser the last of them.
	borne    record.Cost
	lastUser record.ExtentID
}

// lend returns a job's share of the cost.
func (d *dictionary) lend(bytes int64) record.Cost {
	share := d.share(d.lent, bytes)
	d.lent += bytes
	return share
}

// share returns the cost to some bytes that use it after so many others.
func (d *dictionary) share(after, bytes int64) record.Cost {
	if d.encoded == nil {
		return record.Cost{}
	}
	whole := record.Extent{Length: d.planned, Cost: d.encoded.Cost}
	return whole.Share(after, bytes)
}

// noteUser is told of a job's new extent.
func (j *job) noteUser(id record.ExtentID) {
	if d := j.dictionary; d != nil {
		d.lastUser = id
		d.borne.Add(j.borrowed, 1)
	}
}

// turnToDictionary ends the sharing out of the last one that was trained, unless that is next. Its last
// user takes what is left, since some of the jobs that it was planned for may have done without it.
func (p *pass) turnToDictionary(next *dictionary) error {
	d := p.sharedOut
	if p.sharedOut = next; d == nil || d == next || d.lastUser == 0 {
		return nil
	}
	whole := p.Blobs.AsStored(d.encoded.Extent).Cost
	rest := whole
	rest.Add(d.borne, -1)
	if d.borne, d.lent = whole, d.planned; rest.Stored <= 0 {
		return nil
	}
	var references []catalog.Reference
	err := p.update(func(tx *catalog.Tx) {
		tx.Charge(d.lastUser, rest, maxSlicesPerMove)
		references = tx.References(d.lastUser, maxSlicesPerMove)
	})
	for _, reference := range references {
		p.Changed(reference.Ino)
	}
	return err
}

// borrowedBy returns the share of its dictionary's cost that an extent bears.
func borrowedBy(extent *record.Extent) record.Cost {
	if extent.Dictionary == nil {
		return record.Cost{}
	}
	whole := record.Extent{Length: extent.Dictionary.Stored, Cost: extent.Dictionary.Cost}
	return whole.Share(0, extent.Blocks.Borrowed)
}

// storedDictionary returns nil if a job may not use it, or it cannot be read at little cost.
func (p *pass) storedDictionary(j *job, id record.ExtentID) (*dictionary, error) {
	extent, err := catalog.Read(p.Catalog, func(tx *catalog.Tx) *record.Extent {
		// One that is no longer offered is being left by its users.
		if id == 0 || !tx.IsOffered(id) {
			return nil
		}
		return tx.Extent(id)
	})
	if err != nil || extent == nil || extent.Coding != record.Dictionary || extent.Owner != j.owner || extent.Policy != j.policy || extent.Length > p.budget.dictionaryBytes(p.Catalog.Policy(j.policy)) {
		return nil, err
	}
	last := p.lastDictionary
	if last != nil && last.id != id {
		last = nil
	}
	spares := p.avoids(extent) || j.replaces != nil && j.warmth == record.Cold
	// Data that is here must not wait for the bucket, for the sake of a few percent.
	if spares && last == nil && !p.Blobs.IsNear(extent) || p.Blobs.InOutage(extent.Segment) {
		return nil, nil
	}
	if err := p.expectKept(extents.Known{id: extent}, id); errors.Is(err, blobs.ErrUnavailable) {
		return nil, nil
	} else if err != nil {
		return nil, ignoreUnreadable(err)
	}
	if last != nil {
		return last, nil
	}
	d := &dictionary{data: make([]byte, extent.Length), id: id, checksum: extent.Checksum}
	if err := p.reader.small.Decode(p.ctx, extent, d.data); err != nil {
		return nil, ignoreUnreadable(err)
	}
	p.lastDictionary = d
	return d, nil
}

// isStored reports whether the index has the dictionary.
func (d *dictionary) isStored(tx *catalog.Tx) bool {
	extent := tx.Extent(d.id)
	return extent != nil && extent.Coding == record.Dictionary && extent.Checksum == d.checksum
}

// newExtent is an extent that has been written, and has no record yet.
type newExtent struct {
	record.Extent
	dictionary *dictionary
	// unlisted is the dictionary, if that has only just been written too.
	unlisted    *record.Extent
	fingerprint record.Fingerprint
}

// putWith writes an extent after its dictionary, which may be nil. Call unpin afterwards.
func (p *pass) putWith(encoded *extents.Encoded, d *dictionary, owner record.Owner) (n newExtent, err error) {
	if n.dictionary = d; d != nil && d.encoded != nil {
		if err := p.turnToDictionary(d); err != nil {
			return n, err
		}
		if stored, err := catalog.Read(p.Catalog, d.isStored); err != nil {
			return n, err
		} else if !stored {
			written, err := p.putExtent(d.encoded, owner)
			if err != nil {
				return n, err
			}
			n.unlisted, d.checksum = &written, written.Checksum
			n.fingerprint = p.Catalog.Fingerprint(d.data, record.Under(encoded.Policy), -1).For(owner).Short()
		}
	}
	if n.Extent, err = p.putExtent(encoded, owner); err != nil && n.unlisted != nil {
		p.Segments.Unpin(n.unlisted.Location)
	}
	return n, err
}

func (p *pass) unpin(n *newExtent) {
	if p.Segments.Unpin(n.Location); n.unlisted != nil {
		p.Segments.Unpin(n.unlisted.Location)
	}
}

// prepare reports whether all that the extent copies from is there, and makes its record name its dictionary.
func (n *newExtent) prepare(tx *catalog.Tx) bool {
	d := n.dictionary
	if d == nil {
		return hasBases(tx, &n.Extent)
	}
	if !d.isStored(tx) {
		if n.unlisted == nil {
			return false
		}
		// It is offered for as long as it has a fingerprint. Both go again if the transaction gives it no user.
		d.id = tx.NewExtent(*n.unlisted)
		tx.Fingerprints().Remember(d.id, []catalog.Piece{{Fingerprint: n.fingerprint}})
	}
	blocks := *n.Blocks
	blocks.Dictionary, n.Blocks = d.id, &blocks
	return true
}
