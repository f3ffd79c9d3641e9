package store

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
)

// crashRun is a workload on a disk that can lose power.
type crashRun struct {
	*workload
	disk *disktest.Dir
	// history holds each state since the last one known to be durable.
	history []tree
	cuts    int
}

func newCrashRun(t *testing.T, seed uint64) *crashRun {
	dir, err := disktest.New(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return &crashRun{workload: newWorkload(openFixture(t, dir), seed, 16<<10), disk: dir, history: []tree{{}}}
}

func (r *crashRun) advance() (operation, error) {
	op := r.next()
	now := r.expected()
	r.history = append(r.history, now)
	err := op.run()
	if err == nil && op.durable {
		r.history = []tree{now}
	}
	return op, err
}

// startWithVersions has near copies await the optimiser.
func (r *crashRun) startWithVersions() {
	r.setPolicy(".", "archive,extent=8KiB")
	data := prose(9, 16<<10)
	for _, name := range []string{"v1", "v2", "v3"} {
		data = edited(r.random, data, 2)
		r.files[name] = new(slices.Clone(data))
		r.put(name, data)
	}
	r.must(r.SyncAll())
	r.history = []tree{r.expected()}
}

// afterPowerCut opens what a power cut would leave. The caller discards it.
func (r *crashRun) afterPowerCut(when string, survival float64) *fixture {
	r.cuts++
	image, err := os.MkdirTemp("", "bczfs-cut")
	r.must(err)
	r.must(r.disk.PowerCut(image, seeded(uint64(r.cuts)), survival))
	s, err := open(disk.OS(image), Options{Unlocker: unlockerFor(r.t)}, openMode{})
	if err != nil {
		r.t.Fatalf("power cut %s: %v", when, errors.Join(err, os.RemoveAll(image)))
	}
	return &fixture{Store: s, t: r.t, data: image}
}

// survive cuts the power. The store must open, be consistent, and have each path as it was at some time in the history.
func (r *crashRun) survive(when string, survival float64) {
	after := r.afterPowerCut(when, survival)
	defer after.discard()
	after.verify()
	got := after.tree()
	for _, names := range []tree{got, r.history[0], r.history[len(r.history)-1]} {
		for name := range names {
			contents, exists := got[name]
			if !slices.ContainsFunc(r.history, func(s tree) bool { was, existed := s[name]; return existed == exists && was == contents }) {
				r.t.Fatalf("power cut %s: %s (exists: %v) has %d bytes that it never had since the last sync", when, name, exists, len(contents))
			}
		}
	}
}

func TestPowerCutAtEveryStep(t *testing.T) {
	t.Parallel()
	cuts, patches := 0, 0
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		r := newCrashRun(t, seed)
		r.startWithVersions()
		r.disk.BeforeStep = func(step string) error {
			for _, survival := range []float64{0, 0.5, 0.9} {
				r.survive("before "+step, survival)
			}
			return nil
		}
		r.optimize()
		for range 120 {
			op, err := r.advance()
			patches = max(patches, len(r.patches()))
			if r.must(err); op.durable {
				r.survive("after "+op.name, 0)
			}
		}
		r.close()
		r.history = []tree{r.expected()}
		r.survive("after closing", 0)
		cuts += r.cuts
	})
	t.Logf("%d power cuts survived", cuts)
	expectPatches(t, patches)
}

func TestPowerCutWhileCreatingAStore(t *testing.T) {
	t.Parallel()
	dir, err := disktest.New(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	random := seeded(1)
	dir.BeforeStep = func(string) error {
		for _, survival := range []float64{0, 0.5, 1} {
			image := t.TempDir()
			if err := dir.PowerCut(image, random, survival); err != nil {
				t.Fatal(err)
			}
			after := openFixture(t, disk.OS(image))
			after.put("file", []byte("data"))
			after.verify()
			after.close()
		}
		return nil
	}
	openFixture(t, dir)
}

func TestEachStepFailsInTurn(t *testing.T) {
	t.Parallel()
	faults := 0
	eachSeed(t, 1, func(t *testing.T, seed uint64) {
		for failAt := 1; failStep(t, seed, failAt); failAt++ {
			faults++
		}
	})
	if t.Logf("%d faults survived", faults); faults < 50 {
		t.Errorf("the workload has only %d steps", faults)
	}
}

// failStep fails one write, sync or other step, goes on for as long as the store does, and reports whether there was such a step.
func failStep(t *testing.T, seed uint64, failAt int) bool {
	r := newCrashRun(t, seed)
	defer os.RemoveAll(r.data)
	defer r.abandon()
	steps, failed := 0, ""
	r.disk.BeforeStep = func(step string) error {
		if steps++; steps != failAt {
			return nil
		}
		failed = step
		return &os.PathError{Op: step, Err: []error{syscall.EIO, syscall.ENOSPC}[(failAt+int(seed))%2]}
	}
	for range 90 {
		op, err := r.advance()
		if _, refused := errors.AsType[*Refusal](err); refused || err != nil && failed == "" {
			t.Fatalf("%s, with %q failed: %v", op.name, failed, err)
		}
		if err != nil && !op.upkeep {
			break
		}
		r.compare(op.name + " with " + failed + " failed")
	}
	r.disk.BeforeStep = func(string) error { return nil }
	r.survive("with "+failed+" failed", 0)
	r.survive("with "+failed+" failed", 0.5)
	return failed != ""
}

// The batches of a large write are encoded side by side, and must still arrive in order.
func TestPowerCutDuringALargeWriteLeavesItsStart(t *testing.T) {
	t.Parallel()
	const piece = 1 << 20
	r, data := newCrashRun(t, 1), bytes.Repeat(prose(1, piece+1), 24)
	ino := r.put("file", nil)
	r.must(r.SyncAll())
	var images []string
	r.disk.BeforeStep = func(step string) error {
		if !strings.HasPrefix(step, "sync journal") {
			return nil
		}
		images = append(images, t.TempDir())
		return r.disk.PowerCut(images[len(images)-1], seeded(uint64(len(images))), 0.5)
	}
	written := make(chan error, 1)
	go func() {
		var err error
		for offset := 0; offset < len(data) && err == nil; offset += piece {
			err = r.Write(ino, int64(offset), data[offset:min(offset+piece, len(data))])
		}
		written <- errors.Join(err, r.Sync(ino))
	}()
	for done := false; !done; r.must(r.commit()) {
		select {
		case err := <-written:
			r.must(err)
			done = true
		case <-time.After(time.Millisecond):
		}
	}
	r.must(r.disk.BeforeStep("sync journal"))
	t.Logf("%d power cuts", len(images))
	for i, image := range images {
		after := openFixture(t, disk.OS(image))
		got, err := after.readAll(after.attr("file"))
		if after.must(err); !bytes.HasPrefix(data, got) || i == len(images)-1 && len(got) != len(data) {
			t.Fatalf("cut %d of %d left %d bytes that are not the start of what was written", i+1, len(images), len(got))
		}
		after.verify()
		after.abandon()
	}
}
