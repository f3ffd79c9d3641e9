package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// newVictim returns a closed store whose index is partly in its copy and partly in its journal, and its contents.
func newVictim(t *testing.T) (*fixture, tree) {
	f := newFixture(t)
	f.mkdir("packed", "level=0.5,extent=32KiB")
	f.putSmallFiles("packed", 300)
	f.optimize()
	f.reopen()
	f.put("large", noise(1, 600<<10))
	f.must(f.SyncAll())
	f.put("last", prose(2, 5000))
	want := f.tree()
	f.close()
	return f, want
}

// clone copies the closed store.
func (f *fixture) clone() *fixture {
	clone := &fixture{t: f.t, data: f.t.TempDir()}
	f.must(os.CopyFS(clone.data, os.DirFS(f.data)))
	f.t.Cleanup(clone.abandon)
	return clone
}

func (f *fixture) dataFiles(pattern string) []string {
	names, err := filepath.Glob(filepath.Join(f.data, pattern))
	f.must(err)
	return names
}

// flip changes the bits in mask at a fraction of a file's length.
func (f *fixture) flip(name string, at float64, mask byte) {
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	f.must(err)
	defer file.Close()
	data, err := os.ReadFile(name)
	f.must(err)
	offset := int64(at * float64(len(bytes.TrimRight(data, "\x00"))))
	_, err = file.WriteAt([]byte{data[offset] ^ mask}, offset)
	f.must(err)
}

func (f *fixture) fsck(repair bool) CheckReport {
	f.t.Helper()
	report, err := Check(f.t.Context(), f.data, CheckOptions{Repair: repair, Unlocker: unlockerFor(f.t)})
	f.must(err)
	return report
}

func (f *fixture) expectWhole(want tree) {
	f.t.Helper()
	f.open(disk.OS(f.data))
	if got := f.tree(); !maps.Equal(got, want) {
		f.t.Fatalf("the store has %d names that differ from the %d it had", len(got), len(want))
	}
	f.close()
}

func TestDamagedSegmentCostsOnlyItsFiles(t *testing.T) {
	t.Parallel()
	victim, want := newVictim(t)
	for name, damage := range map[string]func(f *fixture, segment string){
		"flipped":   func(f *fixture, segment string) { f.flip(segment, 0.5, 1) },
		"truncated": func(f *fixture, segment string) { f.must(os.Truncate(segment, 20000)) },
		"missing":   func(f *fixture, segment string) { f.must(os.Remove(segment)) },
	} {
		for segment := range victim.dataFiles("segments/*") {
			t.Run(fmt.Sprint(name, segment), func(t *testing.T) {
				f := victim.clone()
				f.t = t
				f.dropParity()
				damage(f, f.dataFiles("segments/*")[segment])
				lost := f.unreadable(want)
				if len(lost) == 0 || len(lost) >= len(want)-1 {
					t.Fatalf("%d of %d files are unreadable", len(lost), len(want))
				}
				f.expectExport(want, lost)
				f.expectRepair(want, lost)
			})
		}
	}
}

// unreadable returns the files that fail to read, even after an attempt to encode them again. All others must be right.
func (f *fixture) unreadable(want tree) (lost []string) {
	f.open(disk.OS(f.data))
	defer f.close()
	f.setPolicy("packed", "level=0.1")
	if err := f.Optimize(f.t.Context(), Root); !errors.Is(err, ErrUnreadable) {
		f.t.Errorf("optimize gave %v", err)
	}
	for name, contents := range want {
		if contents == "/" {
			continue
		}
		got, err := f.readAll(f.attr(name))
		if errors.Is(err, ErrUnreadable) {
			lost = append(lost, "/"+name)
		} else if err != nil || string(got) != contents {
			f.t.Fatalf("%s reads wrongly: %v", name, err)
		}
	}
	slices.Sort(lost)
	return lost
}

func pathsOf(problems []Problem) (paths []string) {
	for _, problem := range problems {
		paths = append(paths, problem.Path)
	}
	slices.Sort(paths)
	return paths
}

