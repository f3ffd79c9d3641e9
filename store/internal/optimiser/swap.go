package optimiser

import (
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// spansPerMove is how many slices are swapped together.
const spansPerMove = 64

// move is a run of a piece's slices, and where in an extent their bytes are.
// Each is sound alone, since it changes no byte of the file.
type move struct {
	piece
	offset int64
	// follows says that the run is not the piece's first.
	follows bool
}

// movesTo appends the moves that take the piece to an offset in an extent.
func (pc piece) movesTo(moves []move, offset int64) []move {
	follows := false
	for spans := range slices.Chunk(pc.spans, spansPerMove) {
		run := piece{pc.ino, spans}
		moves = append(moves, move{run, offset, follows})
		offset, follows = offset+run.length(), true
	}
	return moves
}

// unchanged reports whether the file still has these slices. Extents never change, so it then has the same bytes.
func (pc piece) unchanged(tx *catalog.Tx) bool {
	rest := pc.spans
	from, to := rest[0].Start, rest[len(rest)-1].End()
	for slice := range tx.Slices(pc.ino, from, to) {
		if len(rest) == 0 {
			return false
		}
		if slice.Tag = rest[0].Tag; slice.Clip(from, to) != rest[0].Slice {
			return false
		}
		rest = rest[1:]
	}
	return len(rest) == 0
}

// apply points the run at an extent, unless its file has changed or the policy is gone.
func (m move) apply(tx *catalog.Tx, extent record.ExtentID, tag record.PolicyID) bool {
	if !m.unchanged(tx) || !tx.IsTag(tag) {
		return false
	}
	file := tx.Edit(m.ino)
	if file == nil {
		return false
	}
	for i, offset := 0, m.offset; i < len(m.spans); {
		slice := record.Slice{Start: m.spans[i].Start, Extent: extent, Offset: offset, Tag: tag}
		joins := m.follows && i == 0
		for ; i < len(m.spans) && m.spans[i].Start == slice.End(); i++ {
			slice.Length += m.spans[i].Length
		}
		if offset += slice.Length; joins {
			slice = joinedToPrevious(tx, m.ino, slice)
		}
		tx.Place(file, slice)
	}
	return true
}

// joinedToPrevious extends a slice back over the one before it, if it continues that one.
func joinedToPrevious(tx *catalog.Tx, ino uint64, slice record.Slice) record.Slice {
	for previous := range tx.Slices(ino, slice.Start-1, slice.Start) {
		if previous.End() == slice.Start && previous.Extent == slice.Extent && previous.Offset+previous.Length == slice.Offset && previous.Tag == slice.Tag {
			previous.Length += slice.Length
			return previous
		}
	}
	return slice
}

// swap applies moves in steps. step is called in each, and names the extent by calling moveSome, or gives up by not.
func (p *pass) swap(moves []move, tag record.PolicyID, step func(tx *catalog.Tx, moveSome func(record.ExtentID))) error {
	for len(moves) > 0 {
		done := 0
		err := p.update(func(tx *catalog.Tx) {
			step(tx, func(extent record.ExtentID) {
				all := true
				for ; done < len(moves) && (done == 0 || !tx.Spent()); done++ {
					all = moves[done].apply(tx, extent, tag) && all
				}
				// A crash may come before the next step.
				if !all || done < len(moves) {
					tx.MarkThinned(extent)
				}
			})
		})
		if err != nil || done == 0 {
			return err
		}
		for i, m := range moves[:done] {
			if i == 0 || !m.follows {
				p.Changed(m.ino)
			}
		}
		moves = moves[done:]
	}
	return nil
}
