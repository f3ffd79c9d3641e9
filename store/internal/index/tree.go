package index

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"runtime/debug"
	"sort"
	"time"

	bolt "go.etcd.io/bbolt"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/wire"
)

const (
	treeName    = "index.db"
	newTreeName = "index.db.new"
	bucketName  = "blocks"
	stateKey    = lastKey + "state"
	pageSize    = 4096
	// No block is larger: the largest record is an extended attribute or a list of links.
	maxBlockBytes = 4 << 20
)

// tree is the bbolt file: the index as of some position in the journal.
type tree struct {
	dir   disk.Dir
	name  string
	bolt  *bolt.DB
	state treeState
}

// treeState is saved with each transaction. The sums let a full scan notice
// a block that is missing, or that is valid but from an older transaction.
type treeState struct {
	applied     position
	blockBytes  int64
	checksumSum uint64
}

func (s treeState) encode() []byte {
	w := make(wire.Writer, checksumSize)
	s.applied.appendTo(&w)
	w.Size(s.blockBytes)
	w.Fixed64(s.checksumSum)
	return seal(stateKey, w)
}

func decodeTreeState(value []byte) (treeState, error) {
	fields, err := unseal([]byte(stateKey), value)
	if err != nil {
		return treeState{}, err
	}
	state := treeState{applied: readPosition(&fields), blockBytes: fields.Size(), checksumSum: fields.Fixed64()}
	return state, fields.Finish()
}

// guard turns what bbolt does on a bad page, a panic or a fault, into an error.
func guard(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return call()
}

func openBolt(dir disk.Dir, name string, readOnly bool) (*tree, error) {
	t := &tree{dir: dir, name: name}
	var file *os.File
	err := guard(func() (err error) {
		t.bolt, err = bolt.Open(dir.Path(name), 0o600, &bolt.Options{
			ReadOnly:        readOnly,
			Timeout:         time.Second,
			PageSize:        pageSize,
			FreelistType:    bolt.FreelistMapType,
			PreLoadFreelist: true,
			NoStatistics:    true,
			// Remapping stalls readers, and address space is free.
			InitialMmapSize: 1 << 30,
			OpenFile: func(path string, flags int, mode os.FileMode) (_ *os.File, err error) {
				file, err = os.OpenFile(path, flags&^os.O_CREATE, mode)
				return file, err
			},
		})
		return err
	})
	if err != nil {
		_ = file.Close() // Still open only if bbolt panicked.
		return nil, err
	}
	t.bolt.AllocSize = 64 << 10
	return t, nil
}

// createTree makes an empty tree under a temporary name.
func createTree(dir disk.Dir) (*tree, error) {
	if err := disk.WriteFile(dir, newTreeName, nil); err != nil {
		return nil, err
	}
	t, err := openBolt(dir, newTreeName, false)
	if err != nil {
		return nil, err
	}
	err = t.write(position{}, func(w *treeWriter) error { return w.put("", lastKey, nil) })
	if err != nil {
		return nil, t.abandon(err)
	}
	return t, nil
}

func (t *tree) abandon(cause error) error {
	_ = t.bolt.Close()
	_ = t.dir.Remove(newTreeName) // A leftover is overwritten by the next attempt.
	return cause
}

func openTree(dir disk.Dir, readOnly bool) (*tree, error) {
	t, err := openBolt(dir, treeName, readOnly)
	if err != nil {
		return nil, err
	}
	if t.state, err = t.savedState(); err != nil {
		_ = t.bolt.Close()
		return nil, err
	}
	return t, nil
}

func (t *tree) savedState() (state treeState, err error) {
	err = t.read(func(r *treeReader) error {
		if err := r.checkPages(topPages); err != nil {
			return err
		}
		return guard(func() (err error) {
			state, err = decodeTreeState(r.tx.Bucket([]byte(bucketName)).Get([]byte(stateKey)))
			return err
		})
	})
	return state, err
}

// unchanged reports whether a failed transaction really left no trace.
func (t *tree) unchanged() bool {
	saved, err := t.savedState()
	return err == nil && saved == t.state
}