func (f *fixture) expectExport(want tree, lost []string) {
	out := f.t.TempDir()
	report, err := Export(f.t.Context(), f.data, out, ExportOptions{Unlocker: unlockerFor(f.t)})
	if f.must(err); !slices.Equal(pathsOf(report.Problems), lost) {
		f.t.Errorf("export names %v, want %v", pathsOf(report.Problems), lost)
	}
	for name, contents := range want {
		got, err := os.ReadFile(filepath.Join(out, name))
		if slices.Contains(lost, "/"+name) {
			if _, partErr := os.Stat(filepath.Join(out, name+".damaged")); err == nil || partErr != nil {
				f.t.Errorf("the damaged %s is not set apart: %v", name, partErr)
			}
		} else if contents != "/" && string(got) != contents {
			f.t.Errorf("%s is exported wrongly: %v", name, err)
		}
	}
}

func (f *fixture) expectRepair(want tree, lost []string) {
	for _, repair := range []bool{false, true} {
		if named := pathsOf(f.fsck(repair).Problems); !slices.Equal(named, lost) {
			f.t.Errorf("fsck names %v, want %v", named, lost)
		}
	}
	if again := f.fsck(false); len(again.Problems) > 0 {
		f.t.Errorf("after a repair: %+v", again.Problems)
	}
	f.open(disk.OS(f.data))
	got, found := f.tree(), 0
	for name, contents := range want {
		if now, exists := got[name]; exists == slices.Contains(lost, "/"+name) || exists && now != contents {
			f.t.Errorf("after a repair %s exists: %v", name, exists)
		}
	}
	for name, contents := range got {
		if old, moved := strings.CutPrefix(name, "lost+found"); moved && contents != "/" && slices.Contains(lost, old) {
			found++
		}
	}
	if found != len(lost) {
		f.t.Errorf("lost+found has %d files, want %d", found, len(lost))
	}
}

func TestDamagedTreeLosesNothing(t *testing.T) {
	t.Parallel()
	victim, want := newVictim(t)
	damages := []func(f *fixture, tree string){
		func(f *fixture, tree string) { f.must(os.Remove(tree)) },
		func(f *fixture, tree string) { f.must(os.Truncate(tree, 0)) },
		func(f *fixture, tree string) { f.must(os.Truncate(tree, 3*4096)) },
		func(f *fixture, tree string) { f.must(os.WriteFile(tree, noise(1, 100000), 0o600)) },
	}
	random := seeded(1)
	for range 150 * *seeds {
		damages = append(damages, func(f *fixture, tree string) {
			data, err := os.ReadFile(tree)
			f.must(err)
			// The start of a page holds its structure.
			page := random.IntN(len(bytes.TrimRight(data, "\x00"))/4096 + 1)
			data[page*4096+random.IntN(4096>>random.IntN(9))] ^= 1 << random.IntN(8)
			f.must(os.WriteFile(tree, data, 0o600))
		})
	}
	for _, damage := range damages {
		f := victim.clone()
		damage(f, filepath.Join(f.data, "index.db"))
		f.open(disk.OS(f.data))
		f.put("written afterwards", []byte("data"))
		f.reopen()
		f.remove("written afterwards")
		f.close()
		f.expectWhole(want)
		f.must(os.RemoveAll(f.data))
	}
	t.Logf("%d damaged indexes recovered", len(damages))
}

func TestLostTreeIsNoObstacleToReading(t *testing.T) {
	t.Parallel()
	f, want := newVictim(t)
	f.must(os.Remove(filepath.Join(f.data, "index.db")))
	f.expectExport(want, nil)
	if problems := f.fsck(false).Problems; len(problems) != 1 || len(f.dataFiles("index.db")) != 0 {
		t.Errorf("fsck found %+v and left %v", problems, f.dataFiles("index.db"))
	}
}

