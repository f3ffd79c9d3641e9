package index

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
	"bczfs/store/internal/wire"
)

const (
	journalPrefix  = "journal-"
	newJournalName = "journal.new"
	// longFileBytes keeps a file quick to check against its head, which each mount does.
	longFileBytes = 16 << 20
)

// Position is a place between two frames of the journal.
type Position struct {
	file   uint64
	offset int64
	// link is what a sealed frame here starts with, or zero if that is not known.
	link seal.ID
}

func (p Position) before(other Position) bool {
	return p.file < other.file || p.file == other.file && p.offset < other.offset
}

func (p Position) AppendTo(w *wire.Writer) {
	w.Uint(p.file)
	w.Size(p.offset)
}

func ReadPosition(r *wire.Reader) Position { return Position{file: r.Uint(), offset: r.Size()} }

// appendLinked is for the index's own files.
func (p Position) appendLinked(w *wire.Writer, key *seal.Key) {
	if p.AppendTo(w); key != nil {
		*w = append(*w, p.link[:]...)
	}
}

func readLinked(r *wire.Reader, key *seal.Key) Position {
	p := ReadPosition(r)
	if key != nil {
		copy(p.link[:], r.Bytes(len(p.link)))
	}
	return p
}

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

// journal appends commits.
type journal struct {
	dir  disk.Dir
	key  *seal.Key
	file disk.File // nil until prepared
	end  Position
	tail *tail
	// upgrade goes before a file with a head is made, which older programs would take for damage.
	upgrade func() error

	// nextWidth returns that of a new file.
	nextWidth func() width
	// isLarge says that the store can afford a wide head.
	isLarge atomic.Bool

	// stripes cover the file up to end. A file without a head has none.
	stripes []stripe
	// lastBlock is the file from the start of end's block. Writing it again spares a read, which might fail.
	lastBlock []byte
	slot      [slotBytes]byte
	// unwritten has the blocks that the file still has wrong.
	unwritten []mend
}

type stripe struct {
	parity *parity
	// spareSlot may be overwritten: the other is durable, and covers all commits.
	spareSlot int
	// slotsAgree says that both have the parity, so that only what changes need be written.
	slotsAgree bool
}

func (j *journal) width() width { return width(len(j.stripes)) }

// isEmpty reports whether the last file has no commit.
func (j *journal) isEmpty() bool { return j.end.offset == j.width().headBytes() }

// resume takes up the file that an earlier run has left. It syncs the commits that a killed process wrote but never synced.
func (j *journal) resume() error {
	f, reading, err := openJournalFile(j.dir, j.end.file)
	if err != nil {
		return err
	}
	defer reading.Close()
	j.stripes, j.unwritten = make([]stripe, f.width), f.mends
	for i, sound := range f.soundSlots {
		j.stripes[i].spareSlot = 1 - sound
	}
	// Until the store has been measured, it is taken to be as it was.
	if j.isLarge.Store(f.width == wide); f.width > 0 {
		if err := j.cover(f, min(f.newest.from, blockStart(j.end.offset))); err != nil {
			return err
		}
	}
	file, err := j.dir.OpenForWriting(journalName(j.end.file))
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return err
	}
	// A block that has failed once may not take a write either.
	if err = j.prepare(); len(f.flaws) > 0 && isDamage(err) {
		err = j.abandonFile()
	} else if len(f.flaws) > 0 && err == nil {
		err = j.startFileIfRoom()
	}
	if disk.IsFull(err) {
		return nil // The first commit tries again, and has ways to make room.
	}
	return err
}

// cover works out the parity of the file from an offset on.
func (j *journal) cover(file io.ReaderAt, from int64) error {
	parities, lastBlock := make([]*parity, j.width()), make([]byte, j.end.offset%blockBytes)
	_, err := file.ReadAt(lastBlock, blockStart(j.end.offset))
	for i := range parities {
		p := &parity{stamp: stamp{width: j.width(), stripe: i, from: from, end: j.end.offset, acknowledged: j.end.offset}}
		parities[i], err = p, errors.Join(err, p.eachCovered(file, p.toggle))
	}
	if err != nil {
		return err
	}
	for i, p := range parities {
		j.stripes[i].parity = p
	}
	j.lastBlock = lastBlock
	return nil
}