// treeReader finds blocks within one bbolt transaction.
type treeReader struct {
	tree   *tree
	tx     *bolt.Tx
	cursor *bolt.Cursor
}

func (t *tree) beginRead() (*treeReader, error) {
	r := &treeReader{tree: t}
	return r, guard(func() (err error) {
		r.tx, err = t.bolt.Begin(false)
		return err
	})
}

func (r *treeReader) close() { _ = r.tx.Rollback() }

func (t *tree) read(use func(*treeReader) error) error {
	r, err := t.beginRead()
	if err != nil {
		return err
	}
	defer r.close()
	return use(r)
}

// find returns a checked copy of the block that covers key.
func (r *treeReader) find(key string) (found block, err error) {
	err = guard(func() error {
		if r.cursor == nil {
			r.cursor = r.tx.Bucket([]byte(bucketName)).Cursor()
		}
		upTo, value := r.cursor.Seek([]byte(key))
		if len(upTo)+len(value) > maxBlockBytes {
			return fmt.Errorf("%w: a block has an impossible length", ErrDamaged)
		}
		found, err = decodeBlock(upTo, bytes.Clone(value))
		return err
	})
	if err == nil && !found.covers(key) {
		err = fmt.Errorf("%w: a block is missing", ErrDamaged)
	}
	return found, err
}

// successor is the smallest key greater than key.
func successor(key string) string { return key + "\x00" }

// eachBlock visits all blocks in order and then checks them against the saved sums.
func (r *treeReader) eachBlock(visit func(block) error) error {
	seen := treeState{applied: r.tree.state.applied}
	for after := ""; after != lastKey; {
		b, err := r.find(successor(after))
		if err != nil {
			return err
		}
		if err := visit(b); err != nil {
			return err
		}
		seen.blockBytes += int64(b.size)
		seen.checksumSum += uint64(b.checksum)
		after = b.upTo
	}
	if seen != r.tree.state {
		return fmt.Errorf("%w: its blocks do not add up", ErrDamaged)
	}
	return nil
}

// verify reads the whole tree. No transaction may write meanwhile.
func (t *tree) verify() error {
	return t.read(func(r *treeReader) error {
		if err := r.checkPages(allPages); err != nil {
			return err
		}
		// Seeking both ends of every block tests every branch key.
		return r.eachBlock(func(b block) error {
			_, err := r.find(b.upTo)
			return err
		})
	})
}

// fileBytes is the size of the pages in use or on the free list.
func (t *tree) fileBytes() (size int64, err error) {
	err = t.read(func(r *treeReader) error {
		size = r.tx.Size()
		return nil
	})
	return size, err
}

type treeWriter struct {
	treeReader
	bucket *bolt.Bucket
	state  treeState
}

func (t *tree) write(applied position, edit func(*treeWriter) error) error {
	w := treeWriter{state: t.state}
	w.state.applied = applied
	err := t.dir.Transact(t.name, func() error {
		return guard(func() error {
			return t.bolt.Update(func(tx *bolt.Tx) (err error) {
				w.tx = tx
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
	}
	return err
}

// apply writes sorted changes in one transaction.
func (t *tree) apply(changes []change, applied position) error {
	return t.write(applied, func(w *treeWriter) (err error) {
		for len(changes) > 0 && err == nil {
			changes, err = w.rewriteBlock(changes)
		}
		return err
	})
}

// rewriteBlock applies the changes that fall in the first one's block, and returns the others.
func (w *treeWriter) rewriteBlock(changes []change) ([]change, error) {
	b, err := w.find(changes[0].key)
	after := b.after
	var records []change
	for err == nil {
		var old []change
		if old, err = decodeChanges(b.records); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		inside := sort.Search(len(changes), func(i int) bool { return changes[i].key > b.upTo })
		records, changes = merge(records, old, changes[:inside]), changes[inside:]
		w.state.blockBytes -= int64(b.size)
		w.state.checksumSum -= uint64(b.checksum)

		if b.upTo == lastKey || recordBytes(records) >= blockRecordBytes/4 {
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
