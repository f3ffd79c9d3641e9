package copying

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"syscall"
	"time"

	"bczfs/internal/parcel"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/watch"
	"bczfs/store/internal/writeback"
)

var nameSeed = maphash.MakeSeed()

func hashOf(dir uint64, name string) uint64 {
	return maphash.Comparable(nameSeed, watch.Subject{Ino: dir, Name: name})
}

// owns reports whether a name of an inode is an earlier entry's, which a later one replaces.
func (im *importer) owns(dir *catalog.Node, name string, node *catalog.Node) bool {
	return im.own.has(node.Ino) || im.shared.has(node.Ino) && im.ownNames.has(hashOf(dir.Ino, name))
}

// match notes that a name of an inode is as an entry has it. That vouches for none of its other names.
func (im *importer) match(at watch.Subject, node *catalog.Node) {
	if node.Names() == 1 || im.own.has(node.Ino) {
		im.own.add(node.Ino)
		return
	}
	// Only an archive has a name twice.
	if im.shared.add(node.Ino); im.DoubtsTimes {
		im.ownNames.add(hashOf(at.Ino, at.Name))
	}
}

// giveName leaves a directory's time alone for a later entry of the same name, since an earlier import may have finished that directory.
func (im *importer) giveName(tx *catalog.Tx, dir *catalog.Node, name string, old, node *catalog.Node) error {
	if old != nil && im.owns(dir, name, old) {
		defer func(was time.Time) { dir.Mtime = was }(dir.Mtime)
	}
	return replaceName(tx, dir, name, old, node)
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
func (im *importer) checkPlace(tx *catalog.Tx, dir *catalog.Node, name string, old *catalog.Node) error {
	switch err := im.checkChange(tx, dir); {
	case old != nil && !im.Replace && !im.owns(dir, name, old):
		return skip{errDiffers}
	case err != nil:
		return skip{err}
	case old != nil && old.IsDir() && old.Size > 0:
		return skip{errHasFiles}
	case old != nil && !im.who.MayRemove(&dir.Inode, &old.Inode):
		return skip{refusal.ErrNotPermitted}
	}
	return nil
}

// takeName takes anything but a directory. It looks before it takes data in, and placing looks again.
func (im *importer) takeName(item *importItem) error {
	if item.Kind == parcel.Link {
		im.answer(item.Entry, 0)
		if err := im.compareLink(item); err != nil {
			return err
		}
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
	switch item.replaces = old != nil; {
	case err != nil:
		return err
	case alike && im.compares(item.Entry):
		return im.compare(old, item)
	case alike:
		im.match(item.at, old)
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
	if old == nil || im.Replace && (im.DoubtsTimes || im.damaged[old.Ino]) || im.owns(dir, item.at.Name, old) || !im.isAlike(old, item.Entry) {
		return old, false, im.checkPlace(tx, dir, item.at.Name, old)
	}
	if im.damaged[old.Ino] {
		return nil, false, skip{errDamaged}
	}
	if im.compares(item.Entry) && !im.mayCompare(tx, old) {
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
func (im *importer) compare(old *catalog.Node, item *importItem) error {
	ino, e := old.Ino, item.Entry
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
		im.Hear(newsOf(e, differs))
		return nil
	}
	im.match(item.at, old)
	im.count(Copied{Present: 1})
	return nil
}

// compareLink finds out whether an earlier import has made a link, and has then given its target's name to a later entry.
func (im *importer) compareLink(item *importItem) error {
	if item.Version == 0 || im.Replace {
		return nil
	}
	if im.awaitName(item.at); im.replacing {
		im.drain()
	}
	old, err := catalog.Read(im.Catalog, func(tx *catalog.Tx) *catalog.Node {
		// Placing says why either is out of reach.
		old, _ := im.find(tx, tx.Node(item.at.Ino), item.at.Name)
		target, _ := im.follow(tx, im.top, namesIn(item.Target))
		if old == nil || old.IsDir() || target != nil && target.Ino == old.Ino && im.mayLinkTo(target) || !im.mayCompare(tx, old) {
			return nil
		}
		return old
	})
	if item.replaces = old != nil; old == nil {
		return err
	}
	digest, buffer := parcel.NewDigest(&parcel.Entry{Mode: old.Mode, Mtime: old.Mtime, Device: old.Device, Target: old.Target}), pool.Get(parcel.MaxRunBytes)
	defer pool.Put(buffer)
	for at, more := int64(0), old.IsFile(); more && im.ctx.Err() == nil; at += int64(len(buffer)) {
		// What cannot be read counts as different.
		n, _ := im.Reads.Read(im.ctx, old.Ino, at, buffer)
		_, _ = digest.Write(buffer[:n]) // It never fails.
		more = n == len(buffer)
	}
	if item.hasContents = digest.Sum64() == item.Version; item.hasContents {
		im.match(item.at, old)
	}
	return im.ctx.Err()
}

func (im *importer) mayCompare(tx *catalog.Tx, node *catalog.Node) bool {
	return im.who.Owns(&node.Inode) || im.who.May(tx, node, acl.ToRead)
}

func (im *importer) mayLinkTo(node *catalog.Node) bool {
	return !node.IsDir() && (im.own.has(node.Ino) || im.shared.has(node.Ino))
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
