package store

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"syscall"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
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
	at Subject
	// slices name their extents by their places in the batch.
	slices []record.Slice
	// large is a file with no name that has all the data, and partial one with a name that is no longer needed. Both are retained.
	large, partial uint64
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

	// encoded is closed once the rest is set.
	encoded chan struct{}
	extents []record.Extent
	err     error
}

func (im *importer) startPlacing() (stop func()) {
	im.copies.makeBatches.Do(func() {
		im.copies.batches = make(chan struct{}, max(min(runtime.NumCPU()+2, int(im.memory.Buffers/importBatchBytes)), 1))
	})
	im.queue = make(chan *importBatch, cap(im.copies.batches))
	go func() {
		for batch := range im.queue {
			if err := im.place(batch); err != nil {
				im.fail(err)
			}
			<-im.copies.batches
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
	}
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
	im.copies.batches <- struct{}{}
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
}

// awaitName lets an archive's earlier entry of the same name go first.
func (im *importer) awaitName(at Subject) {
	if im.unplaced[at] {
		im.drain()
	}
}

// takeSmall reads a file's data straight into the batch.
func (im *importer) takeSmall(item *importItem) error {
	policy := im.here().policy
	if im.batch != nil && len(im.batch.runs) > 0 && im.batch.policy != policy {
		im.closeBatch()
	}
	b, rules := im.openBatch(), im.catalog.Policy(policy)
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
	im.noteUse()
	if err := im.room.Admit(im.ctx, room.Request{Kind: room.Addition, Data: data, Records: int64(b.records*room.NodeBytes/2+b.bytes) - data}); err != nil {
		return err
	}
	for _, item := range b.items {
		if item.large != 0 {
			err = cmp.Or(err, im.buffers.Flush(item.large))
		}
	}
	if err == nil {
		b.extents, err = im.encoder.StoreRuns(b.runs, b.policy, false)
	}
	return err
}

// placement is what a batch's transaction has to tell of once it is accepted.
type placement struct {
	*importBatch
	Copied
	nextIno uint64
	ids     []record.ExtentID
	news    []ImportNews
	changed []uint64
}

func (im *importer) place(b *importBatch) error {
	<-b.encoded
	defer im.encoder.Unpin(b.extents)
	var subjects []Subject
	for _, item := range b.items {
		if subjects = append(subjects, item.at); item.large != 0 {
			defer im.Release(item.large, 1)
		}
		if item.partial != 0 {
			defer im.Release(item.partial, 1)
			subjects = append(subjects, partialAt(item.at))
		}
	}
	if len(b.items) == 0 || im.ctx.Err() != nil {
		return nil
	}
	first, err := im.takeInos(len(b.items))
	var p placement
	if err = cmp.Or(b.err, err); err == nil {
		err = im.change(subjects, &p.changed, func(tx *catalog.Tx) error {
			p = placement{importBatch: b, nextIno: first, ids: make([]record.ExtentID, len(b.extents))}
			for _, item := range b.items {
				err := im.placeItem(tx, &p, item)
				if reason, skipped := errors.AsType[skip](err); skipped {
					p.news = append(p.news, ImportNews{Path: item.Path, Reason: reason.Error()})
				} else if err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err != nil {
		return fmt.Errorf("%q and the files after it: %w", b.items[0].Path, err)
	}
	im.count(p.Copied)
	for _, news := range p.news {
		im.hear(news)
	}
	return nil
}

func (im *importer) placeItem(tx *catalog.Tx, p *placement, item *importItem) error {
	dir := tx.Edit(item.at.Ino)
	switch item.Kind {
	case parcel.Leave:
		return im.finishDir(tx, p, dir, item.Entry)
	case parcel.Link:
		return im.placeLink(tx, p, dir, item)
	}
	if item.partial != 0 {
		im.removePartial(tx, dir, partialAt(item.at).Name, item.partial)
		p.changed = append(p.changed, item.partial)
	}
	old, alike, err := im.judge(tx, dir, item)
	switch {
	case err != nil:
		return err
	case alike && im.compares(item.Entry):
		return skip{errors.New("another program has made it meanwhile; run the command again")}
	case alike:
		im.matched.add(old.Ino)
		p.Present++
		return nil
	}
	var node *catalog.Node
	if item.large != 0 {
		if node = tx.Edit(item.large); node == nil {
			return cmp.Or(tx.Err(), refusal.ErrNotFound)
		}
		node.Policy = 0
	} else {
		node = im.makeNode(tx, p.nextIno, dir, item.Mode&syscall.S_IFMT)
		p.nextIno++
	}
	switch node.Type() {
	case syscall.S_IFREG:
		for _, slice := range item.slices {
			at := slice.Extent
			if p.ids[at] == 0 {
				p.ids[at] = tx.NewExtent(p.extents[at])
			}
			slice.Extent = p.ids[at]
			tx.Write(node, slice)
		}
		node.Size = item.Size
		p.Bytes += item.Size
	case syscall.S_IFLNK:
		node.Target = item.Target
	default:
		node.Device = item.Device
	}
	if !im.dress(tx, node, item.Entry) {
		p.Stripped++
	}
	im.made.add(node.Ino)
	return p.name(tx, dir, item.at.Name, old, node)
}

func (p *placement) name(tx *catalog.Tx, dir *catalog.Node, name string, old, node *catalog.Node) error {
	if p.Files++; old != nil {
		p.changed = append(p.changed, old.Ino)
	}
	return replaceName(tx, dir, name, old, node)
}

func (im *importer) placeLink(tx *catalog.Tx, p *placement, dir *catalog.Node, item *importItem) error {
	target, err := im.follow(tx, im.top, namesIn(item.Target))
	switch {
	case tx.Err() != nil:
		return tx.Err()
	case err != nil || target.IsDir() || !im.made.has(target.Ino) && !im.matched.has(target.Ino):
		return skip{errNoTarget}
	}
	old, err := im.find(tx, dir, item.at.Name)
	switch {
	case err != nil:
		return err
	case old != nil && old.Ino == target.Ino:
		p.Present++
		return nil
	case !im.who.MayLink(tx, target):
		return skip{refusal.ErrNotPermitted}
	case target.Names() >= maxLinks:
		return skip{refusal.ErrTooManyLinks}
	}
	if err := im.checkPlace(tx, dir, old); err != nil {
		return err
	}
	p.changed = append(p.changed, target.Ino)
	return p.name(tx, dir, item.at.Name, old, tx.Edit(target.Ino))
}

// finishDir leaves a directory that had files of its own as it is, unless that may be replaced.
func (im *importer) finishDir(tx *catalog.Tx, p *placement, dir *catalog.Node, e *parcel.Entry) error {
	if _, err := catalog.LiveDir(dir); err != nil {
		return skip{err}
	}
	if im.who.Owns(&dir.Inode) && (im.Replace || im.owns(dir) || tx.Xattrs().Value(dir, unfinishedXattr) != nil) {
		if !im.dress(tx, dir, e) {
			p.Stripped++
		}
	} else if dir.Mode&permissionBits != e.Mode&permissionBits {
		p.news = append(p.news, ImportNews{Path: e.Path, Minor: true, Reason: fmt.Sprintf("it was there already, and keeps its mode %o", dir.Mode&permissionBits)})
	}
	return nil
}