// uncover takes the blocks before a place out of the parity, so that they can be freed.
func (j *journal) uncover(upTo Position) error {
	if j.width() == 0 || upTo.file != j.end.file || upTo.offset <= j.stripes[0].parity.from {
		return nil
	}
	f, reading, err := openJournalFile(j.dir, j.end.file)
	if err != nil {
		return err
	}
	defer reading.Close()
	if err := j.cover(f, upTo.offset); err != nil {
		return err
	}
	j.close()
	return j.prepare()
}

// prepare opens the file and undoes what a crash, a failed write or a bad block has done to it.
func (j *journal) prepare() error {
	if j.file != nil {
		return nil
	}
	file, err := j.dir.OpenForWriting(journalName(j.end.file))
	if err != nil {
		return err
	}
	for i := 0; i < len(j.unwritten) && err == nil; i++ {
		m := j.unwritten[i]
		_, err = file.WriteAt(slices.Concat(m.right, disk.Padding(int64(len(m.right)))), m.offset)
	}
	if err == nil {
		err = j.cutAfterEnd(file)
	}
	if err == nil {
		var all []*parity
		for _, s := range j.stripes {
			all = append(all, s.parity)
		}
		err = j.sync(file, all, all)
	}
	if err != nil {
		return errors.Join(err, file.Close())
	}
	j.file, j.unwritten = file, nil
	return nil
}

func (j *journal) cutAfterEnd(file disk.File) error {
	info, err := j.dir.Stat(journalName(j.end.file))
	if err != nil || info.Size == j.end.offset {
		return err
	}
	// What cannot be read is cut off too. Cutting also frees the blocks that were set aside.
	if padded, _ := isPadded(file, j.end.offset, info.Size); padded {
		return nil
	}
	j.tail.reset(journalName(j.end.file), j.end.offset)
	return file.Truncate(j.end.offset)
}

// sync makes the file durable, and with it the parity of some stripes. It then leaves word of that with some of those.
func (j *journal) sync(file disk.File, changed, told []*parity) error {
	var spans [wide]struct{ from, to int }
	writeSpareSlot := func(p *parity) error {
		span := spans[p.stripe]
		p.encode(&j.slot)
		_, err := file.WriteAt(j.slot[span.from:span.to], int64(p.stripe*pairBytes+j.stripes[p.stripe].spareSlot*slotBytes+span.from))
		return err
	}
	for _, p := range changed {
		s, span := j.stripes[p.stripe], &spans[p.stripe]
		if span.to = slotBytes; s.slotsAgree {
			span.from, span.to = p.changedBlocks(s.parity)
		}
		if err := writeSpareSlot(p); err != nil {
			return err
		}
	}
	if err := file.Sync(); err != nil {
		return err
	}
	for _, p := range changed {
		j.stripes[p.stripe], p.acknowledged = stripe{parity: p, spareSlot: 1 - j.stripes[p.stripe].spareSlot}, p.end
	}
	for _, p := range told {
		// The next commit overwrites this, most likely before it has cost the disk a write. No commit depends on it.
		j.stripes[p.stripe].slotsAgree = writeSpareSlot(p) == nil
	}
	return nil
}

