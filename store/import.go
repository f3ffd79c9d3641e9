package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/room"
)

// ImportOptions say what an import may do to what is there already.
type ImportOptions struct {
	// Replace replaces what differs in type, size or modification time.
	Replace bool
	// DoubtsTimes is for a source whose sizes and times prove nothing. Replace then replaces all, and otherwise contents are compared.
	DoubtsTimes bool
	// Umask is for the directories that an archive has files in, but no entry for.
	Umask uint32
	// Source is the inode that is being imported, if that is in this store. The import stays out of it.
	Source uint64
}

// ImportRequest says where Import puts what, and for whom.
type ImportRequest struct {
	ImportOptions
	// To is made if only its last name is missing.
	To     Place
	Caller Caller
	Sight  Sight
	// Stream is in the format of the package parcel, and is not trusted. Its reads must end when the context does.
	Stream io.Reader
	// Hear is called by one goroutine at a time.
	Hear func(ImportNews)
}

// ImportNews is the answer to an entry that has asked for one, unless it has a Reason.
type ImportNews struct {
	Answer int64
	// Reason says why Path was left out or, if Minor, what it lacks.
	Path, Reason string
	Minor        bool
}

// Import makes what a stream describes, follows no symbolic link, and returns once all is durable.
// A file gets its name only when it is whole. What has arrived stays after a failure, and is passed over the next time.
func (s *Store) Import(ctx context.Context, r ImportRequest) (Copied, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	base, err := s.newCopier(ctx, &r.Caller, r.Sight, 0, r.To.Dir)
	if err != nil {
		return Copied{}, err
	}
	im := &importer{copier: base, ImportRequest: r, in: parcel.NewReader(r.Stream), fail: fail, unplaced: map[Subject]bool{}}
	if err := im.openTop(); err != nil {
		return Copied{}, fmt.Errorf("the destination: %w", err)
	}
	stop := im.startPlacing()
	err = im.takeAll()
	stop()
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	if err == nil {
		// What was found to be there may have been written just now.
		err = s.writes.FlushTree(im.top)
	}
	return im.Copied, cmp.Or(err, s.commit())
}

// importer has three stages. One goroutine reads the stream and makes the directories, several encode a batch each,
// and one places the batches in order, each in one transaction.
type importer struct {
	*copier
	ImportRequest
	in   *parcel.Reader
	fail context.CancelCauseFunc
	top  uint64
	// trail leads from the top to the directory of the last entry.
	trail []importDir
	batch *importBatch
	queue chan *importBatch
	// unplaced has the names that may be in the batches that placing counts.
	unplaced map[Subject]bool
	placing  sync.WaitGroup

	// made has the inodes that entries have made, and matched those that they have found there already. Later entries may link to both.
	made, matched inoSet

	// mu guards Copied and Hear.
	mu sync.Mutex
	Copied
}

type importDir struct {
	name   string
	ino    uint64
	policy record.PolicyID
}

// unfinishedXattr marks a directory that has yet to get its attributes, and has a partial file's version.
const unfinishedXattr = "user.bczfs.import"

// skip is a reason to leave one entry out and go on. It is found before its transaction has changed anything.
type skip struct{ error }

var (
	errDiffers  = errors.New("it exists and differs; --replace replaces it")
	errNoTarget = errors.New("it is a hard link to a file that was not imported")
	errIsSource = errors.New("its place is the source itself")
)

func (im *importer) hear(news ImportNews) {
	im.mu.Lock()
	defer im.mu.Unlock()
	im.Hear(news)
}

func (im *importer) answer(e *parcel.Entry, answer int64) {
	if e.Ask {
		im.hear(ImportNews{Answer: answer})
	}
}

// inoSet takes a bit for each number of a run. It is safe for concurrent use.
type inoSet struct {
	mu   sync.Mutex
	bits map[uint64]uint64
}

func (s *inoSet) add(ino uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bits == nil {
		s.bits = map[uint64]uint64{}
	}
	s.bits[ino/64] |= 1 << (ino % 64)
}

func (s *inoSet) has(ino uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bits[ino/64]&(1<<(ino%64)) != 0
}

// owns reports whether an inode's name is an earlier entry's, which a later one replaces. A match vouches for none of its other names.
func (im *importer) owns(node *catalog.Node) bool {
	return im.made.has(node.Ino) || im.matched.has(node.Ino) && node.Names() == 1
}

