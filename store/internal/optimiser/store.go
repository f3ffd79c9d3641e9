package optimiser

import (
	"errors"
	"slices"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// A few bytes that do not shrink alone may still shrink in a pack.
const minIncompressibleBytes = 1 << 10

// storeOne waits for a job from the workers.
func (p *pass) storeOne() error { return p.store(p.workers.take()) }

// forget keeps further pieces from joining a job.
func (p *pass) forget(j *job) {
	for _, c := range j.contents {
		if p.unstored[c.Fingerprint] == c {
			delete(p.unstored, c.Fingerprint)
		}
	}
}

// store writes an encoded job and moves its pieces there.
func (p *pass) store(j *job) error {
	defer pool.Put(j.data)
	defer j.encoded.Release()
	p.forget(j)
	if j.err != nil {
		return j.err
	}
	if j.replaces != nil {
		return p.replace(j)
	}
	if j.fault != nil {
		ino := j.contents[0].pieces[0].ino
		p.Log.Error("stored some data by the simplest encoder instead", "inode", ino, "path", p.Catalog.Path(ino), "error", j.fault)
	}
	if kept, err := p.keepOld(j); kept || err != nil {
		return err
	}
	if !j.encoded.Incompressible || len(j.data) < minIncompressibleBytes {
		defer p.noteDictionary(j)
		return p.write(j, p.anchorsFor(j, j.encoded.Stored))
	}
	for _, c := range j.contents {
		for _, pc := range c.pieces {
			if err := p.storeRaw(pc, c.data(), j.policy, incompressible); err != nil {
				return err
			}
		}
	}
	return nil
}

// putExtent writes an extent to a segment, which stays pinned.
func (p *pass) putExtent(encoded *extents.Encoded, owner record.Owner) (record.Extent, error) {
	err := p.needRoom(encoded.Stored)
	if outlet := p.Space.Outlet(); outlet != nil && err == nil {
		err = outlet.AwaitRoom(p.ctx, encoded.Stored)
	}
	if err != nil {
		return record.Extent{}, err
	}
	extent, err := extents.Write(p.Blobs, segments.Settled, encoded)
	extent.Owner = owner
	return extent, err
}

func (p *pass) write(j *job, anchors []catalog.Piece) error {
	contents, reads := j.contents, p.heatOf(j.contents)
	extent, err := p.putWith(&j.encoded, j.dictionary, contents[0].pieces[0].owner)
	if err != nil {
		return err
	}
	defer p.unpin(&extent)
	var moves []move
	places := make([]catalog.Piece, len(contents))
	for i, c := range contents {
		places[i] = c.Piece
		for _, pc := range c.pieces {
			moves = pc.movesTo(moves, c.Offset)
		}
	}
	var id record.ExtentID
	return p.swap(moves, j.tag, func(tx *catalog.Tx, moveSome func(record.ExtentID)) {
		// An extent lasts only while a slice points into it, but the pin keeps its bytes.
		isNew := id == 0 || tx.Extent(id) == nil
		if isNew && !extent.prepare(tx) {
			// One has died meanwhile, so the pieces must be planned again.
			p.mustRevisit = true
			for _, m := range moves {
				p.Catalog.Revisit(m.ino)
			}
			return
		} else if isNew {
			id = tx.NewExtent(extent.Extent)
		}
		if moveSome(id); isNew && tx.Extent(id).References > 0 {
			if tx.Fingerprints().Remember(id, slices.Concat(places, anchors)); j.isUnderfull() {
				tx.MarkUnderfull(id)
			}
			j.noteUser(id)
			if p.Heat.Give(id, extent.Policy, reads); extent.Tier().Warmth == record.Warm {
				p.keepWarm(tx, id)
			}
		}
	})
}

// storeRaw keeps a piece uncompressed, in the cells that writes use, so that most of it can stay where it is.
func (p *pass) storeRaw(pc piece, data []byte, policy record.PolicyID, tag record.Tag) error {
	cellBytes := extents.CellBytes(p.Catalog.Policy(policy))
	var cell piece
	flush := func() error {
		length := cell.length()
		err := p.storeRawCell(cell, data[:length], policy, tag)
		cell, data = piece{}, data[length:]
		return err
	}
	for _, span := range pc.spans {
		for span.Length > 0 {
			cellEnd := (span.Start/cellBytes + 1) * cellBytes
			if len(cell.spans) > 0 && cell.spans[0].Start < cellEnd-cellBytes {
				if err := flush(); err != nil {
					return err
				}
			}
			cell = piece{pc.ino, pc.owner, append(cell.spans, catalog.Span{Slice: span.Clip(span.Start, cellEnd), In: span.In})}
			span.Slice = span.Clip(cellEnd, span.End())
		}
	}
	return flush()
}

func (p *pass) storeRawCell(cell piece, data []byte, policy record.PolicyID, tag record.Tag) error {
	place := catalog.Piece{Fingerprint: p.Catalog.Fingerprint(data, tag, 0).For(cell.owner)}
	again := func(data []byte) error { return p.storeRawCell(cell, data, policy, tag) }
	if shared, err := p.share(cell, data, place.Fingerprint, tag, again); shared || err != nil {
		return err
	}
	only, anchors := cell.spans[0], p.rawAnchors(data, terms{policy: policy, owner: cell.owner})
	stays := len(cell.spans) == 1 && only.In.Coding == record.Raw && only.Length == only.In.Length && only.In.BoundNs == 0
	if stays && !isSole(&only.In) {
		h, err := p.holdingOf(cell.owner, only.Extent, &only.In)
		if stays = !h.foreign; err != nil {
			return err
		}
	}
	if !stays {
		return p.write(&job{terms: terms{tag: tag}, contents: []*content{{Piece: place, pieces: []piece{cell}}}, encoded: extents.Raw(data, policy)}, anchors)
	}
	return p.update(func(tx *catalog.Tx) {
		if now := tx.Extent(only.Extent); now == nil || now.References > only.In.References && now.Owner != cell.owner {
			// It has been cloned meanwhile, perhaps by another owner.
			p.Catalog.Revisit(cell.ino)
		} else if (move{piece: cell}).apply(tx, only.Extent, tag) == only.Length {
			tx.SetOwner(only.Extent, cell.owner)
			tx.Fingerprints().Remember(only.Extent, append(anchors, place))
		}
	})
}

func ignoreUnreadable(err error) error {
	if errors.Is(err, blobs.ErrUnreadable) {
		return nil
	}
	return err
}
