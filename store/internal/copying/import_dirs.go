package copying

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/watch"
)

type importDir struct {
	name   string
	ino    uint64
	policy record.PolicyID
}

// unfinishedXattr marks a directory that has yet to get its attributes, and has a partial file's version.
const unfinishedXattr = "user.bczfs.import"

// impliedMark is that mark's value, which is otherwise empty, until a directory's own entry comes. In an archive that may be late, or never.
const impliedMark = "implied"

func (im *importer) openTop() (isEmpty bool, err error) {
	names := namesIn(im.To.Path)
	var dir *catalog.Node
	var policy record.PolicyID
	err = im.Catalog.View(func(tx *catalog.Tx) (err error) {
		if dir, err = im.follow(tx, im.To.Dir, names[:max(len(names)-1, 0)]); err == nil {
			policy, _ = tx.PolicyOf(dir)
			_, err = catalog.LiveDir(dir)
		}
		return err
	})
	if err != nil {
		return false, err
	}
	if im.trail = []importDir{{ino: dir.Ino, policy: policy}}; len(names) > 0 {
		err = im.descend(names[len(names)-1], nil)
		im.trail = im.trail[1:]
	}
	if err != nil {
		return false, err
	}
	im.top = im.here().ino
	err = im.Catalog.ViewNode(im.top, func(_ *catalog.Tx, top *catalog.Node) error {
		isEmpty = top.Size == 0
		return nil
	})
	return isEmpty, err
}

func (im *importer) here() *importDir { return &im.trail[len(im.trail)-1] }

// goTo has the trail end at a directory, and makes what is missing of the way there.
func (im *importer) goTo(names []string) (err error) {
	same := 0
	for same < len(names) && same+1 < len(im.trail) && im.trail[same+1].name == names[same] {
		same++
	}
	for im.trail = im.trail[:same+1]; same < len(names) && err == nil; same++ {
		if err = im.descend(names[same], nil); err == nil {
			err = im.imply()
		}
	}
	return err
}

// imply marks the directory that the trail ends at, if it has nothing to lose, before anything is put in it.
// The next import could not otherwise tell it from one that had files of its own.
func (im *importer) imply() error {
	ino, marks := im.here().ino, false
	err := im.Catalog.ViewNode(ino, func(tx *catalog.Tx, dir *catalog.Node) error {
		if mark := tx.Xattrs().Value(dir, unfinishedXattr); im.who.Owns(&dir.Inode) {
			if marks = mark == nil && dir.Size == 0; marks || string(mark) == impliedMark {
				im.implied[ino] = true
			}
		}
		return nil
	})
	if err != nil || !marks {
		return err
	}
	return im.change([]watch.Subject{{Ino: ino}}, new([]uint64), catalog.Editing(ino, func(tx *catalog.Tx, dir *catalog.Node) error {
		if im.who.Owns(&dir.Inode) {
			dir.Ctime = time.Now()
			tx.Xattrs().Set(dir, unfinishedXattr, []byte(impliedMark))
		}
		return nil
	}))
}

// descend adds a directory to the trail, and makes it if need be: in private for an entry, and otherwise as mkdir would.
func (im *importer) descend(name string, e *parcel.Entry) error {
	at := watch.Subject{Ino: im.here().ino, Name: name}
	im.awaitName(at)
	found := importDir{name: name}
	look := func(tx *catalog.Tx, dir *catalog.Node) (old *catalog.Node, err error) {
		switch old, err = im.find(tx, dir, name); {
		case old != nil && old.IsDir():
			found.ino = old.Ino
			found.policy, _ = tx.PolicyOf(old)
			return nil, nil
		case old != nil && e == nil:
			err = skip{errors.New("a file or a symbolic link is where one of its directories should be")}
		case err == nil:
			err = im.checkPlace(tx, dir, name, old)
		}
		return old, err
	}
	err := im.Catalog.View(func(tx *catalog.Tx) error {
		_, err := look(tx, tx.Node(at.Ino))
		return err
	})
	if err == nil && found.ino == 0 {
		err = im.makeAt(at, func(tx *catalog.Tx, dir *catalog.Node, ino uint64) (old *catalog.Node, err error) {
			if old, err = look(tx, dir); err != nil || found.ino != 0 {
				return nil, err
			}
			node := im.makeNode(tx, ino, dir, syscall.S_IFDIR)
			var mark []byte
			if e == nil {
				if mark, node.Mode = []byte(impliedMark), node.Mode|0o777; !acl.Inherit(tx, dir, node) {
					node.Mode &^= im.Umask & 0o077
				}
				im.implied[ino] = true
			}
			tx.Xattrs().Set(node, unfinishedXattr, mark)
			im.own.add(ino)
			found.ino = ino
			found.policy, _ = tx.PolicyOf(dir)
			return old, im.giveName(tx, dir, name, old, node)
		})
	}
	if err == nil {
		im.trail = append(im.trail, found)
	}
	return err
}