func (im *importer) openTop() error {
	names := namesIn(im.To.Path)
	var dir *catalog.Node
	var policy record.PolicyID
	err := im.catalog.View(func(tx *catalog.Tx) (err error) {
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
	return im.catalog.ViewNode(im.top, func(_ *catalog.Tx, top *catalog.Node) error {
		if top.Size == 0 {
			im.made.add(im.top)
		}
		return nil
	})
}

func (im *importer) takeAll() error {
	for {
		e, err := im.in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err = cmp.Or(err, im.ctx.Err()); err != nil {
			return err
		}
		err = im.take(e)
		if reason, skipped := errors.AsType[skip](err); skipped {
			im.hear(ImportNews{Path: e.Path, Reason: reason.Error()})
			err = im.passOver(e)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", e.Path, err)
		}
	}
}

func hasData(e *parcel.Entry) bool {
	return e.Kind == parcel.Inode && e.Mode&syscall.S_IFMT == syscall.S_IFREG
}

// passOver drops the data of an entry that is not wanted.
func (im *importer) passOver(e *parcel.Entry) error {
	if im.answer(e, parcel.Unwanted); e.Ask || !hasData(e) {
		return nil
	}
	_, err := im.eachRun(func(int64, []byte) error { return nil })
	return err
}

func (im *importer) take(e *parcel.Entry) error {
	var names []string
	if e.Path != "" {
		names = strings.Split(e.Path, "/")
	}
	if err := checkEntry(e, names); err != nil {
		return skip{err}
	}
	if e.Kind == parcel.Leave {
		// Its Enter has said why it cannot be reached.
		if err := im.goTo(names); err != nil {
			return ignoreSkip(err)
		}
		if err := im.removeLeftovers(im.here().ino); err != nil {
			return err
		}
		return im.add(&importItem{Entry: e, at: Subject{Ino: im.here().ino}})
	}
	if err := im.goTo(names[:max(len(names)-1, 0)]); err != nil {
		return err
	}
	if e.Kind != parcel.Enter {
		return im.takeName(&importItem{Entry: e, at: Subject{Ino: im.here().ino, Name: names[len(names)-1]}})
	}
	if len(names) > 0 {
		if err := im.descend(names[len(names)-1], e); err != nil {
			return err
		}
	}
	return im.adopt(e)
}

func ignoreSkip(err error) error {
	if _, skipped := errors.AsType[skip](err); skipped {
		return nil
	}
	return err
}

func checkEntry(e *parcel.Entry, names []string) error {
	for _, name := range names {
		if err := checkName(name); err != nil {
			return err
		}
	}
	switch kind := e.Mode & syscall.S_IFMT; {
	case e.Kind == parcel.Enter || e.Kind == parcel.Leave:
		return nil
	case len(names) == 0:
		return refusal.ErrIsDir
	case e.Kind == parcel.Link:
		return nil
	case e.Size > maxFileBytes:
		return refusal.ErrTooLarge
	case kind == syscall.S_IFLNK && len(e.Target) > maxTargetBytes:
		return refusal.ErrNameTooLong
	case kind == syscall.S_IFLNK && (e.Target == "" || strings.Contains(e.Target, "\x00")),
		!slices.Contains([]uint32{syscall.S_IFREG, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK}, kind):
		return refusal.ErrInvalid
	}
	return nil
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
	at := Subject{Ino: im.here().ino, Name: name}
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
	err := im.catalog.View(func(tx *catalog.Tx) error {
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
				if node.Mode |= 0o777; !inheritACL(tx, dir, node) {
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

// makeAt runs a transaction that may make one inode under a name. That returns what it has replaced.
func (im *importer) makeAt(at Subject, edit func(tx *catalog.Tx, dir *catalog.Node, ino uint64) (old *catalog.Node, err error)) error {
	ino, err := im.takeInos(1)
	if err = cmp.Or(err, im.room.AdmitRecords(room.NodeBytes)); err != nil {
		return err
	}
	var replaced []uint64
	return im.change([]Subject{at}, &replaced, func(tx *catalog.Tx) error {
		old, err := edit(tx, tx.Edit(at.Ino), ino)
		if old != nil {
			replaced = []uint64{old.Ino}
		}
		return err
	})
}

// change runs a transaction on some subjects once no restore holds it off, and then tells the kernel of those and of the others that it has noted.
func (im *importer) change(subjects []Subject, others *[]uint64, edit func(*catalog.Tx) error) error {
	leave, err := im.enter(subjects)
	if err != nil {
		return err
	}
	err = im.room.Update(edit)
	if leave(); err == nil {
		im.tell(subjects, *others...)
		if len(*others) > 0 {
			im.orphans.Task.Wake()
		}
	}
	return err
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

func replaceName(tx *catalog.Tx, dir *catalog.Node, name string, old, node *catalog.Node) error {
	now := time.Now()
	if old != nil {
		old = tx.Edit(old.Ino)
	}
	if tx.Err() != nil {
		return tx.Err()
	}
	if old != nil {
		removeName(tx, dir, name, old, now)
	}
	return addName(tx, dir, name, node, now)
}

// adopt takes over the directory that the trail ends at, if it has nothing to lose. Until Leave it is the caller's alone.
func (im *importer) adopt(e *parcel.Entry) error {
	here, answer := im.here(), int64(parcel.Empty)
	policyAt := slices.IndexFunc(e.Xattrs, func(xattr parcel.Xattr) bool { return xattr.Name == policies.Xattr })
	var marks, setsPolicy bool
	err := im.catalog.ViewNode(here.ino, func(tx *catalog.Tx, dir *catalog.Node) error {
		if dir.Size > 0 {
			answer = parcel.Occupied
		}
		marked, owned := tx.Xattrs().Value(dir, unfinishedXattr) != nil, im.who.Owns(&dir.Inode)
		marks = owned && !marked && (dir.Size == 0 || im.owns(dir))
		setsPolicy = owned && policyAt >= 0 && (im.Replace || dir.Policy == 0 && (marked || marks))
		return nil
	})
	if err == nil && (marks || setsPolicy) {
		err = im.change([]Subject{{Ino: here.ino}}, new([]uint64), catalog.Editing(here.ino, func(tx *catalog.Tx, dir *catalog.Node) error {
			if !im.who.Owns(&dir.Inode) {
				return nil
			}
			if dir.Ctime = time.Now(); marks {
				tx.Xattrs().Set(dir, unfinishedXattr, nil)
				dir.Mode = dir.Mode&^0o777 | 0o700
				chmodACL(tx, dir)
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

func setPolicyText(tx *catalog.Tx, node *catalog.Node, spec []byte) (ok bool) {
	policy, err := policies.Parse(string(spec))
	return err == nil && setPolicy(tx, node, policy) == nil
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
	err := im.catalog.View(func(tx *catalog.Tx) (err error) {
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
		return im.attrOf(node).Size == e.Size && node.Mtime.Equal(e.Mtime)
	case kind == syscall.S_IFLNK:
		return node.Target == e.Target
	}
	return node.Device == e.Device
}

func (im *importer) count(more Copied) {
	im.mu.Lock()
	defer im.mu.Unlock()
	im.Files, im.Bytes, im.Present, im.Stripped = im.Files+more.Files, im.Bytes+more.Bytes, im.Present+more.Present, im.Stripped+more.Stripped
}

// dress gives an inode the attributes of its entry, as far as the caller may, and reports whether that was all its extended ones.
func (im *importer) dress(tx *catalog.Tx, node *catalog.Node, e *parcel.Entry) (whole bool) {
	im.who.Give(&node.Inode, im.who.UIDs.Outside(e.UID), im.who.GIDs.Outside(e.GID), e.Mode)
	node.Atime, node.Mtime, node.Ctime = e.Atime, e.Mtime, time.Now()
	for _, name := range [...]string{unfinishedXattr, acl.Access, acl.Default} {
		tx.Xattrs().Remove(node, name)
	}
	whole = true
	for _, xattr := range e.Xattrs {
		whole = im.setXattr(tx, node, xattr) && whole
	}
	return whole
}

func (im *importer) setXattr(tx *catalog.Tx, node *catalog.Node, xattr parcel.Xattr) (ok bool) {
	switch name := xattr.Name; {
	case !im.who.MaySet(&node.Inode, name) || len(name) > MaxNameBytes || strings.Contains(name, "\x00") || len(xattr.Value) > maxXattrBytes:
		return false
	case name == unfinishedXattr:
		return true
	case name == policies.Xattr:
		// A directory has had its turn, and a transaction may set one policy.
		return node.Policy != 0 || !node.IsDir() && setPolicyText(tx, node, xattr.Value)
	case name == acl.Access || name == acl.Default:
		list, err := im.who.Translate(xattr.Value)
		if err == nil {
			err = setACL(tx, node, name, list)
		}
		if err != nil && name == acl.Access {
			// The mode has the list's mask, and the list may have shut some out.
			node.Mode &^= 0o077
		}
		return err == nil
	case node.XattrListBytes+uint32(len(name)) >= maxOwnXattrListBytes:
		return false
	}
	tx.Xattrs().Set(node, xattr.Name, xattr.Value)
	return true
}
