package index

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/flate"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

// The copy holds every record as of the start of one journal file: a frame with
// that position, frames of deflated records in key order, and an empty frame.
const (
	copyName       = "index.copy"
	newCopyName    = "index.copy.new"
	copyFrameBytes = 256 << 10
)

// writeCopy replaces the copy with the records that a reader sees in a state, unless the tree proves damaged.
func writeCopy(r *treeReader, state treeState) error {
	t := r.tree
	file, err := t.dir.Create(newCopyName)
	if err != nil {
		return err
	}
	defer file.Close()
	out := copyWriter{file: file, frames: chain{key: t.key, role: copyRole}, runs: t.newRunWriter()}
	if err = out.writeTree(r, state); err == nil {
		err = file.Sync()
	}
	if err != nil {
		return errors.Join(err, t.dir.Remove(newCopyName))
	}
	return disk.Publish(t.dir, newCopyName, copyName)
}

type copyWriter struct {
	file     disk.File
	offset   int64
	frames   chain
	deflater *flate.Writer
	runs     runWriter
}

func (w *copyWriter) writeTree(r *treeReader, state treeState) error {
	header := newFrame()
	state.applied.appendLinked(&header, r.tree.key)
	if err := w.write(header); err != nil {
		return err
	}
	var records []Change
	size := 0
	err := r.eachBlock(state, func(b block) error {
		inBlock, err := decodeRun(b.records)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		w.runs.noteSalt(inBlock)
		for _, record := range inBlock {
			records, size = append(records, record), size+record.encodedSize("")
		}
		if len(records) > 0 && (size >= copyFrameBytes || b.upTo == lastKey) {
			err = w.writeRecords(records)
			records, size = records[:0], 0
		}
		return err
	})
	if err != nil {
		return err
	}
	return w.write(newFrame())
}

func (w *copyWriter) writeRecords(records []Change) (err error) {
	frame := bytes.NewBuffer(newFrame())
	if w.deflater != nil {
		w.deflater.Reset(frame)
	} else if w.deflater, err = flate.NewWriter(frame, 5); err != nil {
		return err
	}
	run, _ := w.runs.encode(records, noLimits)
	_, err = w.deflater.Write(run)
	if err := errors.Join(err, w.deflater.Close()); err != nil {
		return err
	}
	return w.write(frame.Bytes())
}

// Inflate returns the changes of a deflated run.
func Inflate(payload []byte) ([]Change, error) {
	if len(payload) == 0 {
		return nil, nil
	}
	encoded, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(payload)), maxUnpackedBytes))
	if err != nil || len(encoded) == maxUnpackedBytes {
		return nil, errors.Join(wire.ErrMalformed, err)
	}
	return decodeRun(encoded)
}

func (w *copyWriter) write(frame []byte) error {
	n, err := w.file.WriteAt(w.frames.frame(frame, w.offset), w.offset)
	w.offset += int64(n)
	return err
}

// copyPosition returns the place in the journal that the copy is current to.
func copyPosition(dir disk.Dir, key *seal.Key) (Position, error) {
	frames, file, err := openFrames(dir, copyName)
	if err != nil {
		return Position{}, copyError(err)
	}
	defer file.Close()
	return readCopyHeader(frames, &chain{key: key, role: copyRole})
}

func readCopyHeader(frames *frameReader, links *chain) (Position, error) {
	payload, err := links.next(frames)
	if err != nil {
		return Position{}, copyError(err)
	}
	fields := wire.NewReader(payload)
	at := readLinked(&fields, links.key)
	return at, copyError(fields.Finish())
}

// all visits the copy's records and then every later commit.
func (r replay) all() (Position, error) {
	start, err := r.copy()
	if err != nil {
		return Position{}, err
	}
	return r.from(start)
}

// copy visits the copy's records and returns where in the journal to go on.
func (r replay) copy() (Position, error) {
	frames, file, err := openFrames(r.dir, copyName)
	if err != nil {
		return Position{}, copyError(err)
	}
	defer file.Close()
	frames.file = &patientReader{file: frames.file}
	links := &chain{key: r.key, role: copyRole}
	start, err := readCopyHeader(frames, links)
	if r.losses != nil && isDamage(err) {
		r.losses.add(err)
		start, err = r.guessCopyHeader(frames)
	}
	for lastSeen, inHole := "", false; err == nil; {
		var changes []Change
		at := frames.offset
		payload, frameErr := links.next(frames)
		if frameErr == nil {
			changes, frameErr = Inflate(payload)
		}
		if frameErr != nil && (r.losses == nil || !isDamage(frameErr)) {
			return start, copyError(frameErr)
		}
		if frameErr != nil {
			r.losses.add(copyError(frameErr))
			if !inHole {
				r.losses.Holes, inHole = append(r.losses.Holes, Hole{lastSeen, lastKey}), true
			}
			if links.link = (seal.ID{}); frames.offset == at {
				if more, err := frames.skipToFrame(); !more {
					return start, err
				}
			}
			continue
		}
		if len(changes) == 0 {
			break
		}
		if inHole {
			r.losses.Holes[len(r.losses.Holes)-1].Before, inHole = changes[0].Key, false
		}
		lastSeen, err = changes[len(changes)-1].Key, r.visit(changes, start)
	}
	return start, err
}

// guessCopyHeader starts at the oldest file of the journal. If the copy is newer, commits that it has are applied again, to the same end.
func (r replay) guessCopyHeader(frames *frameReader) (Position, error) {
	files, err := journalFiles(r.dir)
	if err != nil {
		return Position{}, err
	}
	// The header is short, so a frame that starts any later follows a hole.
	first, maxHeaderBytes := *frames, 2*seal.FrameHeaderBytes
	if r.key != nil {
		maxHeaderBytes += 2 * chainOverhead
	}
	first.offset = 0
	if found, err := first.skipToFrame(); err != nil {
		return Position{}, err
	} else if found && first.offset <= int64(maxHeaderBytes) {
		*frames = first
	}
	return Position{file: append(files, 1)[0]}, nil
}

func copyError(err error) error {
	if !isDamage(err) {
		return err
	}
	return fmt.Errorf("%w: %s: %w", ErrDamaged, copyName, err)
}