func TestTreeDamagedWhileOpenHealsItself(t *testing.T) {
	t.Parallel()
	victim, want := newVictim(t)
	for name, damage := range map[string]func(f *fixture, tree string){
		"flipped": func(f *fixture, tree string) {
			for at := 0.1; at < 1; at += 0.03 {
				f.flip(tree, at, 4)
			}
		},
		"emptied":     func(f *fixture, tree string) { f.must(os.Truncate(tree, 0)) },
		"overwritten": func(f *fixture, tree string) { f.must(os.WriteFile(tree, noise(1, 1<<20), 0o600)) },
		"newest meta page": func(f *fixture, tree string) {
			data, err := os.ReadFile(tree)
			f.must(err)
			const txID = 64
			if data[txID] > data[4096+txID] {
				data[txID]++
			} else {
				data[4096+txID]++
			}
			f.must(os.WriteFile(tree, data, 0o600))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := victim.clone()
			f.t = t
			f.open(disk.OS(f.data))
			damage(f, filepath.Join(f.data, "index.db"))
			f.expectErrorsThenHealing(want)
			f.close()
		})
	}
}

func (f *fixture) expectErrorsThenHealing(want tree) {
	t := f.t
	failures := 0
	for ino := range uint64(len(want)) {
		attr, err := f.Attr(Root + 1 + ino)
		if err == nil && attr.Mode&syscall.S_IFMT == syscall.S_IFREG {
			var data []byte
			if data, err = f.readAll(attr); err == nil && !slices.Contains(slices.Collect(maps.Values(want)), string(data)) {
				t.Fatalf("inode %d reads wrongly", attr.Ino)
			}
		}
		if errors.Is(err, index.ErrDamaged) {
			failures++
		} else {
			f.must(err)
		}
	}
	if f.optimize(); failures == 0 || !maps.Equal(f.tree(), want) {
		t.Errorf("after %d failed reads the store is not whole again", failures)
	}
}

func TestDamagedCopyOrJournalIsRewritten(t *testing.T) {
	t.Parallel()
	victim, want := newVictim(t)
	for name, damage := range map[string]func(f *fixture){
		"copy flipped":    func(f *fixture) { f.flip(f.dataFiles("index.copy")[0], 0.5, 1) },
		"copy missing":    func(f *fixture) { f.must(os.Remove(f.dataFiles("index.copy")[0])) },
		"journal flipped": func(f *fixture) { f.flipCommit(0) },
		"journal's head":  func(f *fixture) { f.flip(f.dataFiles("journal-*")[0], 0.001, 1) },
		"journal's end":   func(f *fixture) { f.flipCommit(-1) },
		"journal emptied": func(f *fixture) { f.must(os.Truncate(f.dataFiles("journal-*")[0], 0)) },
		"journal missing": func(f *fixture) { f.must(os.Remove(f.dataFiles("journal-*")[0])) },
	} {
		f := victim.clone()
		damage(f)
		if len(f.fsck(false).Problems) == 0 || len(f.fsck(true).Problems) == 0 || len(f.fsck(false).Problems) > 0 {
			t.Errorf("%s: fsck did not find it and mend it", name)
		}
		f.must(os.Remove(filepath.Join(f.data, "index.db")))
		f.expectWhole(want)
	}
}

func TestRepairMendsEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	victim, want := newVictim(t)
	victim.open(disk.OS(victim.data))
	var keys []string
	victim.must(victim.catalog.View(func(tx *catalog.Tx) error {
		for key := range tx.All() {
			keys = append(keys, key)
		}
		return nil
	}))
	victim.close()
	random := seeded(1)
	chosen := []string{keys[0], record.NodeKey(Root).String(), record.NodeKey(2).String()}
	for range 40 {
		chosen = append(chosen, keys[random.IntN(len(keys))])
	}
	for _, key := range chosen {
		f := victim.clone()
		f.open(disk.OS(f.data))
		f.must(f.index.Update(func(tx *index.Tx) error { tx.Delete(key); return nil }))
		f.must(f.commit())
		f.abandon()
		problems := f.fsck(true).Problems
		f.open(disk.OS(f.data))
		f.verify()
		for name, contents := range f.tree() {
			if was, existed := want[name]; existed && was != contents {
				t.Errorf("without %q, %s reads wrongly", key, name)
			}
		}
		if len(problems) == 0 && !maps.Equal(f.tree(), want) {
			t.Errorf("without %q, files are lost and fsck says nothing", key)
		}
		f.close()
	}
}
