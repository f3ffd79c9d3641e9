package index

import (
	"errors"

	"bczfs/store/internal/seal"
)

// chain seals or opens the frames of the journal or the copy, in their order. With no key it leaves payloads as they are.
//
// Each sealed frame starts with the ID of the one before. So no frame can be left out, moved,
// or taken from another history of the same store, such as that of a DATA which was set back.
type chain struct {
	key  *seal.Key
	role chainRole
	// link is the ID of the last frame, or zero if any may come next.
	link seal.ID
}

type chainRole string

const journalRole, copyRole chainRole = "journal", "copy"

const chainOverhead = len(seal.ID{}) + seal.PieceOverhead

var errForeignFrame = errors.New("a frame has been changed, or belongs somewhere else")

// newLink starts a chain, or cuts it off from what would have followed.
func newLink(key *seal.Key) seal.ID {
	if key == nil {
		return seal.ID{}
	}
	return seal.RandomID()
}

// frame finishes one that newFrame has started.
func (c *chain) frame(frame []byte, offset int64) []byte {
	if c.key != nil {
		head := append(make([]byte, seal.FrameHeaderBytes, len(frame)+chainOverhead), c.link[:]...)
		frame, c.link = c.key.Seal(head, frame[seal.FrameHeaderBytes:], append([]byte(c.role), c.link[:]...))
	}
	return seal.Frame(frame, offset)
}

func (c *chain) open(payload []byte) ([]byte, error) {
	if c.key == nil {
		return payload, nil
	}
	if len(payload) < chainOverhead {
		return nil, errForeignFrame
	}
	before := seal.ID(payload)
	plain, id, ok := c.key.Open(payload[len(before):], append([]byte(c.role), before[:]...))
	if !ok || before != c.link && !c.link.IsZero() {
		return nil, errForeignFrame
	}
	c.link = id
	return plain, nil
}

// next is frameReader.next, and opens the payload.
func (c *chain) next(frames *frameReader) ([]byte, error) {
	payload, err := frames.next()
	if err != nil {
		return nil, err
	}
	return c.open(payload)
}
