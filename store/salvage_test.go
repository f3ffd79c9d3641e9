package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// frameEnds returns a file of frames, and where each ends.
func (f *fixture) frameEnds(name string) (data []byte, ends []int) {
	data, err := os.ReadFile(name)
	f.must(err)
	for at := 0; bytes.HasPrefix(data[at:], []byte("bczf")); ends = append(ends, at) {
		at += 16 + int(binary.LittleEndian.Uint32(data[at+12:]))
	}
	return data, ends
}

func (f *fixture) lastJournal() string { return slices.Max(f.dataFiles("journal-*")) }

// commitEnds leaves out the journal's head.
func (f *fixture) commitEnds() []int {
	_, ends := f.frameEnds(f.lastJournal())
	return ends[1:]
}

// flipCommit counts from the end if n is negative.
func (f *fixture) flipCommit(n int) {
	data, ends := f.frameEnds(f.lastJournal())
	ends = ends[1:]
	data[ends[(n+len(ends))%len(ends)]-1] ^= 1
	f.must(os.WriteFile(f.lastJournal(), data, 0o600))
}

// loseCommit also spoils the parity that would bring it back.
func (f *fixture) loseCommit(n int) {
	f.flipCommit(n)
	data, _ := f.frameEnds(f.lastJournal())
	for _, slot := range []int{0, 8192} {
		data[slot+4000] ^= 1
	}
	f.must(os.WriteFile(f.lastJournal(), data, 0o600))
}

func namedPaths(problems []Problem) []string {
	return slices.DeleteFunc(pathsOf(problems), func(path string) bool { return path == "" })
}

// newGap returns a store with a lost commit, and what it had before that.
func newGap(t *testing.T) (*fixture, tree) {
	f := newFixture(t)
	f.mkdir("dir", "")
	for _, name := range []string{"dir/db", "untouched", "removed", "renamed", "secretly"} {
		f.put(name, prose(1, 12<<10))
	}
	page := func(name string, n int) {
		f.must(errors.Join(f.Write(f.ino(name), int64(n)<<12, noise(uint64(n), 4<<10)), f.Sync(f.ino(name))))
	}
	f.take("before")
	page("dir/db", 0)
	want, lost := f.tree(), len(f.commitEnds())
	f.must(errors.Join(f.Write(f.ino("secretly"), 0, []byte("new")), f.Write(f.ino("dir/db"), 4<<10, noise(9, 4<<10)), f.SyncAll()))
	page("dir/db", 2)
	f.take("after")
	f.put("dir/new", prose(2, 1000))
	f.remove("removed")
	f.must(errors.Join(f.move("renamed", "dir/moved", 0), f.SyncAll()))
	f.abandon()
	f.loseCommit(lost)
	return f, want
}

func TestRepairOverAGapGivesTheStateBeforeIt(t *testing.T) {
	t.Parallel()
	f, want := newGap(t)
	if _, err := Open(t.Context(), f.data, Options{Unlocker: unlockerFor(t)}); !errors.Is(err, index.ErrDamaged) || !strings.Contains(err.Error(), "fsck --repair") {
		t.Fatalf("Open gave %v", err)
	}
	out := t.TempDir()
	exported, err := Export(t.Context(), f.data, out, ExportOptions{Unlocker: unlockerFor(t)})
	if f.must(err); string(f.contentsOf(out+"/dir/db")) != want["dir/db"] {
		t.Error("export gives a file in a state that it never had")
	}
	named := []string{"/", "/" + in("after", "."), "/dir", "/dir/db", "/dir/moved", "/dir/new", "/removed", "/renamed"}
	for _, problems := range [][]Problem{exported.Problems, f.fsck(false).Problems, f.fsck(true).Problems} {
		var lost int64
		for _, problem := range problems {
			lost += problem.LostBytes
		}
		admits := slices.ContainsFunc(problems, func(p Problem) bool { return p.Unmeasured && strings.Contains(p.Detail, "cannot be known") })
		if !slices.Equal(namedPaths(problems), named) || lost != 4<<10+1000 || !admits {
			t.Errorf("got %+v", problems)
		}
	}
	f.open(disk.OS(f.data))
	if f.verify(); !maps.Equal(f.tree(), want) {
		t.Error("the files or the snapshot are not as they were before the lost commit")
	}
}

func (f *fixture) contentsOf(name string) []byte {
	data, err := os.ReadFile(name)
	f.must(err)
	return data
}

func TestPowerCutAtEveryStepOfARepair(t *testing.T) {
	t.Parallel()
	for _, treeLost := range []bool{false, true} {
		f, want := newGap(t)
		if treeLost {
			f.must(os.Remove(filepath.Join(f.data, "index.db")))
		}
		dir, err := disktest.New(f.data)
		f.must(err)
		cuts := uint64(0)
		dir.BeforeStep = func(string) error {
			cuts++
			after := &fixture{t: t, data: t.TempDir()}
			f.must(dir.PowerCut(after.data, seeded(cuts), 0.5))
			after.fsck(true)
			after.expectWhole(want)
			return nil
		}
		s, err := open(dir, Options{Unlocker: unlockerFor(t)}, openMode{salvage: true, indexOnly: true})
		f.must(err)
		_, err = s.check(t.Context(), CheckOptions{Repair: true})
		if f.must(errors.Join(err, s.release())); cuts < 15 {
			t.Errorf("the power was cut only %d times", cuts)
		}
	}
}

