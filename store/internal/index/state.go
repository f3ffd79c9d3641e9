package index

import (
	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

// treeState is saved with each transaction. The sums let a full scan notice
// a block that is missing, or that is valid but from an older transaction.
type treeState struct {
	// The tree has all changes before applied, and perhaps some before reached.
	applied, reached Position
	blockBytes       int64
	checksumSum      uint64
	root             root
}

const stateRole = "state"

func (s treeState) encode(key *seal.Key) []byte {
	var w wire.Writer
	s.applied.appendLinked(&w, key)
	if w.Size(s.blockBytes); key == nil {
		w.Fixed64(s.checksumSum)
	} else {
		s.root.appendTo(&w)
		w.Uint(uint64(s.root.height))
		w.Uint(s.root.numbered)
	}
	if s.reached != s.applied {
		s.reached.appendLinked(&w, key)
	}
	if key == nil {
		return withChecksum(stateKey, w)
	}
	value, _ := key.Seal(nil, w, []byte(stateRole))
	return value
}

func decodeTreeState(key *seal.Key, value []byte) (treeState, error) {
	body, ok := seal.OpenBlock([]byte(stateKey), value)
	if key != nil {
		body, _, ok = key.Open(value, []byte(stateRole))
	}
	if !ok {
		return treeState{}, errBadBlock
	}
	fields := wire.NewReader(body)
	state := treeState{applied: readLinked(&fields, key), blockBytes: fields.Size()}
	if key == nil {
		state.checksumSum = fields.Fixed64()
	} else {
		state.root = root{readPointer(&fields), int(fields.UpTo(maxHeight)), fields.Uint()}
	}
	if state.reached = state.applied; fields.More() {
		state.reached = readLinked(&fields, key)
	}
	return state, fields.Finish()
}
