package index

import (
	"encoding/binary"
	"fmt"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

const (
	// lastKey ends the last block. Every record's key sorts before it.
	lastKey = "\xff"
	// Four blocks with their keys fill one 4 KiB bbolt page.
	blockRecordBytes = 976
	// maxPlainBytes keeps a block quick to unpack and search.
	maxPlainBytes = 4 << 10
)

// block is one bbolt value: all records with after < key <= upTo.
//
// Grouping records saves bbolt's 16 bytes for each and lets keys share prefixes.
// Since the range is under the checksum, a block also proves which keys do not
// exist: damage cannot turn data into a hole or make a file vanish.
type block struct {
	after, upTo string
	records     []byte
	checksum    uint32
	size        int
}

func (b *block) covers(key string) bool { return b.after < key && key <= b.upTo }

var errMissingBlock = fmt.Errorf("%w: a block is missing", ErrDamaged)

var errBadBlock = fmt.Errorf("%w: a block fails its checksum", ErrDamaged)

func encodeBody(after string, run []byte) []byte {
	w := make(wire.Writer, 0, 2+len(after)+len(run))
	w.Text(after)
	return append(w, run...)
}

// withChecksum returns a body as a store that is not encrypted keeps it under a key.
func withChecksum(key string, body []byte) []byte {
	return seal.Block(key, append(make([]byte, seal.BlockHeaderBytes, seal.BlockHeaderBytes+len(body)), body...))
}

func decodeBlock(key, value []byte) (block, error) {
	body, ok := seal.OpenBlock(key, value)
	if !ok {
		return block{}, errBadBlock
	}
	return decodeBody(block{upTo: string(key), checksum: binary.LittleEndian.Uint32(value), size: len(key) + len(value)}, body)
}

func decodeBody(b block, body []byte) (block, error) {
	fields := wire.NewReader(body)
	b.after, b.records = fields.Text(), fields.Rest()
	if err := fields.Finish(); err != nil {
		return block{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return b, nil
}

// between returns a short key from last up to before next.
func between(last, next string) string {
	if length := sharedPrefix(last, next) + 1; length < min(len(last), len(next)) {
		return next[:length]
	}
	return last
}
