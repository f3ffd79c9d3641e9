package index

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
)

// tightDisk says that it is full when told to, which makes checkpoints take many small steps.
type tightDisk struct {
	*disktest.Dir
	full bool
	used int64
}

func (d *tightDisk) Space() (disk.Space, error) {
	if d.full {
		return disk.Space{Capacity: 1 << 20, Used: d.used}, nil
	}
	return d.Dir.Space()
}

func newTightDisk(t *testing.T) *tightDisk {
	path := t.TempDir()
	must(t, Create(disk.OS(path), nil))
	dir, err := disktest.New(path)
	must(t, err)
	return &tightDisk{Dir: dir}
}

func recordsOf(t *testing.T, db *DB) map[string]string {
	all := map[string]string{}
	must(t, db.View(func(tx *Tx) error {
		for key, value := range tx.All() {
			all[key] = string(value)
		}
		return nil
	}))
	return all
}

func changeAtRandom(t *testing.T, db *DB, random *rand.Rand, model map[string]string) {
	must(t, db.Update(func(tx *Tx) error {
		for range 1 + random.IntN(60) {
			key := fmt.Sprintf("k%04d", random.IntN(600))
			if model[key] = strings.Repeat(fmt.Sprint(random.IntN(10)), 1+random.IntN(300)); random.IntN(3) == 0 {
				delete(model, key)
				tx.Delete(key)
			} else {
				tx.Put(key, []byte(model[key]))
			}
		}
		return nil
	}))
}

func TestPowerCutsWhileTheDiskIsFull(t *testing.T) {
	dir, random := newTightDisk(t), rand.New(rand.NewPCG(5, 6))
	db := openForTest(t, dir)
	defer db.Close()
	committed, current := map[string]string{}, map[string]string{}
	cuts, withoutCopy := 0, 0
	cut := func(step string) {
		image, err := os.MkdirTemp("", "bczfs-cut")
		must(t, err)
		defer os.RemoveAll(image)
		must(t, dir.PowerCut(image, random, []float64{0, 0.5, 1}[cuts%3]))
		after := openForTest(t, disk.OS(image))
		defer after.Close()
		if got := recordsOf(t, after); !maps.Equal(got, committed) && !maps.Equal(got, current) {
			t.Fatalf("a power cut %s leaves records that no commit had", step)
		}
		if found := after.Check(); len(found) > 0 {
			t.Fatalf("a power cut %s leaves damage: %v", step, found)
		}
		if cuts++; after.noCopy {
			withoutCopy++
		}
	}
	dir.BeforeStep = func(step string) error {
		cut("before " + step)
		// A sync that fails leaves a whole frame behind, and a write half of one.
		if dir.full && db.journal.file != nil && (strings.HasPrefix(step, "write journal") && random.IntN(4) > 0 || strings.HasPrefix(step, "sync journal")) {
			return syscall.ENOSPC
		}
		return nil
	}
	for round := range 60 {
		dir.full = round%20 >= 10
		changeAtRandom(t, db, random, current)
		err := db.Commit()
		if dir.full && disk.IsFull(err) {
			err = db.CommitWithoutRoom()
		}
		must(t, err)
		committed = maps.Clone(current)
		if cut("after a commit"); round%10 == 4 {
			must(t, db.Tidy(Effort(random.IntN(3))))
			if !dir.full && db.noCopy {
				t.Fatal("there is room again, and still no copy")
			}
		}
		expectRange(t, db, current, "", lastKey)
	}
	if t.Logf("%d power cuts, %d with no copy", cuts, withoutCopy); withoutCopy == 0 {
		t.Error("the copy was never given up")
	}
}

func TestFullDiskThatBboltReportsAsTextIsNoDamage(t *testing.T) {
	dir := newTightDisk(t)
	db := openForTest(t, dir)
	defer db.Close()
	model := map[string]string{}
	changeAtRandom(t, db, rand.New(rand.NewPCG(1, 1)), model)
	must(t, db.Commit())
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		dir.BeforeStep = func(string) error { return errors.New("file resize error: truncate index.db: " + errno.Error()) }
		if err := db.Checkpoint(); !errors.Is(err, errno) || db.badTree.Load() {
			t.Errorf("got %v; the tree is taken for damaged: %v", err, db.badTree.Load())
		}
	}
	dir.BeforeStep = func(string) error { return nil }
	must(t, db.Checkpoint())
	expectRange(t, db, model, "", lastKey)
}

func TestLockedTreeIsLeftAlone(t *testing.T) {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir, nil))
	held, err := os.Open(dir.Path(treeName))
	must(t, err)
	defer held.Close()
	must(t, unix.Flock(int(held.Fd()), unix.LOCK_EX))
	_, err = Open(dir, Options{Log: slog.New(slog.DiscardHandler)})
	before, _ := held.Stat()
	after, _ := os.Stat(dir.Path(treeName))
	if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "locked") || !os.SameFile(before, after) {
		t.Errorf("got %v; the tree is the same file: %v", err, os.SameFile(before, after))
	}
}

