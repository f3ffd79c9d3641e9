package index

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/seal"
)

// badSector is a disk on which one block of a file can be neither read nor written.
type badSector struct {
	disk.Dir
	name   string
	offset int64
}

type badSectorFile struct {
	disk.File
	offset int64
}

func (d badSector) wrap(name string, open func(string) (disk.File, error)) (disk.File, error) {
	file, err := open(name)
	if err != nil || name != d.name {
		return file, err
	}
	return badSectorFile{file, d.offset}, nil
}

func (d badSector) Open(name string) (disk.File, error) { return d.wrap(name, d.Dir.Open) }

func (d badSector) OpenForWriting(name string) (disk.File, error) {
	return d.wrap(name, d.Dir.OpenForWriting)
}

func (f badSectorFile) access(call func([]byte, int64) (int, error), data []byte, offset int64) (int, error) {
	if offset < f.offset+blockBytes && f.offset < offset+int64(len(data)) {
		return 0, syscall.EIO
	}
	return call(data, offset)
}

func (f badSectorFile) ReadAt(into []byte, offset int64) (int, error) {
	return f.access(f.File.ReadAt, into, offset)
}

func (f badSectorFile) WriteAt(data []byte, offset int64) (int, error) {
	return f.access(f.File.WriteAt, data, offset)
}

func cloneDir(t *testing.T, dir disk.Dir) disk.Dir {
	path := t.TempDir()
	must(t, os.CopyFS(path, os.DirFS(dir.Path("."))))
	return disk.OS(path)
}

func overwrite(t *testing.T, dir disk.Dir, name string, offset int64, data []byte) {
	file, err := dir.OpenForWriting(name)
	must(t, err)
	_, err = file.WriteAt(data, offset)
	must(t, errors.Join(err, file.Close()))
}

// eachWidth runs a test on an index whose journal is empty.
func eachWidth(t *testing.T, test func(t *testing.T, dir *tightDisk, db *DB, name string)) {
	for _, w := range []width{narrow, wide} {
		t.Run(fmt.Sprint(w), func(t *testing.T) {
			t.Parallel()
			dir := newTightDisk(t)
			db := openWith(t, dir, w)
			defer db.Close()
			test(t, dir, db, journalName(db.journal.end.file))
		})
	}
}

func openWith(t *testing.T, dir disk.Dir, w width) *DB {
	db := openForTest(t, dir)
	if w == wide {
		db.Fit(largeBytes)
	}
	if must(t, db.Tidy(Routine)); db.journal.width() != w {
		t.Fatalf("the journal has %d stripes, want %d", db.journal.width(), w)
	}
	return db
}

var garbage = bytes.Repeat([]byte("garbage!"), blockBytes/8)

// commitSome makes commits that share a block, and others that span several.
func commitSome(t *testing.T, db *DB, random *rand.Rand, model map[string]string, count int) {
	for i := range count {
		if i%4 == 1 {
			changeAtRandom(t, db, random, model)
		} else {
			key := fmt.Sprint("small", i)
			model[key] = fmt.Sprint(random.Uint64())
			must(t, db.Update(put(key, model[key])))
		}
		must(t, db.Commit())
	}
}

func openReading(dir disk.Dir, like *DB) (*DB, error) {
	options := like.options
	options.ReadOnly = true
	return Open(dir, options)
}

// expectIntact returns what a check finds.
func expectIntact(t *testing.T, what string, dir disk.Dir, like *DB, states ...map[string]string) []error {
	t.Helper()
	db, err := openReading(dir, like)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	defer db.Close()
	if got := recordsOf(t, db); !slices.ContainsFunc(states, func(state map[string]string) bool { return maps.Equal(got, state) }) {
		t.Fatalf("%s: commits are lost", what)
	}
	return db.Check()
}