// adopt takes over the directory that the trail ends at, if it has nothing to lose. Until Leave it is the caller's alone.
func (im *importer) adopt(e *parcel.Entry) error {
	here, answer := im.here(), int64(parcel.Empty)
	policyAt := slices.IndexFunc(e.Xattrs, func(xattr parcel.Xattr) bool { return xattr.Name == policies.Xattr })
	var marks, setsPolicy bool
	err := im.Catalog.ViewNode(here.ino, func(tx *catalog.Tx, dir *catalog.Node) error {
		if dir.Size > 0 {
			answer = parcel.Occupied
		}
		if !im.who.Owns(&dir.Inode) {
			return nil
		}
		if dir.Size == 0 {
			im.own.add(dir.Ino)
		}
		mark := tx.Xattrs().Value(dir, unfinishedXattr)
		marks = string(mark) == impliedMark || mark == nil && im.own.has(dir.Ino)
		setsPolicy = policyAt >= 0 && (im.Replace || dir.Policy == 0 && (mark != nil || marks))
		return nil
	})
	if err == nil && (marks || setsPolicy) {
		err = im.change([]watch.Subject{{Ino: here.ino}}, new([]uint64), catalog.Editing(here.ino, func(tx *catalog.Tx, dir *catalog.Node) error {
			if !im.who.Owns(&dir.Inode) {
				return nil
			}
			if dir.Ctime = time.Now(); marks {
				tx.Xattrs().Set(dir, unfinishedXattr, nil)
				dir.Mode = dir.Mode&^0o777 | 0o700
				acl.Chmod(tx, dir)
			}
			// What comes into it is encoded under that at once.
			if setsPolicy && setPolicyText(tx, dir, e.Xattrs[policyAt].Value) {
				here.policy = dir.Policy
			}
			return nil
		}))
	}
	if err == nil {
		delete(im.implied, here.ino)
		im.answer(e, answer)
	}
	return err
}

func (im *importer) leave(item *importItem) error {
	if err := im.removeLeftovers(item.at.Ino); err != nil {
		return err
	}
	return im.add(item)
}

// leaveImplied is for the end of a whole stream, when no entry can come for them any more.
func (im *importer) leaveImplied() error {
	for _, ino := range slices.Sorted(maps.Keys(im.implied)) {
		if err := im.leave(&importItem{Entry: &parcel.Entry{Kind: parcel.Leave}, at: watch.Subject{Ino: ino}, isImplied: true}); err != nil {
			return err
		}
	}
	return nil
}

func (im *importer) finishImplied(tx *catalog.Tx, dir *catalog.Node) {
	if dir != nil && im.who.Owns(&dir.Inode) && string(tx.Xattrs().Value(dir, unfinishedXattr)) == impliedMark {
		dir.Ctime = time.Now()
		tx.Xattrs().Remove(dir, unfinishedXattr)
	}
}

// finishDir leaves a directory that had files of its own as it is, unless that may be replaced.
func (im *importer) finishDir(tx *catalog.Tx, p *placement, dir *catalog.Node, e *parcel.Entry) error {
	if _, err := catalog.LiveDir(dir); err != nil {
		return skip{err}
	}
	if im.who.Owns(&dir.Inode) && (im.Replace || im.own.has(dir.Ino) || tx.Xattrs().Value(dir, unfinishedXattr) != nil) {
		if !im.dress(tx, dir, e) {
			p.Stripped++
		}
	} else if dir.Mode&record.PermissionBits != e.Mode&record.PermissionBits {
		p.news = append(p.news, ImportNews{Path: e.Path, Minor: true, Reason: fmt.Sprintf("it was there already, and keeps its mode %o", dir.Mode&record.PermissionBits)})
	}
	return nil
}
