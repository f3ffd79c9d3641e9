package index

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

// bbolt's keys are open to all, and a record's key has names in it. So an encrypted index keeps its blocks under
// numbers, and finds them through branches of its own, which are sealed too. A branch holds the ID of each child,
// and the state that of the root. A read therefore proves its block to be the newest, with no scan of the others.

// pointer names a block or a branch.
type pointer struct {
	number uint64
	id     seal.ID
}

const (
	blockHeight = 0
	// maxHeight is never reached, since a branch that splits has several children.
	maxHeight = 64
	// pointerBytes is about what a block takes in its branch, besides its key.
	pointerBytes = 24
	nodeRole     = "index"
)

// nodeKey keeps the branches together, since a checkpoint writes many of them.
func nodeKey(height int, number uint64) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(height)<<56|number)
}

func (p pointer) appendTo(w *wire.Writer) {
	w.Uint(p.number)
	*w = append(*w, p.id[:]...)
}

func readPointer(r *wire.Reader) (p pointer) {
	p.number = r.UpTo(1<<56 - 1)
	copy(p.id[:], r.Bytes(len(p.id)))
	return p
}

// root is the top branch. It is zero in a tree that is not sealed.
type root struct {
	pointer
	height int
	// numbered is the highest number that has been given out.
	numbered uint64
}

// roots has the root of bbolt's last transaction, and that of one which is being committed. Readers go by these, and not by the file.
type roots [2]rootAt

type rootAt struct {
	tx int
	root
}

// expect goes before a transaction is committed.
func (t *tree) expect(tx int, next root) {
	if t.key != nil {
		t.roots.Store(&roots{{int(t.lastTx.Load()), t.state.root}, {tx, next}})
	}
}

func (r *treeReader) takeRoot(from *roots) bool {
	for _, known := range from {
		if known.tx == r.tx.ID() {
			r.root = known.root
			return true
		}
	}
	return false
}

// branchCache has the contents of some recent branches, each in the place that its ID starts with.
type branchCache [512]atomic.Pointer[cachedBranch]

type cachedBranch struct {
	id       seal.ID
	children []byte
}

// openNode reads into buffer, since the mapping could change between the check and the decryption.
func (r *treeReader) openNode(height int, at pointer, buffer *[]byte) ([]byte, error) {
	_, value, err := r.seek(nodeKey(height, at.number), buffer)
	if err != nil {
		return nil, err
	}
	plain, id, ok := r.tree.key.Open(value, []byte(nodeRole))
	if !ok || id != at.id {
		return nil, fmt.Errorf("%w: a block has been changed, or is not the newest", ErrDamaged)
	}
	return plain, nil
}

// children returns a branch's contents: changes whose keys are the children's upper ends, and whose values are pointers.
func (r *treeReader) children(height int, at pointer) (changeReader, error) {
	place := &r.branches[int(binary.LittleEndian.Uint16(at.id[:]))%len(r.branches)]
	found := place.Load()
	if found == nil || found.id != at.id {
		children, err := r.openNode(height, at, new([]byte))
		if err != nil {
			return changeReader{}, err
		}
		found = &cachedBranch{at.id, children}
		place.Store(found)
	}
	return changeReader{fields: wire.NewReader(found.children), key: r.keyBuffer[:0]}, nil
}

func (r *treeReader) findSealed(key string) (block, error) {
	at, upTo := r.root.pointer, []byte(nil)
	for height := r.root.height; height > blockHeight; height-- {
		children, err := r.children(height, at)
		if err != nil {
			return block{}, err
		}
		for string(children.key) < key {
			if !children.next() {
				return block{}, errMissingBlock
			}
		}
		at, upTo = readPointer(new(wire.NewReader(children.value))), children.key
	}
	return r.openBlock(string(upTo), at)
}

func (r *treeReader) openBlock(upTo string, at pointer) (block, error) {
	body, err := r.openNode(blockHeight, at, r.blockBuffer())
	if err != nil {
		return block{}, err
	}
	return decodeBody(block{upTo: upTo, size: sealedSize(upTo, body)}, body)
}

func sealedSize(upTo string, body []byte) int {
	return len(upTo) + pointerBytes + seal.PieceOverhead + len(body)
}
