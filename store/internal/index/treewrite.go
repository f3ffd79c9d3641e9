package index

import (
	"encoding/binary"
	"fmt"
	"math"
	"sort"

	bolt "go.etcd.io/bbolt"

	"bczfs/store/internal/dense"
	"bczfs/store/internal/seal"
)

// treeWriter changes blocks within one bbolt transaction.
type treeWriter struct {
	treeReader
	bucket *bolt.Bucket
	state  treeState
	runs   runWriter
	blocks blockKeeper
}

// blockKeeper keeps blocks in bbolt, by their upper ends.
type blockKeeper interface {
	find(key string) (block, error)
	// put returns the block's size and checksum.
	put(upTo string, body []byte) (block, error)
	remove(upTo string) error
	finish() error
}

// plainBlocks uses the ends as bbolt's keys.
type plainBlocks struct{ *treeWriter }

func (p plainBlocks) put(upTo string, body []byte) (block, error) {
	value := withChecksum(upTo, body)
	return block{size: len(upTo) + len(value), checksum: binary.LittleEndian.Uint32(value)}, p.bucket.Put([]byte(upTo), value)
}

func (p plainBlocks) remove(upTo string) error { return p.bucket.Delete([]byte(upTo)) }

func (plainBlocks) finish() error { return nil }

func (t *tree) write(edit func(*treeWriter) error) error {
	w := treeWriter{treeReader: treeReader{tree: t, branches: &t.branches}, state: t.state, runs: t.newRunWriter()}
	if w.blocks = (plainBlocks{&w}); t.key != nil {
		w.blocks = w.sealedBlocks()
	}
	var id int64
	err := t.dir.Transact(t.name, func() error {
		return guard(func() error {
			if err := t.checkMetaPages(); err != nil {
				return err
			}
			return t.bolt.Update(func(tx *bolt.Tx) (err error) {
				if w.tx, id = tx, int64(tx.ID()); id <= t.lastTx.Load() {
					return errFellBack
				}
				if w.bucket, err = tx.CreateBucketIfNotExists([]byte(bucketName)); err != nil {
					return err
				}
				w.bucket.FillPercent = 1
				if err := edit(&w); err != nil {
					return err
				}
				if err := w.blocks.finish(); err != nil {
					return err
				}
				t.expect(tx.ID(), w.state.root)
				return w.bucket.Put([]byte(stateKey), w.state.encode(t.key))
			})
		})
	})
	if err == nil {
		t.state = w.state
		t.lastTx.Store(id)
		_ = t.measure() // The next reader meets any failure.
	}
	return withCause(err)
}

// apply writes sorted changes in one transaction.
func (t *tree) apply(changes []Change, applied Position) error {
	_, err := t.applySome(changes, math.MaxInt64, applied, true)
	return err
}

// applySome writes the sorted changes that fall in up to limit blocks, and returns the others.
// All are from before end, and complete says that they are all that the tree lacks from there.
func (t *tree) applySome(changes []Change, limit int64, end Position, complete bool) (rest []Change, err error) {
	err = t.write(func(w *treeWriter) error {
		_, first, err := w.recordsAt(dense.SaltKey)
		w.runs.noteSalt(first)
		w.runs.noteSalt(changes)
		for rest = changes; len(rest) > 0 && limit > 0 && err == nil; limit-- {
			before := w.state.blockBytes
			rest, err = w.rewriteBlock(rest)
			// Large records take many pages, coming or going.
			limit -= max(before-w.state.blockBytes, w.state.blockBytes-before) / pageSize
		}
		if w.state.reached = end; complete && len(rest) == 0 {
			w.state.applied = end
		}
		return err
	})
	return rest, err
}

// maxJoins keeps a long run of emptied blocks from going in one step.
const maxJoins = 8

func (w *treeWriter) recordsAt(key string) (block, []Change, error) {
	b, err := w.blocks.find(key)
	if err != nil {
		return block{}, nil, err
	}
	records, err := decodeRun(b.records)
	if err != nil {
		return block{}, nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return b, records, nil
}

// rewriteBlock applies the changes that fall in the first one's block, and returns the others.
func (w *treeWriter) rewriteBlock(changes []Change) ([]Change, error) {
	b, old, err := w.recordsAt(changes[0].Key)
	after := b.after
	var records []Change
	for joined := 0; err == nil; joined++ {
		inside := sort.Search(len(changes), func(i int) bool { return changes[i].Key > b.upTo })
		records, changes = merge(records, old, changes[:inside]), changes[inside:]
		w.state.blockBytes -= int64(b.size)
		w.state.checksumSum -= uint64(b.checksum)

		run, count := w.runs.encode(records, w.within(blockLimits))
		if count < len(records) {
			return changes, w.putSplit(after, b.upTo, records, count)
		}
		if b.upTo == lastKey || joined == maxJoins || len(run) >= blockRecordBytes/4 {
			return changes, w.put(after, b.upTo, run)
		}
		// Too little is left for a block of its own: it joins the next.
		if err = w.blocks.remove(b.upTo); err == nil {
			b, old, err = w.recordsAt(successor(b.upTo))
		}
	}
	return nil, err
}

// putSplit cuts records into blocks, of which the first has room for so many. The last two are evened out, so that each has room to grow.
func (w *treeWriter) putSplit(after, upTo string, records []Change, fitting int) error {
	for {
		some := records
		if fitting < len(records) && len(records) < fitting*3/2 {
			some = records[:len(records)/2]
		}
		run, count := w.runs.encode(some, w.within(newBlockLimits))
		if count == len(records) {
			return w.put(after, upTo, run)
		}
		cut := between(records[count-1].Key, records[count].Key)
		if err := w.put(after, cut, run); err != nil {
			return err
		}
		after, records, fitting = cut, records[count:], count+len(records)-len(some)
	}
}

// within keeps a sealed block as small as any other.
func (w *treeWriter) within(limits runLimits) runLimits {
	if w.tree.key != nil {
		limits.stored -= seal.PieceOverhead - seal.BlockHeaderBytes
	}
	return limits
}

func (w *treeWriter) put(after, upTo string, run []byte) error {
	b, err := w.blocks.put(upTo, encodeBody(after, run))
	w.tree.noteBlock(b.size)
	w.state.blockBytes += int64(b.size)
	w.state.checksumSum += uint64(b.checksum)
	return err
}
