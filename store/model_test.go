package store

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/index"
)

var seeds = flag.Uint64("seeds", 1, "multiply the number of random runs")

// steps shortens a run for -short, which is for the race detector: it makes the encoder many times slower.
func steps(full int) int {
	if testing.Short() {
		return full / 5
	}
	return full
}

func eachSeed(t *testing.T, count uint64, test func(t *testing.T, seed uint64)) {
	if testing.Short() {
		count = 1
	} else if strings.HasPrefix(t.Name(), "TestEncrypted/") {
		count = (count + 1) / 2
	}
	for seed := range count * *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, seed) })
	}
}

func (w *workload) step() operation {
	w.t.Helper()
	op := w.next()
	if err := op.run(); err != nil {
		w.t.Fatalf("%s: %v", op.name, err)
	}
	return op
}

func (w *workload) compare(after string) {
	w.t.Helper()
	got, want := w.tree(), w.expected()
	for name := range want {
		if contents, ok := got[name]; !ok || contents != want[name] {
			w.t.Fatalf("after %s, %s differs: %d bytes, want %d", after, name, len(contents), len(want[name]))
		}
	}
	if !maps.Equal(got, want) {
		w.t.Fatalf("after %s there are %d names, want %d", after, len(got), len(want))
	}
}

func TestStoreFollowsModel(t *testing.T) {
	t.Parallel()
	patches := 0
	defer func() { expectPatches(t, patches) }()
	eachSeed(t, 6, func(t *testing.T, seed uint64) {
		w := newWorkload(newFixture(t), seed, 16<<10<<(seed%3*2))
		if seed%2 == 0 {
			w.setPolicy(".", "archive,extent=16KiB")
		}
		for range steps(300) {
			op := w.step()
			w.compare(op.name)
			w.verify()
			patches = max(patches, len(w.patches()))
			if op.name == "optimize" {
				w.expectSettled()
			}
			if w.random.IntN(60) == 0 {
				w.reopen()
			}
		}
	})
}

func (f *fixture) expectSettled() {
	f.t.Helper()
	stats := f.stats(".")
	disk := stats.Disk
	parts := stats.StoredBytes - disk.SharedBytes + disk.ReclaimableBytes + disk.IndexBytes + disk.OtherBytes
	if stats.PendingBytes != 0 || parts != disk.TotalBytes || disk.OtherBytes < 0 {
		f.t.Fatalf("after optimize, %d bytes are pending and the disk is %+v", stats.PendingBytes, disk)
	}
}

func TestStoreFollowsModelDuringUpkeep(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		w := newWorkload(newFixture(t), 100+seed, 64<<10)
		w.restores = true
		w.optimiser.Settle = 0
		stop := w.runUpkeep()
		for range steps(600) {
			if op := w.next(); op.name != "background" {
				w.must(op.run())
				w.compare(op.name)
			}
		}
		stop()
		w.verify()
	})
}

// runUpkeep keeps the optimiser, the collector and commits busy until the returned function is called.
func (f *fixture) runUpkeep() (stop func()) {
	ctx, done := f.t.Context(), make(chan struct{})
	var tasks sync.WaitGroup
	for _, task := range []func() error{
		f.SyncAll,
		func() error { return f.collect(ctx, collector.Thorough, index.Thorough) },
		func() error { return f.orphans.Reap(ctx) },
		func() error { _, err := f.optimiser.Background(ctx, catalog.QuickStage); return err },
		func() error { _, err := f.optimiser.Background(ctx, catalog.FinalStage); return err },
	} {
		tasks.Go(func() {
			for {
				select {
				case <-done:
					return
				case <-time.After(time.Millisecond):
				}
				if err := task(); err != nil {
					f.t.Error(err)
					return
				}
			}
		})
	}
	stop = sync.OnceFunc(func() { close(done); tasks.Wait() })
	f.t.Cleanup(stop)
	return stop
}

func TestConcurrentWritersAndReaders(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.optimiser.Settle = 0
	f.setPolicy(".", "level=0.1,extent=16KiB")
	stop := f.runUpkeep()
	var users sync.WaitGroup
	for user := range uint64(4) {
		ino := f.put(fmt.Sprint(user), nil)
		users.Go(func() {
			random := seeded(user)
			var want []byte
			got := make([]byte, 16<<20)
			for i := range steps(20) {
				offset, data := random.IntN(6<<20), prose(user, 1+random.IntN(3<<20>>(i%4*3)))
				writeAt(&want, offset, data)
				if err := f.Write(ino, int64(offset), data); err != nil {
					t.Error(err)
					return
				}
				n := 0
				for read := -1; read != 0; n += read {
					var err error
					if read, err = f.Read(f.t.Context(), ino, int64(n), got[n:n+128<<10]); err != nil {
						t.Error(err)
						return
					}
				}
				if !bytes.Equal(got[:n], want) {
					t.Errorf("user %d read other bytes than it wrote", user)
					return
				}
			}
		})
	}
	users.Wait()
	stop()
	f.verify()
}

func expectPatches(t *testing.T, most int) {
	if t.Logf("up to %d patches at a time", most); most == 0 && !testing.Short() {
		t.Error("the runs made no patch")
	}
}
