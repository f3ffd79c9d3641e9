package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/memory"
	"bczfs/store/internal/seal"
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
	// fileBytes is the size of the pages in use or on the free list.
	fileBytes int64
	mapping   memory.Mapping
	mayPack   func() bool
	// metaPages maps the file's first two pages, and lastTx is the newest transaction known to be in them.
	metaPages []byte
	lastTx    atomic.Int64
	// widest is the largest block that has been verified or written.
	widest atomic.Int64
	// key is nil unless the store is encrypted, and the rest is only for that.
	key      *seal.Key
	roots    atomic.Pointer[roots]
	branches branchCache
}

func (t *tree) noteBlock(bytes int) {
	for old := t.widest.Load(); int64(bytes) > old && !t.widest.CompareAndSwap(old, int64(bytes)); {
		old = t.widest.Load()
	}
}

func (t *tree) configure(options Options) {
	t.mapping.Limit, t.mayPack = options.MappedBytes, options.MayPack
}

// guard turns what bbolt does on a bad page, a panic or a fault, into an error.
func guard(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return withCause(call())
}

func openBolt(dir disk.Dir, key *seal.Key, name string, readOnly bool) (*tree, error) {
	t := &tree{dir: dir, key: key, name: name}
	var file *os.File
	info, _ := dir.Stat(name) // Opening reports any trouble.
	err := guard(func() (err error) {
		t.bolt, err = bolt.Open(dir.Path(name), 0o600, &bolt.Options{
			ReadOnly:        readOnly,
			Timeout:         time.Second,
			PageSize:        pageSize,
			FreelistType:    bolt.FreelistMapType,
			PreLoadFreelist: true,
			// Remapping stalls readers, and address space is free.
			InitialMmapSize: int(min(max(4*info.Size, 1<<30), math.MaxInt)),
			OpenFile: func(_ string, flags int, _ os.FileMode) (_ *os.File, err error) {
				file, err = dir.OpenRaw(name, flags&^os.O_CREATE)
				return file, err
			},
		})
		return err
	})
	if err != nil {
		// It is still open only if bbolt panicked, and the mapping that bbolt has left would keep the lock.
		_, _ = unix.Flock(int(file.Fd()), unix.LOCK_UN), file.Close()
		return nil, err
	}
	t.bolt.AllocSize = 64 << 10
	if t.metaPages, err = unix.Mmap(int(file.Fd()), 0, 2*pageSize, unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return nil, errors.Join(fmt.Errorf("map %s: %w", name, err), t.bolt.Close())
	}
	return t, nil
}

func (t *tree) close() error {
	err := t.bolt.Close()
	if t.metaPages != nil {
		err = errors.Join(err, unix.Munmap(t.metaPages))
		t.metaPages = nil
	}
	return err
}

// createTree makes an empty tree under a temporary name.
func createTree(dir disk.Dir, key *seal.Key) (*tree, error) {
	if err := disk.CreateInPlace(dir, newTreeName); err != nil {
		return nil, err
	}
	t, err := openBolt(dir, key, newTreeName, false)
	if err != nil {
		_ = dir.Remove(newTreeName) // A leftover is overwritten by the next attempt.
		return nil, err
	}
	err = t.write(func(w *treeWriter) error { return w.put("", lastKey, nil) })
	if err != nil {
		return nil, t.abandon(err)
	}
	return t, nil
}

func (t *tree) abandon(cause error) error {
	_ = t.close()
	_ = t.dir.Remove(newTreeName) // A leftover is overwritten by the next attempt.
	return cause
}

func openTree(dir disk.Dir, key *seal.Key, readOnly bool) (*tree, error) {
	t, err := openBolt(dir, key, treeName, readOnly)
	if err != nil {
		return nil, err
	}
	if t.state, err = t.savedState(); err != nil {
		_ = t.close()
		return nil, err
	}
	t.expect(int(t.lastTx.Load()), t.state.root)
	return t, nil
}