func TestAnyOneBadBlockLosesNoCommit(t *testing.T) {
	victim, want := newTightDisk(t), map[string]string{}
	db, name := openForTest(t, victim), journalName(1)
	random := rand.New(rand.NewPCG(1, 1))
	commitSome(t, db, random, want, 4)
	must(t, db.Checkpoint())
	commitSome(t, db, random, want, 12)
	must(t, db.Close())
	for offset := int64(0); offset < db.journal.end.offset; offset += blockBytes {
		for _, way := range []string{"zeroed", "garbled", "unreadable", "garbled, and the tree lost", "cut off"} {
			what, dir := fmt.Sprint("with the block at ", offset, " ", way), cloneDir(t, victim)
			switch way {
			case "zeroed":
				overwrite(t, dir, name, offset, make([]byte, blockBytes))
			case "unreadable":
				dir = badSector{dir, name, offset}
			case "cut off":
				if offset != blockStart(db.journal.end.offset) {
					continue
				}
				must(t, os.Truncate(dir.Path(name), offset))
			case "garbled, and the tree lost":
				must(t, dir.Remove(treeName))
				fallthrough
			default:
				overwrite(t, dir, name, offset, garbage)
			}
			if found := expectIntact(t, what, dir, db, want); !strings.Contains(fmt.Sprint(found), name) {
				t.Errorf("%s, a check finds %v", what, found)
			}
			mounted, more := openForTest(t, dir), maps.Clone(want)
			commitSome(t, mounted, random, more, 1)
			if way != "unreadable" {
				// The first fault is mended by now, so a second does no harm.
				again := cloneDir(t, dir)
				overwrite(t, again, journalName(mounted.journal.end.file), blockStart(mounted.journal.end.offset-1), garbage)
				expectIntact(t, what+" and then another", again, db, more)
			}
			must(t, errors.Join(mounted.Tidy(Routine), mounted.Close()))
			if found := expectIntact(t, what+", once mounted", dir, db, more); len(found) > 0 {
				t.Errorf("%s, a mount leaves %v", what, found)
			}
		}
	}
}

func TestOneBadBlockAfterAnyPowerCut(t *testing.T) {
	eachWidth(t, func(t *testing.T, dir *tightDisk, db *DB, name string) {
		random, w := rand.New(rand.NewPCG(2, 2)), db.journal.width()
		committed, current := map[string]string{}, map[string]string{}
		dir.BeforeStep = func(step string) error {
			for _, survival := range []float64{0, 0.5, 1} {
				image := disk.OS(t.TempDir())
				must(t, dir.PowerCut(image.Path("."), random, survival))
				if found := expectIntact(t, "cut before "+step, image, db, committed, current); len(found) > 0 {
					t.Fatalf("a power cut before %s is taken for damage: %v", step, found)
				}
				if !db.journal.isEmpty() {
					overwrite(t, image, name, blockStart(db.journal.end.offset-1-random.Int64N(db.journal.end.offset-w.headBytes()+pairBytes)), garbage)
					expectIntact(t, "cut before "+step+", and a bad block", image, db, committed, current)
				}
			}
			return nil
		}
		for range 12 {
			commitSome(t, db, random, current, 1)
			committed = maps.Clone(current)
			changeAtRandom(t, db, random, current)
			must(t, db.Commit())
			committed = maps.Clone(current)
		}
	})
}

func TestTornCommitSparesThoseInItsBlock(t *testing.T) {
	eachWidth(t, func(t *testing.T, dir *tightDisk, db *DB, name string) {
		random, want := rand.New(rand.NewPCG(3, 3)), map[string]string{}
		for i := range 8 {
			commitSome(t, db, random, want, 1+i%2)
			// The worst that the next commit can do is to garble all that it writes to.
			image := cloneDir(t, dir)
			for i, s := range db.journal.stripes {
				overwrite(t, image, name, int64(i*pairBytes+s.spareSlot*slotBytes), slices.Repeat(garbage, 2))
			}
			overwrite(t, image, name, blockStart(db.journal.end.offset), slices.Repeat(garbage, 3))
			expectIntact(t, fmt.Sprint("in round ", i), image, db, want)
		}
	})
}

func TestCommitCostsOneSync(t *testing.T) {
	dir, syncs := newTightDisk(t), 0
	db := openForTest(t, dir)
	defer db.Close()
	dir.BeforeStep = func(step string) error {
		if !strings.HasPrefix(step, "write journal") {
			syncs++
		}
		return nil
	}
	if commitSome(t, db, rand.New(rand.NewPCG(1, 1)), map[string]string{}, 20); syncs != 20 {
		t.Errorf("20 commits took %d steps besides their writes", syncs)
	}
}

