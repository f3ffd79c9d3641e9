package copying

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"bczfs/internal/parcel"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/writeback"
)

// owns reports whether an inode's name is an earlier entry's, which a later one replaces. A match vouches for none of its other names.
func (im *importer) owns(node *catalog.Node) bool {
	return im.made.has(node.Ino) || im.matched.has(node.Ino) && node.Names() == 1
}

// find is step, whose refusals cost only the entry.
func (im *importer) find(tx *catalog.Tx, dir *catalog.Node, name string) (*catalog.Node, error) {
	switch node, err := im.step(tx, dir, name); {
	case tx.Err() != nil:
		return nil, tx.Err()
	case err != nil:
		return nil, skip{err}
	case node != nil && record.IsPast(node.Ino):
		return nil, skip{catalog.ErrPast}
	case node != nil && node.Ino == im.Source:
		return nil, skip{errIsSource}
	default:
		return node, nil
	}
}

// checkPlace says why a directory may not get a name, which old has now unless that is nil.
func (im *importer) checkPlace(tx *catalog.Tx, dir, old *catalog.Node) error {
	switch err := im.checkChange(tx, dir); {
	case old != nil && !im.Replace && !im.owns(old):
		return skip{errDiffers}
	case err != nil:
		return skip{err}
	case old != nil && old.IsDir() && old.Size > 0:
		return skip{errors.New("a directory that has files is in its place")}
	case old != nil && !im.who.MayRemove(&dir.Inode, &old.Inode):
		return skip{refusal.ErrNotPermitted}
	}
	return nil
}

// takeName takes anything but a directory. It looks before it takes data in, and placing looks again.
func (im *importer) takeName(item *importItem) error {
	if item.Kind == parcel.Link {
		im.answer(item.Entry, 0)
		return im.add(item)
	}
	if !im.who.MayMake(item.Mode, item.Device) {
		return skip{errNoDevice}
	}
	im.awaitName(item.at)
	var old *catalog.Node
	var alike bool
	err := im.Catalog.View(func(tx *catalog.Tx) (err error) {
		old, alike, err = im.judge(tx, tx.Node(item.at.Ino), item)
		return err
	})
	switch {
	case err != nil:
		return err
	case alike && im.compares(item.Entry):
		return im.compare(old.Ino, item.Entry)
	case alike:
		im.matched.add(old.Ino)
		im.count(Copied{Present: 1})
		return im.passOver(item.Entry)
	case hasData(item.Entry) && item.Size > importBatchBytes:
		return im.takeLarge(item)
	}
	if im.answer(item.Entry, 0); hasData(item.Entry) {
		return im.takeSmall(item)
	}
	return im.add(item)
}

// judge returns what an inode would replace, or what looks like it already.
func (im *importer) judge(tx *catalog.Tx, dir *catalog.Node, item *importItem) (old *catalog.Node, alike bool, err error) {
	if old, err = im.find(tx, dir, item.at.Name); err != nil {
		return nil, false, err
	}
	if old == nil || im.Replace && im.DoubtsTimes || im.owns(old) || !im.isAlike(old, item.Entry) {
		return old, false, im.checkPlace(tx, dir, old)
	}
	if im.compares(item.Entry) && !im.who.Owns(&old.Inode) && !im.who.May(tx, old, acl.ToRead) {
		return nil, false, skip{errors.New("it exists, and you may not read it")}
	}
	return old, true, nil
}

func (im *importer) isAlike(node *catalog.Node, e *parcel.Entry) bool {
	switch kind := node.Type(); {
	case kind != e.Mode&syscall.S_IFMT:
		return false
	case kind == syscall.S_IFREG:
		return im.sizeOf(node) == e.Size && node.Mtime.Equal(e.Mtime)
	case kind == syscall.S_IFLNK:
		return node.Target == e.Target
	}
	return node.Device == e.Device
}

// sizeOf includes a file's buffered writes. It must be called inside a transaction.
func (im *importer) sizeOf(file *catalog.Node) int64 {
	end, _ := im.Buffers.Size(file.Ino)
	return max(file.Size, end)
}

func (im *importer) compares(e *parcel.Entry) bool { return im.DoubtsTimes && hasData(e) }

// compare takes an entry's data in, and counts the file as there already only if it has that.
func (im *importer) compare(ino uint64, e *parcel.Entry) error {
	buffer := pool.Get(parcel.MaxRunBytes)
	defer pool.Put(buffer)
	var differs error
	var end int64
	im.answer(e, 0)
	whole, err := im.eachRun(func(offset int64, data []byte) error {
		if differs == nil {
			differs = cmp.Or(im.expectZeros(ino, end, offset, buffer), im.expect(ino, offset, buffer[:len(data)], func(got []byte) bool { return bytes.Equal(got, data) }))
		}
		end = offset + int64(len(data))
		return nil
	})
	if err != nil || !whole {
		return err
	}
	if differs == nil {
		differs = im.expectZeros(ino, end, e.Size, buffer)
	}
	if differs != nil {
		im.hear(ImportNews{Path: e.Path, Reason: differs.Error()})
		return nil
	}
	im.matched.add(ino)
	im.count(Copied{Present: 1})
	return nil
}

func (im *importer) expect(ino uint64, offset int64, into []byte, isRight func([]byte) bool) error {
	n, err := im.Reads.Read(im.ctx, ino, offset, into)
	if err != nil {
		return fmt.Errorf("it exists and cannot be read; --replace replaces it: %w", err)
	} else if n < len(into) || !isRight(into) {
		return errDiffers
	}
	return nil
}

// expectZeros reads no holes.
func (im *importer) expectZeros(ino uint64, from, to int64, buffer []byte) error {
	for from < to {
		data, err := im.Writes.SeekData(ino, from)
		if errors.Is(err, refusal.ErrPastEnd) || err == nil && data >= to {
			return nil
		}
		from = max(from, data)
		into := buffer[:min(to-from, parcel.MaxRunBytes)]
		if err := cmp.Or(err, im.ctx.Err(), im.expect(ino, from, into, writeback.IsZero)); err != nil {
			return err
		}
		from += int64(len(into))
	}
	return nil
}