func (t *tree) savedState() (state treeState, err error) {
	err = t.read(func(r *treeReader) error {
		if err := r.checkPages(topPages); err != nil {
			return err
		}
		t.lastTx.CompareAndSwap(0, int64(r.tx.ID()))
		t.fileBytes = r.tx.Size()
		_, value, err := r.seek([]byte(stateKey), new([]byte))
		if err == nil {
			state, err = decodeTreeState(t.key, value)
		}
		return err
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
	// reuse says that a block's records need last only until the next find, which then overwrites buffer.
	reuse  bool
	buffer []byte
	// These are for an encrypted index.
	root      root
	branches  *branchCache
	keyBuffer [32]byte
}

func (t *tree) beginRead() (*treeReader, error) {
	r := &treeReader{tree: t, branches: &t.branches}
	return r, guard(func() (err error) {
		for {
			newest, before := t.lastTx.Load(), t.roots.Load()
			if err := t.checkMetaPages(); err != nil {
				return err
			}
			if r.tx, err = t.bolt.Begin(false); err != nil {
				return err
			}
			now := t.roots.Load()
			if int64(r.tx.ID()) >= newest && (now == nil || r.takeRoot(now)) {
				return nil
			}
			// Unless a writer has got ahead meanwhile, the file is not as it was left.
			if r.close(); now == before {
				return errFellBack
			}
		}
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

func (r *treeReader) touch() { r.tree.mapping.Touch(r.tree.bolt.Info().Data, r.tx.Size()) }

// find returns a checked copy of the block that covers key.
func (r *treeReader) find(key string) (found block, err error) {
	if r.touch(); r.tree.key != nil {
		found, err = r.findSealed(key)
	} else if upTo, value, seekErr := r.seek([]byte(key), r.blockBuffer()); seekErr != nil {
		err = seekErr
	} else {
		found, err = decodeBlock(upTo, value)
	}
	if err == nil && !found.covers(key) {
		err = errMissingBlock
	}
	return found, err
}

func (r *treeReader) blockBuffer() *[]byte {
	if !r.reuse {
		r.buffer = nil
	}
	return &r.buffer
}

// seek copies bbolt's first entry from a key on into a buffer.
func (r *treeReader) seek(from []byte, buffer *[]byte) (key, value []byte, err error) {
	err = guard(func() error {
		if r.cursor == nil {
			r.cursor = r.tx.Bucket([]byte(bucketName)).Cursor()
		}
		mappedKey, mapped := r.cursor.Seek(from)
		if len(mappedKey)+len(mapped) > maxBlockBytes {
			return fmt.Errorf("%w: a block has an impossible length", ErrDamaged)
		}
		*buffer = append(append(slices.Grow((*buffer)[:0], len(mappedKey)+len(mapped)), mappedKey...), mapped...)
		key, value = (*buffer)[:len(mappedKey)], (*buffer)[len(mappedKey):]
		return nil
	})
	return key, value, err
}

// successor is the smallest key greater than key.
func successor(key string) string { return key + "\x00" }

// eachBlock visits all blocks in order and then checks them against the sums in state.
func (r *treeReader) eachBlock(state treeState, visit func(block) error) error {
	seen := treeState{applied: state.applied, reached: state.reached, root: state.root}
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
	if seen != state {
		return fmt.Errorf("%w: its blocks do not add up", ErrDamaged)
	}
	return nil
}

// verify reads the whole tree. No transaction may write meanwhile.
func (t *tree) verify() error {
	return t.read(func(r *treeReader) error { return r.verify(context.Background(), t.state, allPages) })
}

func (r *treeReader) verify(ctx context.Context, state treeState, scope pageScope) error {
	r.preload()
	if err := r.checkPages(scope); err != nil {
		return err
	}
	// What is cached says nothing of the disk.
	r.reuse, r.branches = true, new(branchCache)
	// Seeking both ends of every block tests every branch key.
	return r.eachBlock(state, func(b block) error {
		r.tree.noteBlock(b.size)
		_, err := r.find(b.upTo)
		return cmp.Or(err, ctx.Err())
	})
}

// uncache has the next reads come from the disk. The kernel keeps a page for as long as it is mapped.
func (r *treeReader) uncache() {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, r.tree.bolt.Info().Data, uintptr(r.tx.Size()), unix.MADV_DONTNEED) // It is only advice.
	_ = unix.Madvise(r.tree.metaPages, unix.MADV_DONTNEED)
	disk.Uncache(r.tree.dir, r.tree.name)
}

// preload reads the file in order, since bbolt's mapping would fault it in a page at a time.
func (r *treeReader) preload() {
	if file, err := r.tree.dir.Open(r.tree.name); err == nil {
		defer file.Close()
		preload(file, 0, r.tx.Size())
	}
}

// preload spares a cold disk the seeks of a check that reads out of order. That check meets any failure.
func preload(file io.ReaderAt, from, to int64) {
	if from < to {
		_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.NewSectionReader(file, from, to-from), make([]byte, min(to-from, 256<<10)))
	}
}

// measure brings fileBytes up to date.
func (t *tree) measure() error {
	return t.read(func(r *treeReader) error {
		t.fileBytes = r.tx.Size()
		return nil
	})
}
