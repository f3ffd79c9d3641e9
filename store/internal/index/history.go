package index

import (
	"errors"
	"fmt"
	"io"
)

// ErrNoHistory says that the journal lacks some of the commits after a position.
var ErrNoHistory = errors.New("the journal no longer has all the commits")

// History is the copy and the journal as of one commit. Those files are only ever appended to or replaced,
// so it takes no lock, and stays readable until Close whatever is committed or tidied meanwhile.
type History struct {
	End Position
	db  *DB
	// copied is nil if there is no sound copy. The journal goes on from copiedAt.
	copied    *frameReader
	copiedAt  Position
	copyLinks chain
	journal   map[uint64]frameReader
	files     []io.Closer
}

// History runs edit and commits, with no other change in between.
func (db *DB) History(edit func(*Tx) error) (*History, error) {
	db.tidyMu.Lock()
	defer db.tidyMu.Unlock()
	end, err := db.commitWith(edit)
	if err != nil {
		return nil, err
	}
	h := &History{End: end, db: db, copyLinks: chain{key: db.options.Key, role: copyRole}, journal: map[uint64]frameReader{}}
	if err := h.open(); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (db *DB) commitWith(edit func(*Tx) error) (Position, error) {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.mu.Lock()
	if err := db.update(edit); err != nil {
		db.mu.Unlock()
		return Position{}, err
	}
	err := db.commitAndUnlock(db.writeToJournal)
	return db.journal.end, err
}

func (h *History) open() error {
	dir := h.db.dir
	numbers, err := journalFiles(dir)
	if err != nil {
		return err
	}
	for _, number := range numbers {
		frames, file, err := openFrames(dir, journalName(number))
		if err != nil {
			return err
		}
		h.files = append(h.files, file)
		w, err := widthOf(frames.file, frames.size)
		if err != nil {
			return err
		}
		if frames.offset = w.headBytes(); number == h.End.file {
			frames.size = h.End.offset
		}
		h.journal[number] = *frames
	}
	if h.db.badCopy.Load() {
		return nil
	}
	frames, file, err := openFrames(dir, copyName)
	if err == nil {
		h.files = append(h.files, file)
		h.copiedAt, err = readCopyHeader(frames, &h.copyLinks)
	}
	if err == nil {
		h.copied = frames
	} else if isDamage(err) {
		_, err = h.distrustCopy(err), nil
	}
	return err
}

func (h *History) Close() {
	for _, file := range h.files {
		_ = file.Close() // It was only read.
	}
}

// Reaches reports whether the journal seems to go back to a position. Since makes sure.
func (h *History) Reaches(from Position) bool {
	_, ok := h.journal[from.file]
	return ok
}

// WholeBytes is the most that Whole gives.
func (h *History) WholeBytes() (total int64) {
	if h.copied != nil {
		total = h.copied.size
	}
	for _, frames := range h.journal {
		total += frames.size - frames.offset
	}
	return total
}

// Whole visits the deflated runs of the copy, and then all commits since. The copy is given up before any passes the journal by.
func (h *History) Whole(base func(run []byte) error, commits func([]Change) error) error {
	if h.copied == nil {
		return errors.New("the index is without its copy, which is what gets uploaded; that is written again once the disk has room")
	}
	for frames, links := *h.copied, h.copyLinks; ; {
		run, err := links.next(&frames)
		if isDamage(err) {
			return h.distrustCopy(err)
		}
		if err == nil && len(run) == 0 {
			break
		}
		if err == nil {
			err = base(run)
		}
		if err != nil {
			return err
		}
	}
	err := h.Since(h.copiedAt, commits)
	if errors.Is(err, ErrNoHistory) {
		return h.distrustCopy(err)
	}
	return err
}

// distrustCopy has the copy written again, and the journal with it.
func (h *History) distrustCopy(cause error) error {
	h.db.badCopy.Store(true)
	h.db.options.NeedsTidy()
	return fmt.Errorf("%s must be written again: %w", copyName, cause)
}

// Since visits the commits after a position, or fails with ErrNoHistory. One that passed the journal by is left out unseen.
func (h *History) Since(from Position, visit func([]Change) error) error {
	links := chain{h.db.options.Key, journalRole, from.link}
	for at := from; at.file <= h.End.file; at = (Position{file: at.file + 1}) {
		frames, ok := h.journal[at.file]
		if !ok {
			return ErrNoHistory
		}
		for frames.offset = max(frames.offset, at.offset); frames.offset != frames.size; {
			var changes []Change
			payload, err := links.next(&frames)
			if err == nil {
				changes, err = decodeChanges(payload)
			}
			if isDamage(err) {
				return ErrNoHistory
			} else if err == nil {
				err = visit(changes)
			}
			if err != nil {
				return err
			}
		}
	}
	// The end vouches for all frames before it, even if the start's link is not known.
	if links.link != h.End.link && !links.link.IsZero() {
		return ErrNoHistory
	}
	return nil
}