func TestLostTailIsNoticed(t *testing.T) {
	eachWidth(t, func(t *testing.T, victim *tightDisk, db *DB, name string) {
		random := rand.New(rand.NewPCG(4, 4))
		commitSome(t, db, random, map[string]string{}, 6)
		lengths := []int64{0, 1, blockBytes, slotBytes, pairBytes, db.journal.width().headBytes(), db.journal.end.offset}
		// Even the last commit alone is missed.
		must(t, errors.Join(db.Update(put("last", strings.Repeat("v", int(db.journal.width()+2)*blockBytes))), db.Commit(), db.Close()))
		for _, length := range lengths {
			for _, zeroed := range []bool{false, true} {
				dir := cloneDir(t, victim)
				if must(t, os.Truncate(dir.Path(name), length)); zeroed {
					must(t, os.Truncate(dir.Path(name), db.journal.end.offset))
				}
				if _, err := Open(dir, db.options); !errors.Is(err, ErrDamaged) {
					t.Errorf("with %d bytes left (the rest zeroed: %v), Open gives %v", length, zeroed, err)
				}
			}
		}
	})
}

func TestParityHoldsOnceTheJournalsStartIsFreed(t *testing.T) {
	eachWidth(t, func(t *testing.T, dir *tightDisk, db *DB, name string) {
		random, want := rand.New(rand.NewPCG(5, 5)), map[string]string{}
		commitSome(t, db, random, want, 32)
		must(t, errors.Join(db.giveUpCopy(), db.Checkpoint()))
		commitSome(t, db, random, want, 1)
		if !db.discardJournal() || db.discarded.offset < db.journal.width().headBytes()+2*blockBytes {
			t.Fatalf("the journal was freed only up to %+v", db.discarded)
		}
		must(t, db.Close())
		overwrite(t, dir, name, blockStart(db.journal.end.offset-1), garbage)
		expectIntact(t, "with a hole", dir, db, want)
	})
}

func TestOldJournalGoesOnWithParity(t *testing.T) {
	for w, stored := range map[width]int64{narrow: 0, wide: largeBytes} {
		dir, want := cloneDir(t, disk.OS("testdata/halfway")), goldenRecords("new")
		db := openForTest(t, dir)
		db.Fit(stored)
		commitSome(t, db, rand.New(rand.NewPCG(6, 6)), want, 1)
		if must(t, db.Close()); db.journal.width() != w {
			t.Errorf("the journal has %d stripes, want %d", db.journal.width(), w)
		}
		overwrite(t, dir, journalName(db.journal.end.file), blockStart(db.journal.end.offset), garbage)
		expectIntact(t, "after an upgrade", dir, db, want)
	}
}

func TestLongJournalGoesOnInAnotherFile(t *testing.T) {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	defer db.Close()
	first, err := db.History(put("a", "1"))
	must(t, err)
	first.Close()
	for range 17 {
		must(t, errors.Join(db.Update(put("large", strings.Repeat("v", 1<<20))), db.Commit()))
	}
	must(t, db.Checkpoint())
	second, err := db.History(put("b", "2"))
	must(t, err)
	defer second.Close()
	commits := 0
	must(t, second.Since(first.End, func([]Change) error { commits++; return nil }))
	if commits != 18 || second.End.file != 2 || len(db.Check()) > 0 {
		t.Errorf("up to %+v there are %d commits, and a check gives %v", second.End, commits, db.Check())
	}
}

func TestABurstAnywhereInALargeStoresJournalLosesNoCommit(t *testing.T) {
	t.Parallel()
	victim, want, random := disk.OS(t.TempDir()), map[string]string{}, rand.New(rand.NewPCG(7, 7))
	must(t, Create(victim, nil))
	small := openForTest(t, victim)
	commitSome(t, small, random, want, 4)
	must(t, small.Close())
	db := openWith(t, victim, wide)
	commitSome(t, db, random, want, 60)
	want["large"] = strings.Repeat("v", 80<<10)
	must(t, errors.Join(db.Update(put("large", want["large"])), db.Commit()))
	commitSome(t, db, random, want, 3)
	must(t, db.Close())
	for name, end := range map[string]int64{journalName(1): small.journal.end.offset, journalName(2): db.journal.end.offset} {
		for offset := int64(0); offset < end; offset += blockBytes {
			what, dir := fmt.Sprint("with a burst in ", name, " at ", offset), cloneDir(t, victim)
			burst := slices.Repeat(garbage, 17)
			if offset/blockBytes%2 == 0 {
				clear(burst)
			}
			overwrite(t, dir, name, offset, burst[:min(int64(len(burst)), blockStart(end+blockBytes-1)-offset)])
			if found := expectIntact(t, what, dir, db, want); !strings.Contains(fmt.Sprint(found), name) {
				t.Errorf("%s, a check finds %v", what, found)
			}
			if offset/blockBytes%7 > 0 {
				continue
			}
			mounted, more := openForTest(t, dir), maps.Clone(want)
			commitSome(t, mounted, random, more, 1)
			_, err := mounted.Scrub(t.Context(), true)
			must(t, errors.Join(err, mounted.Tidy(Routine), mounted.Close()))
			if found := expectIntact(t, what+", once mounted", dir, db, more); len(found) > 0 || mounted.journal.width() != wide {
				t.Errorf("%s, a mount leaves %v, and %d stripes", what, found, mounted.journal.width())
			}
		}
	}
}

