package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/catalog"

	"golang.org/x/sync/errgroup"
)

// besideSteps runs work from the first long transaction of read on. Their transactions then take turns.
func (f *fixture) besideSteps(work func() error, read func()) {
	f.t.Helper()
	var begun atomic.Bool
	done := make(chan error, 1)
	f.catalog.Observe = func(records int) {
		if records >= 1000 && !begun.Swap(true) {
			go func() { done <- work() }()
			f.awaitWriter()
		}
	}
	read()
	if !begun.Load() {
		f.t.Fatal("the reading took one step")
	}
	f.must(<-done)
	f.catalog.Observe = nil
}

// awaitWriter returns, inside a transaction that reads, once one that writes is waiting for it.
func (f *fixture) awaitWriter() {
	for stacks := make([]byte, 1<<20); !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "[sync.RWMutex.Lock"); {
		runtime.Gosched()
	}
}

// changedAroundSnapshot has files whose modes changed since s, the later half before the snapshot between, and the others after it.
func changedAroundSnapshot(t *testing.T, count int) *fixture {
	f := newFixture(t)
	var inos []uint64
	for i := range count {
		inos = append(inos, f.put(fmt.Sprint(i), nil))
	}
	for i, name := range []string{"s", "between"} {
		f.take(name)
		for _, ino := range inos[(1-i)*count/2:][:count/2] {
			_, err := f.SetAttr(ino, AttrChange{Mode: new(uint32(0o600))})
			f.must(err)
		}
	}
	return f
}

func TestDiffIsWholeBesideASweep(t *testing.T) {
	t.Parallel()
	const count = 2400
	f := changedAroundSnapshot(t, count)
	f.must(f.snapshots.Drop(f.t.Context(), "between"))
	f.besideSteps(func() error { return f.snapshots.Sweep(t.Context()) }, func() {
		if changes := f.diff("s", ""); len(changes) != count {
			t.Errorf("%d of %d changes are listed", len(changes), count)
		}
	})
}

func TestReadersOfASnapshotThatIsDeleted(t *testing.T) {
	t.Parallel()
	f := changedAroundSnapshot(t, 2400)
	f.besideSteps(func() error { return f.shrinkAway("between") }, func() {
		if list, err := f.Snapshots(t.Context(), Viewer{}); err != nil || len(list) != 1 {
			t.Errorf("the list is %v, %v", list, err)
		}
	})
	f.besideSteps(func() error { return f.shrinkAway("s") }, func() {
		f.refused(f.Diff(t.Context(), "s", "", Viewer{}, func(Change) error { return nil }), syscall.ESTALE)
	})
}

// shrinkAway deletes a snapshot with its first transaction.
func (f *fixture) shrinkAway(name string) error {
	return errors.Join(f.room.Shrink(func(tx *catalog.Tx) error {
		tx.Snapshots().Drop(*tx.Snapshots().ByName(name))
		return nil
	}), f.snapshots.Sweep(f.t.Context()))
}

// overlapModel has writers that each add numbered marks, as names and as appended lines, under "in" and "out".
type overlapModel struct {
	*fixture
	held atomic.Int64
	mu   sync.Mutex
	// acknowledged has the marks that were made under each directory.
	acknowledged map[string][]string
}

// enter does as the adapter and the kernel do, and reports whether the change was made.
func (m *overlapModel) enter(intent Intent, change func() error) (bool, error) {
	for {
		pass, held, err := m.Enter(intent)
		if held != nil {
			m.held.Add(1)
			<-held
			continue
		}
		if err == nil {
			err = change()
			pass.Leave()
		}
		if errors.Is(err, syscall.ESTALE) {
			return false, nil
		}
		return err == nil, err
	}
}

func (m *overlapModel) write(ctx context.Context, seed uint64, top string, dir, log uint64) error {
	for random, n := seeded(seed), 0; ctx.Err() == nil; n++ {
		mark := fmt.Sprintf("<%d-%d>", seed, n)
		intent, change := intentOn(Subject{Ino: dir, Name: mark}), func() error {
			_, err := m.Create(dir, mark, NewInode{Mode: syscall.S_IFREG})
			return err
		}
		if random.IntN(2) == 0 {
			intent, change = intentOn(Subject{Ino: log}), func() error {
				attr, err := m.Attr(log)
				return errors.Join(err, m.Write(log, attr.Size, []byte(mark)))
			}
		}
		made, err := m.enter(intent, change)
		if err != nil {
			return err
		} else if made {
			m.mu.Lock()
			m.acknowledged[top] = append(m.acknowledged[top], mark)
			m.mu.Unlock()
		}
		time.Sleep(time.Duration(random.IntN(500)) * time.Microsecond)
	}
	return nil
}

