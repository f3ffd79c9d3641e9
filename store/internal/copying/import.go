package copying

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

	"bczfs/internal/parcel"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/pool"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
	"bczfs/store/internal/watch"
)

// ImportOptions say what an import may do to what is there already.
type ImportOptions struct {
	// Replace replaces what differs in type, size or modification time, or has lost data.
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
	Caller acl.Caller
	Sight  Sight
	// Stream is in the format of the package parcel, and is not trusted. Its reads must end when the context does.
	Stream io.Reader
	// Hear is called by the goroutine of Import. While it waits, the import holds nothing that another needs.
	Hear func(ImportNews)
}

// ImportNews is the answer to an entry that has asked for one, unless it has a Reason.
type ImportNews struct {
	Answer int64
	// Reason says why Path was left out or, if Minor, what it lacks.
	Path, Reason string
	Minor        bool
	// Conflict, unless 0, is the number of an entry that is at odds with what was there. A later one of its path overrules that.
	Conflict int64
}

// Import makes what a stream describes, follows no symbolic link, and returns once all is durable.
// A file gets its name only when it is whole. What has arrived stays after a failure, and is passed over the next time.
func (s Parts) Import(ctx context.Context, r ImportRequest) (Copied, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	base, err := s.newCopier(ctx, &r.Caller, r.Sight, 0, r.To.Dir)
	if err != nil {
		return Copied{}, err
	}
	im := &importer{copier: base, ImportRequest: r, in: parcel.NewReader(r.Stream), fail: fail, unplaced: map[watch.Subject]bool{}, implied: map[uint64]bool{}}
	isEmpty, err := im.openTop()
	if err == nil && !isEmpty {
		im.damaged, err = s.FindDamaged(ctx)
	}
	if err != nil {
		return Copied{}, fmt.Errorf("the destination: %w", err)
	}
	stop := im.startPlacing()
	err = im.takeAll()
	stop()
	im.passOnNews()
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	if err == nil {
		// What was found to be there may have been written just now.
		err = s.Writes.FlushTree(im.top)
	}
	return im.Copied, cmp.Or(err, s.Room.Commit())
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
	// ownSlot is as Shared.batches, for one batch, so that no other import can hold this one up.
	ownSlot chan struct{}
	// unplaced has the names that may be in the batches that placing counts.
	unplaced map[watch.Subject]bool
	placing  sync.WaitGroup
	// replacing says that some of those may be taken from other inodes.
	replacing bool

	// implied has the directories whose mark is impliedMark.
	implied map[uint64]bool
	damaged map[uint64]bool

	// own has the inodes of which every name is an entry's: those that were made, and those that were found with no other name.
	// shared has those that were found with several, and ownNames the hashes of the names that entries have of those.
	own, shared, ownNames inoSet

	// mu guards Copied, and the news that the placer has left for the reader to pass on.
	mu sync.Mutex
	Copied
	news []ImportNews
}

// skip is a reason to leave one entry out and go on. It is found before its transaction has changed anything.
type skip struct{ error }

var (
	errDiffers  = errors.New("it exists and differs; --replace replaces it")
	errDamaged  = errors.New("it exists, but has lost data; delete it and run the command again, or use --replace")
	errHasFiles = errors.New("a directory that has files is in its place")
	errNoTarget = errors.New("it is a hard link to a file that was not imported")
	errIsSource = errors.New("its place is the source itself")
)

func newsOf(e *parcel.Entry, reason error) ImportNews {
	news := ImportNews{Path: e.Path, Reason: reason.Error()}
	if slices.Contains([]error{errDiffers, errHasFiles, errNoTarget}, reason) {
		news.Conflict = e.Number
	}
	return news
}

func (im *importer) passOnNews() {
	im.mu.Lock()
	waiting := im.news
	im.news = nil
	im.mu.Unlock()
	for _, news := range waiting {
		im.Hear(news)
	}
}

func (im *importer) answer(e *parcel.Entry, answer int64) {
	if e.Ask {
		im.Hear(ImportNews{Answer: answer})
	}
}

func (im *importer) count(more Copied, news ...ImportNews) {
	im.mu.Lock()
	defer im.mu.Unlock()
	im.news = append(im.news, news...)
	im.Files, im.Bytes, im.Present, im.Stripped = im.Files+more.Files, im.Bytes+more.Bytes, im.Present+more.Present, im.Stripped+more.Stripped
}

func (im *importer) takeAll() error {
	for {
		im.passOnNews()
		e, err := im.in.Next()
		switch {
		case errors.Is(err, io.EOF):
			return im.leaveImplied()
		case errors.Is(err, parcel.ErrAbandoned):
			return nil
		case err == nil && e.Number == 1:
			err = im.imply()
		}
		if err = cmp.Or(err, im.ctx.Err()); err != nil {
			return err
		}
		err = im.take(e)
		if reason, skipped := errors.AsType[skip](err); skipped {
			im.Hear(newsOf(e, reason.error))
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

// eachRun visits a file's data, and reports whether its sender has had all of it.
func (im *importer) eachRun(visit func(offset int64, data []byte) error) (whole bool, err error) {
	buffer := pool.Get(parcel.MaxRunBytes)
	defer pool.Put(buffer)
	for {
		offset, length, err := im.in.NextRun()
		if errors.Is(err, parcel.ErrAbandoned) {
			return false, nil
		} else if err != nil || length == 0 {
			return err == nil, err
		}
		if err := cmp.Or(im.in.Fill(buffer[:length]), im.ctx.Err()); err != nil {
			return false, err
		}
		if err := visit(offset, buffer[:length]); err != nil {
			return false, err
		}
	}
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
	if im.awaitName(linkedTo(e.Path)); e.Kind == parcel.Leave {
		// Its Enter has said why it cannot be reached.
		if err := im.goTo(names); err != nil {
			return ignoreSkip(err)
		}
		return im.leave(&importItem{Entry: e, at: watch.Subject{Ino: im.here().ino}})
	}
	if err := im.goTo(names[:max(len(names)-1, 0)]); err != nil {
		return err
	}
	if e.Kind != parcel.Enter {
		return im.takeName(&importItem{Entry: e, at: watch.Subject{Ino: im.here().ino, Name: names[len(names)-1]}})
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
		if err := catalog.CheckName(name); err != nil {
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
	case e.Size > datapath.MaxFileBytes:
		return refusal.ErrTooLarge
	case kind == syscall.S_IFLNK && len(e.Target) > record.MaxTargetBytes:
		return refusal.ErrNameTooLong
	case kind == syscall.S_IFLNK && (e.Target == "" || strings.Contains(e.Target, "\x00")),
		!slices.Contains([]uint32{syscall.S_IFREG, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK}, kind):
		return refusal.ErrInvalid
	}
	return nil
}
