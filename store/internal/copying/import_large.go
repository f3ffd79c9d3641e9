package copying

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"bczfs/internal/parcel"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
	"bczfs/store/internal/watch"
)

// A large file is written as any program's is, but to an inode with no name, which a crash takes away. So one that takes long
// is written to a partial file beside its place, from which the next import can go on, and is cloned from that at the end.
// Its own inode is thus one that no one has seen at another size, or has open.
const (
	minPartialBytes = 64 << 20
	// partialStepBytes is how much of that cloning a restore may have to wait for.
	partialStepBytes = 1 << 30
	partialPrefix    = ".bczfs-partial-"
)

func partialAt(at watch.Subject) watch.Subject {
	return watch.Subject{Ino: at.Ino, Name: fmt.Sprintf("%s%016x", partialPrefix, xxh3.HashString(at.Name))}
}

func (im *importer) takeLarge(item *importItem) (err error) {
	im.closeBatch()
	if item.large, err = im.makeHidden(item.at.Ino, syscall.S_IFREG); err != nil {
		return err
	}
	added := false
	defer func() {
		if !added {
			im.Orphans.Release(item.large, 1)
			im.Orphans.Release(item.partial, 1)
		}
	}()
	var from int64
	if item.Size >= minPartialBytes {
		if from, err = im.openPartial(item); err != nil {
			return err
		}
	}
	im.answer(item.Entry, from)
	target, written := cmp.Or(item.partial, item.large), from
	whole, err := im.eachRun(func(offset int64, data []byte) error {
		return im.whileIntact(target, written, func() error {
			written = offset + int64(len(data))
			im.NoteUse()
			return im.Writes.Write(im.ctx, room.Write, target, offset, data)
		})
	})
	if item.partial != 0 {
		for at := int64(0); err == nil && whole && at < written; at += partialStepBytes {
			err = im.whileIntact(target, written, func() error {
				_, err := im.Writes.Clone(target, at, item.large, at, min(written-at, partialStepBytes))
				return cmp.Or(err, im.ctx.Err())
			})
		}
		im.tell(nil, item.partial)
	}
	if added = err == nil && whole; added {
		return im.add(item)
	}
	return err
}

var errCutShort = errors.New("its partial file was cut short meanwhile; run the command again")

// whileIntact runs work with no restore under way, unless one or a user has taken back what was written. That would leave a hole.
func (im *importer) whileIntact(ino uint64, written int64, work func() error) error {
	leave, err := im.enter([]watch.Subject{{Ino: ino}})
	if err != nil {
		return err
	}
	defer leave()
	var size int64
	err = im.Catalog.ViewNode(ino, func(_ *catalog.Tx, file *catalog.Node) error {
		size = im.sizeOf(file)
		return nil
	})
	if err != nil || size < written {
		return cmp.Or(err, errCutShort)
	}
	return work()
}

// openPartial finds the partial file that an import of the same version has left, or makes one. It returns where that goes on.
func (im *importer) openPartial(item *importItem) (from int64, err error) {
	at, version := partialAt(item.at), record.Numbers(item.Version, uint64(item.Size))
	if err := im.checkQuotas(at, item.Size); err != nil {
		return 0, err
	}
	err = im.makeAt(at, func(tx *catalog.Tx, dir *catalog.Node, ino uint64) (*catalog.Node, error) {
		old, err := im.find(tx, dir, at.Name)
		switch {
		case err != nil:
			return nil, err
		case old != nil && (!old.IsFile() || tx.Xattrs().Value(old, unfinishedXattr) == nil):
			return nil, skip{fmt.Errorf("%q is in the way; remove it", at.Name)}
		case old != nil && old.UID == im.who.UID && old.Mode == syscall.S_IFREG|0o600 && old.Names() == 1 && old.Size <= item.Size &&
			!im.damaged[old.Ino] && bytes.Equal(tx.Xattrs().Value(old, unfinishedXattr), version):
			item.partial, from = old.Ino, old.Size-old.Size%parcel.MaxRunBytes
			im.Orphans.Retain(item.partial)
			return nil, nil
		case im.checkChange(tx, dir) != nil || old != nil && !im.who.MayRemove(&dir.Inode, &old.Inode):
			return nil, skip{refusal.ErrNotPermitted}
		}
		node := im.makeNode(tx, ino, dir, syscall.S_IFREG)
		tx.Xattrs().Set(node, unfinishedXattr, version)
		item.partial = ino
		im.Orphans.Retain(item.partial)
		return old, replaceName(tx, dir, at.Name, old, node)
	})
	return from, err
}

func (im *importer) removePartial(tx *catalog.Tx, dir *catalog.Node, name string, ino uint64) {
	if im.checkChange(tx, dir) == nil && tx.Lookup(dir.Ino, name) == ino {
		tx.RemoveName(dir, name, tx.Edit(ino), time.Now())
	}
}

// removeLeftovers is for a directory that has had all its entries. A partial file that an earlier import has left there is of no use now.
func (im *importer) removeLeftovers(dir uint64) (err error) {
	for cookie, more := uint64(0), !im.own.has(dir); more && err == nil; more = cookie != 0 {
		var entries []record.Entry
		err = cmp.Or(im.ctx.Err(), im.Catalog.View(func(tx *catalog.Tx) error {
			entries, cookie = tx.SomeEntries(dir, cookie, entriesAtOnce)
			entries = slices.DeleteFunc(entries, func(entry record.Entry) bool {
				return !strings.HasPrefix(entry.Name, partialPrefix) || im.covered[entry.Ino] || !im.isOwnPartial(tx, tx.Named(entry.Ino))
			})
			return nil
		}))
		for _, entry := range entries {
			// It may be that of a file which is about to be placed.
			im.drain()
			err = cmp.Or(err, im.change([]watch.Subject{{Ino: dir, Name: entry.Name}}, &[]uint64{entry.Ino}, func(tx *catalog.Tx) error {
				im.removePartial(tx, tx.Edit(dir), entry.Name, entry.Ino)
				return nil
			}))
		}
	}
	return err
}

func (im *importer) isOwnPartial(tx *catalog.Tx, node *catalog.Node) bool {
	return node != nil && node.IsFile() && node.UID == im.who.UID && tx.Xattrs().Value(node, unfinishedXattr) != nil
}

// checkQuotas refuses a file that cannot fit, since its partial file would leave no room for any other.
func (im *importer) checkQuotas(at watch.Subject, size int64) error {
	// What is still to be placed may replace a file, and so make room.
	im.drain()
	have, err := catalog.Read(im.Catalog, func(tx *catalog.Tx) int64 {
		if old, _ := im.step(tx, tx.Node(at.Ino), at.Name); im.isOwnPartial(tx, old) {
			return im.sizeOf(old)
		}
		return 0
	})
	return cmp.Or(err, im.Catalog.CheckQuotas(at.Ino, record.Use{Bytes: max(size-have, 0)}))
}