// churn takes, compares and deletes snapshots. None may have half a restore, nor differ by another's being swept.
func (m *overlapModel) churn(ctx context.Context) error {
	for n := 0; ctx.Err() == nil; n++ {
		name := fmt.Sprint("churn", n)
		if _, err := m.CreateSnapshot(m.t.Context(), name); err != nil {
			return err
		}
		fixed := 0
		err := m.Diff(m.t.Context(), "s", name, Viewer{}, func(change Change) error {
			if strings.HasPrefix(change.Path, "/fixed/") {
				fixed++
			} else if strings.Contains(change.Path, "replaced") {
				return fmt.Errorf("%s has %s", name, change.Path)
			}
			return nil
		})
		if err != nil || fixed != fixedFiles {
			return fmt.Errorf("the diff with %s has %d of %d fixed changes: %w", name, fixed, fixedFiles, err)
		}
		if err := m.DeleteSnapshots(m.t.Context(), name); err != nil {
			return err
		}
	}
	return nil
}

const fixedFiles = 50

// marksIn returns the names and appended marks under a directory.
func (m *overlapModel) marksIn(dir string) map[string]bool {
	marks := map[string]bool{}
	entries, err := m.ReadDir(m.ino(dir), 2, 1<<20)
	m.must(err)
	for _, entry := range entries {
		data, err := m.readAll(entry.Attr)
		m.must(err)
		for mark := range strings.SplitAfterSeq(string(data), ">") {
			marks[mark] = true
		}
		marks[entry.Name] = true
	}
	return marks
}

func TestRestoresOverlapWritersAndOtherSnapshots(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		m := &overlapModel{fixture: newFixture(t), acknowledged: map[string][]string{}}
		for _, dir := range []string{"in", "out", "fixed"} {
			m.mkdir(dir, "")
		}
		writers := []string{"in", "in", "out"}
		for i, top := range writers {
			m.put(fmt.Sprint(top, "/log", i), nil)
		}
		m.take("s")
		for i := range fixedFiles {
			m.put(fmt.Sprint("fixed/", i), nil)
		}
		defer m.runUpkeep()()
		ctx, stop := context.WithCancel(t.Context())
		var others errgroup.Group
		defer func() { stop(); _ = others.Wait() }() // For a test that fails before it has their errors.
		for i, top := range writers {
			dir, log := m.ino(top), m.ino(fmt.Sprint(top, "/log", i))
			others.Go(func() error { return m.write(ctx, 10*seed+uint64(i), top, dir, log) })
		}
		others.Go(func() error { return m.churn(ctx) })

		found, overlapped := map[string]bool{}, false
		// On a busy machine the writers may be slow to start.
		for i := 0; i < steps(30) || !overlapped && i < 10_000; i++ {
			saved := m.restore("in", "s")
			kept := m.marksIn(in(saved, "in"))
			for mark := range kept {
				if strings.HasPrefix(mark, "<") && found[mark] {
					t.Fatalf("%s has outlived a restore", mark)
				}
				overlapped = overlapped || strings.HasPrefix(mark, "<") && m.held.Load() > 0
			}
			maps.Copy(found, kept)
			m.must(m.DeleteSnapshots(t.Context(), saved))
		}
		stop()
		m.must(others.Wait())
		maps.Copy(found, m.marksIn("in"))
		for top, marks := range map[string]map[string]bool{"in": found, "out": m.marksIn("out")} {
			for _, mark := range m.acknowledged[top] {
				if !marks[mark] {
					t.Fatalf("%s was acknowledged under %s, and is nowhere", mark, top)
				}
			}
		}
		if m.held.Load() == 0 || len(m.acknowledged["in"]) == 0 {
			t.Errorf("%d changes were held, of %d", m.held.Load(), len(m.acknowledged["in"]))
		}
	})
}