func TestJournalCutShortUnderAHalfDoneCheckpointIsNoticed(t *testing.T) {
	dir := disk.OS(t.TempDir())
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	changeAtRandom(t, db, rand.New(rand.NewPCG(1, 1)), map[string]string{})
	must(t, db.Commit())
	must(t, errors.Join(db.applyInSteps(db.logged[:1], db.journal.end, false), db.Close()))
	must(t, os.Truncate(dir.Path(journalName(1)), db.journal.end.offset-1))
	if _, err := Open(dir, db.options); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestFrameWhoseSyncFailedIsNotReplayedOverANewerTree(t *testing.T) {
	dir := newTightDisk(t)
	db := openForTest(t, dir)
	version := 0
	change := func() {
		version++
		must(t, db.Update(func(tx *Tx) error { tx.Put("key", fmt.Append(nil, version)); return nil }))
	}
	change()
	dir.BeforeStep = func(step string) error {
		if !strings.HasPrefix(step, "sync journal") || db.journal.file == nil {
			return nil
		}
		change()
		return syscall.ENOSPC
	}
	must(t, errors.Join(db.CommitWithoutRoom(), db.Close()))
	db = openForTest(t, disk.OS(dir.Path(".")))
	defer db.Close()
	expectRange(t, db, map[string]string{"key": fmt.Sprint(version)}, "", lastKey)
}

func TestPaddingOfAnEarlierJournalFileIsNoDamage(t *testing.T) {
	dir, model := disk.OS(t.TempDir()), map[string]string{}
	must(t, Create(dir, nil))
	db := openForTest(t, dir)
	changeAtRandom(t, db, rand.New(rand.NewPCG(1, 1)), model)
	must(t, errors.Join(db.Commit(), db.journal.startFile(), db.Close()))
	db = openForTest(t, dir)
	defer db.Close()
	expectRange(t, db, model, "", lastKey)
}

func TestEmptiedIndexShrinksIntoBlocksThatNeverShowAsFree(t *testing.T) {
	dir, random := newTightDisk(t), rand.New(rand.NewPCG(1, 1))
	db := openForTest(t, dir)
	defer db.Close()
	for _, change := range []func(*Tx, string){
		func(tx *Tx, key string) { tx.Put(key, fmt.Append(nil, random.Perm(200))) },
		func(tx *Tx, key string) { tx.Delete(key) },
	} {
		must(t, db.Update(func(tx *Tx) error {
			tx.Put("kept", []byte("kept"))
			for i := range 2000 {
				change(tx, fmt.Sprint(i))
			}
			return nil
		}))
		must(t, errors.Join(db.Commit(), db.Checkpoint()))
	}
	dir.full, dir.used = true, 1<<20
	tries, before := 0, db.tree.fileBytes
	dir.BeforeStep = func(step string) error {
		if strings.Contains(step, treeName+".new") && !strings.HasPrefix(step, "remove") && dir.used == 1<<20 {
			tries++
			return syscall.ENOSPC
		}
		return nil
	}
	if err := db.Tidy(Tight); !disk.IsFull(err) {
		t.Fatalf("got %v", err)
	}
	inVain := tries
	if must(t, db.Tidy(Tight)); tries > inVain || !db.WantsRoom() {
		t.Errorf("with nothing freed, it tried %d more times, and wants room: %v", tries-inVain, db.WantsRoom())
	}
	dir.used -= 128 << 10
	if must(t, db.Tidy(Tight)); db.tree.fileBytes > before/4 || db.WantsRoom() {
		t.Errorf("the tree takes %d bytes, and took %d", db.tree.fileBytes, before)
	}
}

// A large record needs its pages in a row, so many free ones here and there do not serve it.
func TestBlocksAreHeldForMovingALargeRecord(t *testing.T) {
	dir, random := newTightDisk(t), rand.NewChaCha8([32]byte{})
	db := openForTest(t, dir)
	put := func(bytes int, keys ...string) {
		must(t, db.Update(func(tx *Tx) error {
			for _, key := range keys {
				value := make([]byte, bytes)
				_, _ = random.Read(value)
				tx.Put(key, value)
			}
			return nil
		}))
		must(t, errors.Join(db.Commit(), db.Checkpoint()))
	}
	var all, some []string
	for i := range 2000 {
		if all = append(all, fmt.Sprintf("k%04d", i)); i%10 == 0 {
			some = append(some, all[i])
		}
	}
	put(900, all...)
	put(60_000, "a1", "a2", "z1", "z2")
	put(900, some...)
	must(t, db.Close())

	db = openForTest(t, dir)
	defer db.Close()
	if db.Allowance(); db.spare.freePages < 100 {
		t.Fatalf("only %d pages are free", db.spare.freePages)
	}
	before, held := db.tree.fileBytes, db.spare.tree.bytes()
	put(60_000, "a1", "z3")
	if grown := db.tree.fileBytes - before; grown == 0 || grown > held {
		t.Errorf("the tree grew by %d bytes, and %d were held", grown, held)
	}
}
