package copying

import (
	"errors"
	"fmt"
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

func (im *importer) openTop() error {
	names := namesIn(im.To.Path)
	var dir *catalog.Node
	var policy record.PolicyID
	err := im.Catalog.View(func(tx *catalog.Tx) (err error) {
		if dir, err = im.follow(tx, im.To.Dir, names[:max(len(names)-1, 0)]); err == nil {
			policy, _ = tx.PolicyOf(dir)
			_, err = catalog.LiveDir(dir)
		}
		return err
	})
	if err != nil {
		return err
	}
	if im.trail = []importDir{{ino: dir.Ino, policy: policy}}; len(names) > 0 {
		err = im.descend(names[len(names)-1], nil)
		im.trail = im.trail[1:]
	}
	if err != nil {
		return err
	}
	im.top = im.here().ino
	// An archive may have the top's entry after its files.
	return im.Catalog.ViewNode(im.top, func(_ *catalog.Tx, top *catalog.Node) error {
		if top.Size == 0 {
			im.made.add(im.top)
		}
		return nil
	})
}

func (im *importer) here() *importDir { return &im.trail[len(im.trail)-1] }

// goTo has the trail end at a directory, and makes what is missing of the way there.
func (im *importer) goTo(names []string) (err error) {
	same := 0
	for same < len(names) && same+1 < len(im.trail) && im.trail[same+1].name == names[same] {
		same++
	}
	for im.trail = im.trail[:same+1]; same < len(names) && err == nil; same++ {
		err = im.descend(names[same], nil)
	}
	return err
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
			err = im.checkPlace(tx, dir, old)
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
			if e == nil {
				if node.Mode |= 0o777; !acl.Inherit(tx, dir, node) {
					node.Mode &^= im.Umask & 0o077
				}
			} else {
				tx.Xattrs().Set(node, unfinishedXattr, nil)
			}
			im.made.add(ino)
			found.ino = ino
			found.policy, _ = tx.PolicyOf(dir)
			return old, replaceName(tx, dir, name, old, node)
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
		marked, owned := tx.Xattrs().Value(dir, unfinishedXattr) != nil, im.who.Owns(&dir.Inode)
		marks = owned && !marked && (dir.Size == 0 || im.owns(dir))
		setsPolicy = owned && policyAt >= 0 && (im.Replace || dir.Policy == 0 && (marked || marks))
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
		im.answer(e, answer)
	}
	return err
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
	} else if dir.Mode&record.PermissionBits != e.Mode&record.PermissionBits {
		p.news = append(p.news, ImportNews{Path: e.Path, Minor: true, Reason: fmt.Sprintf("it was there already, and keeps its mode %o", dir.Mode&record.PermissionBits)})
	}
	return nil
}
