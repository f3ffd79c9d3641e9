package copying

import (
	"cmp"
	"errors"
	"hash/maphash"
	"runtime"
	"strings"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/room"
	"bczfs/store/internal/watch"
	"bczfs/store/internal/writeback"
)

const (
	// A batch is closed once it has so many bytes, or items and their parts. A larger file goes through the buffers for writes.
	importBatchBytes   = 1 << 20
	importBatchRecords = 256
	// maxUnplaced bounds the names that are remembered as perhaps not placed yet.
	maxUnplaced = 1 << 13
)

// importItem is an entry on its way to the index.
type importItem struct {
	*parcel.Entry
	// at has no name for the Leave of a directory.
	at watch.Subject
	// slices name their extents by their places in the batch.
	slices []record.Slice
	// large is a file with no name that has all the data, and partial one with a name that is no longer needed. Both are retained.
	large, partial uint64
	// replaces says that its name was taken when it came.
	replaces bool
	// isImplied is for the Leave of a directory that has had no entry.
	isImplied bool
	// hasContents is for a link whose name has what its target had in the source.
	hasContents bool
}

// importBatch is what one transaction places. Its small files share extents, as they will once the optimiser has packed them.
type importBatch struct {
	items  []*importItem
	policy record.PolicyID
	// Each run is an extent's data. The one at pack, unless that is -1, takes more of the files of packOwner.
	runs      []writeback.Run
	pack      int
	packOwner uint32
	// bytes is the memory that it holds, and records counts its items, slices and attributes.
	bytes, records int

	// slot is where it has taken one.
	slot chan struct{}
	// encoded is closed once the rest is set.
	encoded chan struct{}
	extents []record.Extent
	err     error
}

func (im *importer) startPlacing() (stop func()) {
	im.makeBatches.Do(func() {
		im.batches = make(chan struct{}, max(min(runtime.NumCPU()+2, int(im.BufferBytes/importBatchBytes)), 1)-1)
	})
	im.ownSlot, im.queue = make(chan struct{}, 1), make(chan *importBatch, cap(im.batches)+1)
	go func() {
		for batch := range im.queue {
			if err := im.place(batch); err != nil {
				im.fail(err)
			}
			<-batch.slot
			im.placing.Done()
		}
	}()
	return func() {
		im.drain()
		close(im.queue)
	}
}

func (im *importer) openBatch() *importBatch {
	if im.batch == nil {
		im.batch = &importBatch{pack: -1, encoded: make(chan struct{})}
	}
	return im.batch
}

func (im *importer) add(item *importItem) error {
	b := im.openBatch()
	b.items, b.records, b.bytes = append(b.items, item), b.records+1+len(item.slices)+len(item.Xattrs), b.bytes+len(item.Path)+len(item.Target)
	if item.Kind == parcel.Link {
		b.records += strings.Count(item.Target, "/") + 1
		im.unplaced[linkedTo(item.Target)] = true
	}
	im.replacing = im.replacing || item.replaces
	setsPolicy := false
	for _, xattr := range item.Xattrs {
		b.bytes, setsPolicy = b.bytes+len(xattr.Value), setsPolicy || xattr.Name == policies.Xattr && item.Kind == parcel.Inode
	}
	if im.unplaced[item.at] = true; len(im.unplaced) >= maxUnplaced {
		im.drain()
	} else if b.bytes >= importBatchBytes || b.records >= importBatchRecords || setsPolicy || item.large != 0 {
		im.closeBatch()
	}
	return nil
}

func (im *importer) closeBatch() {
	b := im.batch
	if b == nil {
		return
	}
	im.batch = nil
	select {
	case im.ownSlot <- struct{}{}:
		b.slot = im.ownSlot
	case im.batches <- struct{}{}:
		b.slot = im.batches
	}
	im.placing.Add(1)
	go func() {
		defer close(b.encoded)
		b.err = im.encode(b)
	}()
	im.queue <- b
}

// drain returns once all entries so far have been placed, or given up.
func (im *importer) drain() {
	im.closeBatch()
	im.placing.Wait()
	clear(im.unplaced)
	im.replacing = false
}

// awaitName lets an archive's earlier entry of the same name go first.
func (im *importer) awaitName(at watch.Subject) {
	if im.unplaced[at] {
		im.drain()
	}
}

// linkedTo stands in unplaced for a path that a link names. That must get the file which the path has now, and not a later entry's.
func linkedTo(path string) watch.Subject {
	return watch.Subject{Ino: maphash.String(nameSeed, path)}
}

// takeSmall reads a file's data straight into the batch.
func (im *importer) takeSmall(item *importItem) error {
	policy := im.here().policy
	if im.batch != nil && len(im.batch.runs) > 0 && im.batch.policy != policy {
		im.closeBatch()
	}
	b, rules := im.openBatch(), im.Catalog.Policy(policy)
	b.policy = policy
	cell := extents.CellBytes(rules)
	for {
		offset, length, err := im.in.NextRun()
		switch {
		case errors.Is(err, parcel.ErrAbandoned):
			return nil
		case err != nil:
			return err
		case length == 0:
			return im.add(item)
		}
		for end := offset + int64(length); offset < end; {
			part := int(min(end-offset, cell-offset%cell))
			at := b.runFor(part, min(rules.PackSize(), int(cell)), item.UID)
			run := &b.runs[at]
			into := run.Data[len(run.Data):][:part]
			if err := im.in.Fill(into); err != nil {
				return err
			}
			if !writeback.IsZero(into) {
				item.slices = append(item.slices, record.Slice{Start: offset, Length: int64(part), Extent: record.ExtentID(at), Offset: int64(len(run.Data))})
				run.Data = run.Data[:len(run.Data)+part]
			}
			offset += int64(part)
		}
	}
}

// runFor returns the place of a run that has room for some more bytes. Sizes must not tell of another owner's data, so a pack has one's.
func (b *importBatch) runFor(bytes, packBytes int, owner uint32) int {
	packs := bytes < packBytes/2
	if packs && b.pack >= 0 && b.packOwner == owner && len(b.runs[b.pack].Data)+bytes <= packBytes {
		return b.pack
	}
	if packs {
		b.pack, b.packOwner, bytes = len(b.runs), owner, packBytes
	}
	b.runs, b.bytes = append(b.runs, writeback.Run{Data: pool.Get(bytes)[:0]}), b.bytes+bytes
	return len(b.runs) - 1
}

func (im *importer) encode(b *importBatch) (err error) {
	var data int64
	for _, run := range b.runs {
		defer pool.Put(run.Data)
		data += int64(len(run.Data))
	}
	im.NoteUse()
	if err := im.Room.Admit(im.ctx, room.Request{Kind: room.Addition, Data: data, Records: int64(b.records*room.NodeBytes/2+b.bytes) - data}); err != nil {
		return err
	}
	for _, item := range b.items {
		if item.large != 0 {
			err = cmp.Or(err, im.Buffers.Flush(item.large))
		}
	}
	if err == nil {
		b.extents, err = im.Encoder.StoreRuns(b.runs, b.policy, false)
	}
	return err
}
