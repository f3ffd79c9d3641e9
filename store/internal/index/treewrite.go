package index

import (
	"encoding/binary"
	"fmt"
	"math"
	"sort"

	bolt "go.etcd.io/bbolt"
)

// treeWriter changes blocks within one bbolt transaction.
type treeWriter struct {
	treeReader
	bucket *bolt.Bucket
	state  treeState
}

func (t *tree) write(edit func(*treeWriter) error) error {
	w := treeWriter{treeReader: treeReader{tree: t}, state: t.state}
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
				return w.bucket.Put([]byte(stateKey), w.state.encode())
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
func (t *tree) apply(changes []change, applied position) error {
	_, err := t.applySome(changes, math.MaxInt64, applied, true)
	return err
}

// applySome writes the sorted changes that fall in up to limit blocks, and returns the others.
// All are from before end, and complete says that they are all that the tree lacks from there.
func (t *tree) applySome(changes []change, limit int64, end position, complete bool) (rest []change, err error) {
	err = t.write(func(w *treeWriter) (err error) {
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

// rewriteBlock applies the changes that fall in the first one's block, and returns the others.
func (w *treeWriter) rewriteBlock(changes []change) ([]change, error) {
	b, err := w.find(changes[0].key)
	after := b.after
	var records []change
	for joined := 0; err == nil; joined++ {
		var old []change
		if old, err = decodeChanges(b.records); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		inside := sort.Search(len(changes), func(i int) bool { return changes[i].key > b.upTo })
		records, changes = merge(records, old, changes[:inside]), changes[inside:]
		w.state.blockBytes -= int64(b.size)
		w.state.checksumSum -= uint64(b.checksum)

		if b.upTo == lastKey || joined == maxJoins || recordBytes(records) >= blockRecordBytes/4 {
			return changes, w.putSplit(after, b.upTo, records)
		}
		// Too little is left for a block of its own: it joins the next.
		if err = w.bucket.Delete([]byte(b.upTo)); err == nil {
			b, err = w.find(successor(b.upTo))
		}
	}
	return nil, err
}

// putSplit cuts records into blocks of even size, so that each has room to grow.
func (w *treeWriter) putSplit(after, upTo string, records []change) error {
	total := recordBytes(records)
	target := total/(total/blockRecordBytes+1) + 1
	for {
		n := firstBlockLength(records, target)
		if n == len(records) {
			return w.put(after, upTo, records)
		}
		cut := records[n-1].key
		if err := w.put(after, cut, records[:n]); err != nil {
			return err
		}
		after, records = cut, records[n:]
	}
}

func (w *treeWriter) put(after, upTo string, records []change) error {
	value := encodeBlock(after, upTo, records)
	w.state.blockBytes += int64(len(upTo) + len(value))
	w.state.checksumSum += uint64(binary.LittleEndian.Uint32(value))
	return w.bucket.Put([]byte(upTo), value)
}