func TestLostJournalCostsNoDataThatWasMovedSince(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("kept", noise(1, 50000))
	f.put("dead", noise(2, 500000))
	f.reopen()
	f.must(f.index.Checkpoint())
	segments := f.dataFiles("segments/*")
	f.remove("dead")
	f.must(errors.Join(f.orphans.Reap(t.Context()), f.collector.Run(t.Context(), collector.Thorough)))
	if slices.Contains(f.dataFiles("segments/*"), segments[0]) {
		t.Fatal("the segment was not freed")
	}
	f.abandon()
	f.must(os.Remove(f.lastJournal()))
	f.fsck(true)
	f.expectWhole(tree{"kept": string(noise(1, 50000))})
}

// Whichever part of the copy is lost with the tree, each file is right or is named, itself or by its directory.
func TestSoundPartsOfTheCopyHideNoLoss(t *testing.T) {
	t.Parallel()
	victim := newFixture(t)
	for i := range 40 {
		dir := fmt.Sprint("d", i/10)
		if i%10 == 0 {
			victim.mkdir(dir, "")
		}
		ino := victim.put(fmt.Sprint(dir, "/", i), prose(uint64(i), 100))
		victim.must(victim.SetXattr(ino, "user.large", noise(1, 20000), 0))
	}
	victim.take("old")
	for i := range 20 {
		ino := victim.ino(fmt.Sprint("d", i/5, "/", 2*i))
		victim.must(errors.Join(victim.Write(ino, int64(i%2*100), prose(99, 100)), victim.SetXattr(ino, "user.large", noise(2, 30000), 0)))
	}
	want := victim.tree()
	victim.must(victim.SyncAll())
	victim.must(victim.index.Tidy(index.Thorough))
	victim.abandon()
	victim.must(os.Remove(filepath.Join(victim.data, "index.db")))
	_, ends := victim.frameEnds(filepath.Join(victim.data, "index.copy"))
	if len(ends) < 6 {
		t.Fatalf("the copy has only %d frames", len(ends))
	}
	for frame, end := range ends {
		f, what := victim.clone(), fmt.Sprint("without frame ", frame)
		data := f.contentsOf(filepath.Join(f.data, "index.copy"))
		data[end-1] ^= 1
		f.must(os.WriteFile(filepath.Join(f.data, "index.copy"), data, 0o600))
		for snapshot, top := range map[string]string{"": "", "old": in("old", ".") + "/"} {
			out := t.TempDir()
			report, err := Export(t.Context(), f.data, out, ExportOptions{Snapshot: snapshot, Unlocker: unlockerFor(t)})
			for name, contents := range want {
				name, under := strings.CutPrefix(name, top)
				if err != nil || !under || contents == "/" || strings.HasPrefix(name, ".bczfs") {
					continue
				}
				if got, err := os.ReadFile(filepath.Join(out, name)); err == nil && string(got) != contents || err != nil && !names(report.Problems, name) {
					t.Errorf("%s, %s%s is exported wrongly or silently not at all: %v", what, top, name, err)
				}
			}
		}
		problems := f.fsck(true).Problems
		f.open(disk.OS(f.data))
		f.verify()
		lost := f.expectRightOrUnreadable(what, want)
		if frame == 0 && len(lost) > 0 || !slices.ContainsFunc(problems, func(p Problem) bool { return p.Unmeasured }) {
			t.Errorf("%s, %d files are lost, and fsck says %+v", what, len(lost), problems)
		}
		for name, contents := range want {
			if strings.HasPrefix(name, ".bczfs") || contents == "/" || names(problems, name) {
				continue
			}
			if _, err := f.Xattr(f.ino(name), "user.large"); err != nil {
				t.Errorf("%s, %s has silently lost its attribute", what, name)
			}
		}
		f.discard()
	}
}

// names reports whether a problem is about a path or a directory above it.
func names(problems []Problem, name string) bool {
	return slices.ContainsFunc(namedPaths(problems), func(path string) bool {
		return strings.HasPrefix("/"+name+"/", strings.TrimSuffix(path, "/")+"/")
	})
}

func TestSnapshotsOutliveTheSalt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("kept", []byte("kept"))
	f.put("removed", []byte("removed"))
	f.take("old")
	f.remove("removed")
	f.put("new", []byte("new"))
	want := f.tree()
	f.must(f.SyncAll())
	f.must(errors.Join(f.index.Update(func(tx *index.Tx) error { tx.Delete(record.In(record.CountersTable).String()); return nil }), f.commit()))
	f.abandon()
	f.fsck(true)
	f.open(disk.OS(f.data))
	if f.verify(); len(f.expectRightOrUnreadable("with a new salt", want)) > 0 || !maps.Equal(f.tree(), want) {
		t.Errorf("the store has %v, want %v", f.tree(), want)
	}
}