func TestAStoreThatShrinksGivesUpItsWideHead(t *testing.T) {
	db := openWith(t, newTightDisk(t), wide)
	defer db.Close()
	for _, c := range []struct {
		stored int64
		want   width
	}{{largeBytes - 1, wide}, {0, narrow}, {largeBytes - 1, narrow}} {
		db.Fit(c.stored)
		must(t, db.Tidy(Tight))
		settled := db.journal.end
		if must(t, db.Tidy(Tight)); db.journal.width() != c.want || db.journal.end != settled {
			t.Errorf("with %d bytes there are %d stripes, and tidying again goes from %+v to %+v", c.stored, db.journal.width(), settled, db.journal.end)
		}
	}
}

func TestAStampAmongCommitsMakesNoHead(t *testing.T) {
	var slot [slotBytes]byte
	wide.emptyParity(0).encode(&slot)
	file := seal.Frame(slices.Concat(make([]byte, slotBytes), slot[:]), 0)
	if w, err := widthOf(bytes.NewReader(file), int64(len(file))); w != 0 || err != nil {
		t.Errorf("the width is %d: %v", w, err)
	}
}

func BenchmarkCommit(b *testing.B) {
	for _, bytes := range []int{200, 20_000} {
		for _, stored := range []int64{0, largeBytes} {
			b.Run(fmt.Sprintf("bytes=%d/stored=%d", bytes, stored), func(b *testing.B) {
				dir := disk.OS(b.TempDir())
				must(b, Create(dir, nil))
				db := openForTest(b, dir)
				defer db.Close()
				db.Fit(stored)
				must(b, db.Tidy(Routine))
				for b.Loop() {
					must(b, errors.Join(db.Update(put("key", strings.Repeat("v", bytes))), db.Commit()))
				}
			})
		}
	}
}

func FuzzJournalFile(f *testing.F) {
	f.Add([]byte("commits"), []byte("damage"), uint32(pairBytes+3), int64(0), false)
	f.Add(slices.Repeat(garbage, 2), []byte{0}, uint32(stampAt), int64(0), false)
	f.Add([]byte("commits"), []byte{}, uint32(0), int64(1<<62), false)
	f.Add(slices.Repeat(garbage, 3), slices.Repeat(garbage[1:], 9), uint32(wide.headBytes()-5*blockBytes), int64(0), true)
	f.Fuzz(func(t *testing.T, commits, damage []byte, at uint32, overstated int64, isWide bool) {
		w, slot := map[bool]width{false: narrow, true: wide}[isWide], new([slotBytes]byte)
		var file []byte
		for stripe := range int(w) {
			p := w.emptyParity(stripe)
			p.end += int64(len(commits)) + overstated
			p.toggle(slices.Concat(commits, disk.Padding(int64(len(commits)))), w.headBytes())
			p.encode(slot)
			file = append(append(file, slot[:]...), slot[:]...)
		}
		file = append(file, commits...)
		offset := int(at) % len(file)
		copy(file[offset:min(int(blockStart(int64(offset)))+int(w)*blockBytes, len(file))], damage)
		read, err := readJournalFile(bytes.NewReader(file), int64(len(file)))
		must(t, err)
		got := make([]byte, len(commits))
		if _, err := read.ReadAt(got, w.headBytes()); err != nil || overstated == 0 && !bytes.Equal(got, commits) {
			t.Errorf("%q reads as %q, %v", commits, got, err)
		}
	})
}
