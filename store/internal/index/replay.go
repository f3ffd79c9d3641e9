package index

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// replay reads commits from the journal. Those that it visits follow each other with none left out.
type replay struct {
	dir   disk.Dir
	key   *seal.Key
	visit func(changes []Change, end Position) error
	// known is a position that the journal is known to have reached.
	known Position
	// holed says that the journal's start may have been freed.
	holed bool
	// flaw, unless nil, is told of damage that has cost nothing.
	flaw func(error)
	// losses, unless nil, takes note of what cannot be read, and of all commits after a gap. Otherwise a gap is an error.
	losses *Losses

	// end is the place after the last commit that was visited.
	end Position
	// metKnown says that the commits have led to known, as far as links can tell.
	metKnown bool
}

func (r *replay) pastGap() bool { return r.losses != nil && r.losses.HasGap }

func (r *replay) gap(lost error) error {
	if r.losses == nil {
		return lost
	}
	r.losses.HasGap = true
	r.losses.add(lost)
	return nil
}

// from visits the commits after start, and returns the place after the last.
func (r replay) from(start Position) (Position, error) {
	files, err := journalFiles(r.dir)
	if err != nil {
		return Position{}, err
	}
	last := slices.Max(append(files, start.file, r.known.file))
	r.end = start
	for at := start; err == nil && at.file <= last; at = r.after(at.file) {
		if slices.Contains(files, at.file) {
			err = r.file(at, at.file == last)
		} else {
			err = r.gap(fmt.Errorf("%w: %s is missing", ErrDamaged, journalName(at.file)))
		}
	}
	if err == nil && !r.metKnown && !r.known.link.IsZero() && !r.pastGap() && r.flaw != nil {
		r.flaw(fmt.Errorf("%w: the journal is of another history than %s", ErrDamaged, treeName))
	}
	return r.end, err
}

// after returns the start of the next file.
func (r *replay) after(file uint64) Position { return Position{file: file + 1, link: r.end.link} }

func (r *replay) file(start Position, last bool) error {
	f, file, err := openJournalFile(r.dir, start.file)
	if err != nil {
		return err
	}
	defer file.Close()
	at := start
	at.offset = max(at.offset, f.width.headBytes())
	if err := r.commit(nil, at); err != nil {
		return err
	}
	for frames := f.frames(at.offset); ; {
		payload, err := frames.next()
		if errors.Is(err, io.EOF) || errors.Is(err, errBadFrame) {
			var more bool
			if more, err = frames.skipToFrame(); err == nil && !more {
				return r.finish(f, at, last)
			} else if err == nil {
				err = r.gap(fmt.Errorf("%w: %s at byte %d: %w", ErrDamaged, journalName(at.file), at.offset, errBadFrame))
			}
		} else if err == nil {
			at.offset = frames.offset
			err = r.frame(payload, at)
		}
		if err != nil {
			return err
		}
	}
}

// finish tells lost commits from a write that a crash cut short, in a file that has no sound frame from a place on.
func (r *replay) finish(f *journalFile, at Position, last bool) (err error) {
	// Each frame is synced before the next is written, so only the very last can be torn.
	lost := f.hasCommitsPast(at.offset) || at.file == r.known.file && at.before(r.known) || f.width == 0 && !last && at.offset < f.size
	if !lost && at.offset > 0 && at.offset < f.size && !r.holed {
		lost, err = f.isBlank()
	}
	if err != nil {
		return err
	}
	if lost {
		return r.gap(fmt.Errorf("%w: %s is cut short or unreadable from byte %d on", ErrDamaged, journalName(at.file), min(at.offset, f.size)))
	}
	if f.size < at.offset {
		f.flaws = append(f.flaws, "it is cut short, but "+treeName+" has all its commits")
	}
	for _, flaw := range f.flaws {
		if r.flaw != nil {
			r.flaw(fmt.Errorf("%w: %s: %s", ErrDamaged, journalName(at.file), flaw))
		}
	}
	return nil
}

// frame takes a payload that has passed its checksum. One that does not open is no torn write.
func (r *replay) frame(payload []byte, end Position) error {
	frames := chain{r.key, journalRole, r.end.link}
	if r.pastGap() {
		frames.link = seal.ID{}
	}
	var changes []Change
	payload, err := frames.open(payload)
	if err == nil {
		changes, err = decodeChanges(payload)
	}
	if err != nil {
		return r.gap(fmt.Errorf("%w: %s before byte %d: %w", ErrDamaged, journalName(end.file), end.offset, err))
	}
	end.link = frames.link
	return r.commit(changes, end)
}

func (r *replay) commit(changes []Change, end Position) error {
	if r.pastGap() {
		r.losses.drop(changes)
		return nil
	}
	r.end, r.metKnown = end, r.metKnown || end.link == r.known.link
	return r.visit(changes, end)
}

func ignoreCommit([]Change, Position) error { return nil }
