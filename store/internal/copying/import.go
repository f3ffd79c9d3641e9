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
	Caller acl.Caller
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
func (s Parts) Import(ctx context.Context, r ImportRequest) (Copied, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	base, err := s.newCopier(ctx, &r.Caller, r.Sight, 0, r.To.Dir)
	if err != nil {
		return Copied{}, err
	}
	im := &importer{copier: base, ImportRequest: r, in: parcel.NewReader(r.Stream), fail: fail, unplaced: map[watch.Subject]bool{}}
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
	// unplaced has the names that may be in the batches that placing counts.
	unplaced map[watch.Subject]bool
	placing  sync.WaitGroup

	// made has the inodes that entries have made, and matched those that they have found there already. Later entries may link to both.
	made, matched inoSet

	// mu guards Copied and Hear.
	mu sync.Mutex
	Copied
}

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

func (im *importer) count(more Copied) {
	im.mu.Lock()
	defer im.mu.Unlock()
	im.Files, im.Bytes, im.Present, im.Stripped = im.Files+more.Files, im.Bytes+more.Bytes, im.Present+more.Present, im.Stripped+more.Stripped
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
	if e.Kind == parcel.Leave {
		// Its Enter has said why it cannot be reached.
		if err := im.goTo(names); err != nil {
			return ignoreSkip(err)
		}
		if err := im.removeLeftovers(im.here().ino); err != nil {
			return err
		}
		return im.add(&importItem{Entry: e, at: watch.Subject{Ino: im.here().ino}})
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
