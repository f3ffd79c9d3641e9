package index

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/wire"
)

const journalPrefix = "journal-"

// position is a place between two frames of the journal.
type position struct {
	file   uint64
	offset int64
}

func (p position) before(other position) bool {
	return p.file < other.file || p.file == other.file && p.offset < other.offset
}

func (p position) appendTo(w *wire.Writer) {
	w.Uint(p.file)
	w.Size(p.offset)
}

func readPosition(r *wire.Reader) position { return position{file: r.Uint(), offset: r.Size()} }

func journalName(file uint64) string { return fmt.Sprintf("%s%08d", journalPrefix, file) }

// journalFiles returns the numbers of the journal's files in order.
func journalFiles(dir disk.Dir) ([]uint64, error) {
	names, err := dir.List(".")
	var files []uint64
	for _, name := range names {
		file, parseErr := strconv.ParseUint(strings.TrimPrefix(name, journalPrefix), 10, 64)
		if parseErr == nil && name == journalName(file) {
			files = append(files, file)
		}
	}
	slices.Sort(files)
	return files, err
}

// replay reads commits from the journal.
type replay struct {
	dir   disk.Dir
	visit func(changes []change, end position) error
	// gap is told of commits that are lost, and returns nil to go on without them.
	gap func(error) error
}

// from visits every commit after start, and returns where the next one belongs.
func (r replay) from(start position) (position, error) {
	files, err := journalFiles(r.dir)
	if err != nil {
		return position{}, err
	}
	last := slices.Max(append(files, start.file))
	for at := start; ; at = (position{file: at.file + 1}) {
		if slices.Contains(files, at.file) {
			at, err = r.file(at, at.file == last)
		} else {
			err = r.gap(fmt.Errorf("%w: %s is missing", ErrDamaged, journalName(at.file)))
		}
		if err != nil || at.file == last {
			return at, err
		}
	}
}

func (r replay) file(at position, last bool) (position, error) {
	frames, file, err := openFrames(r.dir, journalName(at.file), at.offset)
	if err != nil {
		return at, err
	}
	defer file.Close()
	for {
		payload, err := frames.next()
		switch {
		case err == nil:
			at.offset = frames.offset
			err = r.commit(payload, at)
		case errors.Is(err, io.EOF):
			return at, nil
		case errors.Is(err, errBadFrame):
			lost := fmt.Errorf("%w: %s at byte %d: %w", ErrDamaged, journalName(at.file), frames.offset, err)
			var more bool
			if more, err = frames.skipToFrame(); err != nil {
				return at, err
			}
			// Each frame is synced before the next is written, so only the very last can be torn.
			if !more && last && frames.offset <= frames.size {
				return at, nil
			}
			if err = r.gap(lost); !more {
				return at, err
			}
		}
		if err != nil {
			return at, err
		}
	}
}

func (r replay) commit(payload []byte, end position) error {
	changes, err := decodeChanges(payload)
	if err != nil {
		return r.gap(fmt.Errorf("%w: %s before byte %d: %w", ErrDamaged, journalName(end.file), end.offset, err))
	}
	return r.visit(changes, end)
}

// journal appends commits.
type journal struct {
	dir  disk.Dir
	file disk.File // nil until prepared
	end  position
	tail *tail
}

// prepare opens the file and cuts off what a crash or a failed write left after the last commit.
func (j *journal) prepare() error {
	if j.file != nil {
		return nil
	}
	file, err := j.dir.OpenForWriting(journalName(j.end.file))
	if err != nil {
		return err
	}
	// Cutting also frees the blocks that were set aside.
	info, err := j.dir.Stat(journalName(j.end.file))
	if err == nil && info.Size != j.end.offset {
		// What cannot be read is cut off too.
		if padded, _ := isPadded(file, j.end.offset, info.Size); !padded {
			err = file.Truncate(j.end.offset)
			j.tail.reset(journalName(j.end.file), j.end.offset)
		}
	}
	// The sync also covers commits that a killed process wrote but never synced.
	if err := errors.Join(err, file.Sync()); err != nil {
		return errors.Join(err, file.Close())
	}
	j.file = file
	return nil
}

// isPadded reports whether a file of a size has padding after end, and nothing else.
func isPadded(file disk.File, end, size int64) (bool, error) {
	padding := disk.Padding(end)
	if len(padding) == 0 || size != end+int64(len(padding)) {
		return false, nil
	}
	rest := make([]byte, len(padding))
	_, err := file.ReadAt(rest, end)
	return err == nil && bytes.Equal(rest, padding), err
}

// append makes one commit durable. After a failure it may be tried again:
// the whole frame is written anew, so nothing rests on a failed sync.
func (j *journal) append(changes []change) error {
	if err := j.prepare(); err != nil {
		return err
	}
	frame := finishFrame(appendChanges(newFrame(), changes), j.end.offset)
	// Failing here leaves nothing to cut off. A mere guess that there is no room is put to the test.
	j.tail.retry()
	if err := j.tail.secure(j.dir, int64(len(frame))); err != nil && !errors.Is(err, errNoRoom) {
		return err
	}
	end := j.end.offset + int64(len(frame))
	_, err := j.file.WriteAt(append(frame, disk.Padding(end)...), j.end.offset)
	if err == nil {
		err = j.file.Sync()
	}
	if err != nil {
		j.close()
		return err
	}
	j.end.offset = end
	j.tail.use(end)
	return nil
}

// cutPadding leaves a damaged file as it is. It syncs in any case, since an earlier cut may not be durable.
func (j *journal) cutPadding() error {
	name := journalName(j.end.file)
	file, err := j.dir.OpenForWriting(name)
	if err != nil {
		return ignoreMissing(err)
	}
	defer file.Close()
	info, err := j.dir.Stat(name)
	if err == nil {
		var padded bool
		if padded, err = isPadded(file, j.end.offset, info.Size); padded {
			j.tail.reset(name, j.end.offset)
			err = file.Truncate(j.end.offset)
		}
	}
	return errors.Join(err, file.Sync())
}

// startFile continues the journal in a new, empty file.
func (j *journal) startFile() error {
	// Only the last file may end in padding.
	if err := j.cutPadding(); err != nil {
		return err
	}
	next := position{file: j.end.file + 1}
	if err := disk.CreateInPlace(j.dir, journalName(next.file)); err != nil {
		return errors.Join(err, ignoreMissing(j.dir.Remove(journalName(next.file))))
	}
	if err := j.dir.Sync("."); err != nil {
		return errors.Join(err, j.dir.Remove(journalName(next.file)))
	}
	j.close()
	j.end = next
	j.tail.reset(journalName(next.file), 0)
	return nil
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // All that counts was synced.
		j.file = nil
	}
}