// parityWith returns that of each stripe that changes as blocks are written from the last one on. The stripe in which they end is the first.
func (j *journal) parityWith(blocks []byte, end int64) (changed []*parity) {
	start, replaced := j.end.offset-int64(len(j.lastBlock)), slices.Concat(j.lastBlock, disk.Padding(j.end.offset))
	for at := blockStart(end - 1); at >= start && len(changed) < len(j.stripes); at -= blockBytes {
		next := new(*j.stripes[j.width().stripeAt(at)].parity)
		next.end, next.acknowledged = end, j.end.offset
		next.toggle(replaced, start)
		next.toggle(blocks, start)
		changed = append(changed, next)
	}
	return changed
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
func (j *journal) append(changes []Change) error {
	if j.width() == 0 {
		if err := j.startFileIfRoom(); err != nil {
			return err
		}
	}
	if err := j.prepare(); err != nil {
		return err
	}
	frames := chain{j.key, journalRole, j.end.link}
	frame := frames.frame(appendChanges(newFrame(), changes), j.end.offset)
	// Failing here leaves nothing to cut off. A mere guess that there is no room is put to the test.
	j.tail.retry()
	if err := j.tail.secure(j.dir, int64(len(frame))); err != nil && !errors.Is(err, errNoRoom) {
		return err
	}
	start, end := j.end.offset-int64(len(j.lastBlock)), j.end.offset+int64(len(frame))
	blocks := slices.Concat(j.lastBlock, frame, disk.Padding(end))
	changed := j.parityWith(blocks, end)
	_, err := j.file.WriteAt(blocks, start)
	if err == nil {
		err = j.sync(j.file, changed, changed[:min(len(changed), 1)])
	}
	if err != nil {
		j.close()
		return err
	}
	if j.width() > 0 {
		j.lastBlock = append(j.lastBlock[:0], blocks[blockStart(end)-start:end-start]...)
	}
	j.end.offset, j.end.link = end, frames.link
	j.tail.use(end)
	return nil
}

// cutPadding leaves a damaged file as it is. It syncs in any case, since an earlier cut may not be durable.
func (j *journal) cutPadding() error {
	name := journalName(j.end.file)
	file, err := j.dir.OpenForWriting(name)
	if err != nil {
		return disk.IgnoreMissing(err)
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

// startFileIfRoom stays with a file, and the blocks that it owns, unless the disk can easily replace them.
func (j *journal) startFileIfRoom() error {
	if disk.Measure(j.dir).Free < j.tail.bytes()+minRewriteBytes {
		return nil
	}
	if err := j.startFile(); !disk.IsFull(err) {
		return err
	}
	return nil
}

// startFile continues the journal in a new file.
func (j *journal) startFile() error {
	// Only the last file may end in a torn frame or in padding.
	if err := j.prepare(); err != nil {
		return err
	}
	if err := j.cutPadding(); err != nil {
		return err
	}
	return j.abandonFile()
}

// abandonFile is startFile, but leaves the old files as they are.
func (j *journal) abandonFile() error {
	files, err := journalFiles(j.dir)
	if err := errors.Join(err, j.upgrade()); err != nil {
		return err
	}
	w := j.nextWidth()
	next := Position{slices.Max(append(files, j.end.file)) + 1, w.headBytes(), j.end.link}
	if err := createJournalFile(j.dir, next.file, w); err != nil {
		return err
	}
	j.moveTo(next)
	for i := range int(w) {
		j.stripes = append(j.stripes, stripe{parity: w.emptyParity(i)})
	}
	return nil
}

// moveTo goes on in another file, as one without a head.
func (j *journal) moveTo(end Position) {
	j.close()
	j.end, j.stripes, j.lastBlock, j.unwritten = end, nil, nil, nil
	j.tail.reset(journalName(end.file), end.offset)
}

// createJournalFile names a file only once its head is durable.
func createJournalFile(dir disk.Dir, number uint64, w width) error {
	file, err := dir.Create(newJournalName)
	if err != nil {
		return err
	}
	defer file.Close()
	file.WriteInPlace()
	var slot [slotBytes]byte
	w.emptyParity(0).encode(&slot)
	if _, err = file.WriteAt(slices.Repeat(slot[:], 2*int(w)), 0); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = disk.Publish(dir, newJournalName, journalName(number))
	}
	if err != nil {
		return errors.Join(err, disk.IgnoreMissing(dir.Remove(newJournalName)), disk.IgnoreMissing(dir.Remove(journalName(number))))
	}
	return nil
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // All that counts was synced.
		j.file = nil
		for i := range j.stripes {
			j.stripes[i].slotsAgree = false
		}
	}
}
