package copying

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"bczfs/internal/parcel"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/watch"
)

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
	defer im.Encoder.Unpin(b.extents)
	var subjects []watch.Subject
	for _, item := range b.items {
		if subjects = append(subjects, item.at); item.large != 0 {
			defer im.Orphans.Release(item.large, 1)
		}
		if item.partial != 0 {
			// If it were held when it loses its name, a quota would count its bytes twice.
			im.Orphans.Release(item.partial, 1)
			subjects = append(subjects, partialAt(item.at))
		}
	}
	if len(b.items) == 0 || im.ctx.Err() != nil {
		return nil
	}
	first, err := im.takeInos(len(b.items))
	var p placement
	if err = cmp.Or(b.err, err); err == nil {
		placeAll := func(tx *catalog.Tx) error {
			p = placement{importBatch: b, nextIno: first, ids: make([]record.ExtentID, len(b.extents))}
			for _, item := range b.items {
				err := im.placeItem(tx, &p, item)
				if reason, skipped := errors.AsType[skip](err); skipped {
					p.news = append(p.news, newsOf(item.Entry, reason.error))
				} else if err != nil {
					return err
				}
			}
			return nil
		}
		err = im.Catalog.WithinQuotas(im.Watcher.CatchUp, func() error { return im.change(subjects, &p.changed, placeAll) })
	}
	if err != nil {
		return fmt.Errorf("%q and the files after it: %w", b.items[0].Path, err)
	}
	im.count(p.Copied, p.news...)
	return nil
}

func (im *importer) placeItem(tx *catalog.Tx, p *placement, item *importItem) error {
	dir := tx.Edit(item.at.Ino)
	switch {
	case item.isImplied:
		im.finishImplied(tx, dir)
		return nil
	case item.Kind == parcel.Leave:
		return im.finishDir(tx, p, dir, item.Entry)
	case item.Kind == parcel.Link:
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
		im.match(item.at, old)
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
	im.own.add(node.Ino)
	return im.placeName(tx, p, dir, item.at.Name, old, node)
}

func (im *importer) placeName(tx *catalog.Tx, p *placement, dir *catalog.Node, name string, old, node *catalog.Node) error {
	if p.Files++; old != nil {
		p.changed = append(p.changed, old.Ino)
	}
	return im.giveName(tx, dir, name, old, node)
}

func (im *importer) placeLink(tx *catalog.Tx, p *placement, dir *catalog.Node, item *importItem) error {
	target, err := im.follow(tx, im.top, namesIn(item.Target))
	switch {
	case tx.Err() != nil:
		return tx.Err()
	case err == nil && im.mayLinkTo(target):
	case item.hasContents:
		p.Present++
		return nil
	default:
		return skip{errNoTarget}
	}
	old, err := im.find(tx, dir, item.at.Name)
	switch {
	case err != nil:
		return err
	case old != nil && old.Ino == target.Ino:
		im.match(item.at, old)
		p.Present++
		return nil
	case !im.who.MayLink(tx, target):
		return skip{refusal.ErrNotPermitted}
	case target.Names() >= record.MaxLinks:
		return skip{refusal.ErrTooManyLinks}
	}
	if err := im.checkPlace(tx, dir, item.at.Name, old); err != nil {
		return err
	}
	p.changed = append(p.changed, target.Ino)
	target = tx.Edit(target.Ino)
	if err = im.placeName(tx, p, dir, item.at.Name, old, target); err == nil {
		im.match(item.at, target)
	}
	return err
}
