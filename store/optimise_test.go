package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/bicrit"
	"bczfs/policies"
	"bczfs/store/internal/disk"
)

func (f *fixture) expectPending(want int) {
	f.t.Helper()
	if got := f.stats(".").PendingBytes; got != int64(want) {
		f.t.Fatalf("%d bytes are pending, want %d", got, want)
	}
}

func TestEveryChangeOfPolicyEncodesAgain(t *testing.T) {
	t.Parallel()
	data := prose(1, 200<<10)
	for name, change := range map[string]func(f *fixture) (nowAt string){
		"set":            func(f *fixture) string { f.setPolicy("a/sub", "archive"); return "a/sub/file" },
		"set on file":    func(f *fixture) string { f.setPolicy("a/sub/file", "archive"); return "a/sub/file" },
		"level only":     func(f *fixture) string { f.setPolicy("a", "level=1"); return "a/sub/file" },
		"unset":          func(f *fixture) string { f.must(f.RemoveXattr(f.ino("a"), policies.Xattr)); return "a/sub/file" },
		"move file":      func(f *fixture) string { f.must(f.move("a/sub/file", "b/file", Replace)); return "b/file" },
		"move directory": func(f *fixture) string { f.must(f.move("a/sub", "b/sub", Replace)); return "b/sub/file" },
		"oldest link removed": func(f *fixture) string {
			_, err := f.Link(f.ino("a/sub/file"), f.ino("b"), "link")
			f.must(err)
			f.expectPending(0)
			f.remove("a/sub/file")
			return "b/link"
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.mkdir("a", "level=0")
			f.mkdir("a/sub", "")
			f.mkdir("b", "archive")
			f.put("a/sub/file", data)
			f.optimize()
			file := change(f)
			f.expectPending(len(data))
			before := f.attr(file)

			// The background must find the work again after a remount.
			f.reopen()
			f.optimiser.Settle = 0
			_, err := f.bothStages()
			f.must(err)
			f.expectPending(0)
			after := f.attr(file)
			if after.StoredBytes >= before.StoredBytes || !after.Mtime.Equal(before.Mtime) || !after.Ctime.Equal(before.Ctime) {
				t.Errorf("was %+v, is %+v; want it smaller with the same times", before, after)
			}
			f.expect(file, data)
		})
	}
}

func TestPolicyReachesEveryFileOfALargeDirectory(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range 1500 {
		f.put(fmt.Sprint(i), prose(uint64(i), 100))
	}
	f.optimize()
	f.setPolicy(".", "hot")
	f.expectPending(1500 * 100)
	f.optimize()
	f.expectPending(0)
}

func TestBackgroundLeavesFreshFilesAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.optimiser.Settle = time.Hour
	f.put("file", prose(1, 10000))
	f.must(f.SyncAll())
	again, err := f.bothStages()
	if f.must(err); again < 59*time.Minute || again > time.Hour {
		t.Errorf("it will look again in %v, want about an hour", again)
	}
	f.expectPending(10000)
}

func TestBackgroundEncodesAtIdlePriority(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.optimiser.Settle = 0
	f.SetOptimiser(1000, false)
	var policy uint32
	f.optimiser.Model = func(bool) bicrit.Model {
		if attr, err := unix.SchedGetAttr(0, 0); err == nil {
			policy = attr.Policy
		}
		return bicrit.DefaultModel()
	}
	f.put("file", prose(1, 10000))
	f.must(f.SyncAll())
	_, err := f.bothStages()
	f.must(err)
	if workers := f.stats(".").Optimiser.Workers; policy != unix.SCHED_IDLE || workers != max(runtime.NumCPU()/2, 1) {
		t.Errorf("%d workers with scheduling policy %d, want half the cores with SCHED_IDLE", workers, policy)
	}
}

func TestWriteDuringEncodingWins(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	data := prose(1, 300<<10)
	ino := f.put("file", data)
	f.optimiser.Model = func(bool) bicrit.Model {
		if err := errors.Join(f.Write(ino, 1000, []byte("newer")), f.Sync(ino)); err != nil {
			t.Error(err)
		}
		return bicrit.DefaultModel()
	}
	f.optimize()
	copy(data[1000:], "newer")
	f.expect("file", data)
	f.verify()
}

func TestInterruptedOptimizeLosesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	data := prose(1, 2<<20)
	f.put("file", data)
	ctx, cancel := context.WithCancel(t.Context())
	f.optimiser.Model = func(bool) bicrit.Model { cancel(); return bicrit.DefaultModel() }
	if err := f.Optimize(ctx, Root); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
	f.expect("file", data)
	f.verify()
}

func TestIncompressibleDataIsNeverTriedAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("large", noise(1, 1<<20))
	f.put("small", noise(2, 20<<10))
	f.must(f.SyncAll())
	written := append(f.extentsOf("large"), f.extentsOf("small")...)
	f.optimize()
	f.setPolicy(".", "archive")
	f.expectPending(0)
	f.optimize()
	if now := append(f.extentsOf("large"), f.extentsOf("small")...); !slices.Equal(now, written) {
		t.Errorf("extents went from %v to %v", written, now)
	}
}

func TestNoneStoresDataAsItIs(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", prose(1, 300000))
	f.optimize()
	f.setPolicy(".", "none")
	f.optimize()
	if stats := f.stats("file"); stats.StoredBytes != rawBytes(t, 300000) || stats.PendingBytes != 0 {
		t.Errorf("got %+v", stats.Totals)
	}
}

func (f *fixture) putSmallFiles(dir string, count int) {
	for i := range count {
		f.put(fmt.Sprintf("%s/%04d", dir, i), prose(uint64(i), 2000))
	}
}

func TestSmallFilesArePackedWithinTheExtentSize(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("d", "level=1,extent=64KiB")
	f.putSmallFiles("d", 100)
	f.optimize()
	packs := map[uint64]bool{}
	for i := range 100 {
		slice := f.stats(fmt.Sprintf("d/%04d", i)).File.Slices[0]
		if packs[slice.Extent] = true; slice.ExtentBytes > 64<<10 {
			t.Fatalf("a pack holds %d bytes", slice.ExtentBytes)
		}
	}
	if len(packs) != 4 {
		t.Errorf("200 kB went into %d packs, want 4", len(packs))
	}

	neighbour := f.extentsOf("d/0001")
	for edit := range 3 {
		f.must(f.Write(f.ino("d/0000"), 10, []byte(strconv.Itoa(edit))))
		f.optimize()
	}
	if now := f.extentsOf("d/0001"); !slices.Equal(now, neighbour) {
		t.Errorf("editing a file moved its neighbour from extent %v to %v", neighbour, now)
	}
}

func TestFilesThatTrickleInAreMerged(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range 32 {
		f.put(fmt.Sprint(i), prose(uint64(i), 2000))
		f.optimize()
	}
	if first, last := f.extentsOf("0"), f.extentsOf("31"); !slices.Equal(first, last) {
		t.Errorf("they are in extents %v and %v, want one", first, last)
	}
}

func TestFileTimeHoldsForPackedAndGrownFiles(t *testing.T) {
	t.Parallel()
	const limit = 400 * time.Microsecond
	f := newFixture(t)
	f.mkdir("d", fmt.Sprint("time=", limit))
	f.putSmallFiles("d", 400)
	ino := f.put("d/log", nil)
	for round := range 3 {
		f.must(f.Write(ino, int64(round)*512<<10, prose(uint64(round), 512<<10)))
		f.optimize()
		for _, name := range []string{"d/0007", "d/log"} {
			stats := f.stats(name)
			// The solver may exceed each bound by a small additive term.
			if stats.File.ReadNs > limit.Nanoseconds()*102/100 || stats.MissedBytes > 0 {
				t.Errorf("round %d: %s takes %d ns, with %d bytes missed; the limit is %v", round, name, stats.File.ReadNs, stats.MissedBytes, limit)
			}
		}
	}
}

func TestImpossibleBoundIsReportedAsMissed(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.setPolicy(".", "size=1%")
	data := prose(1, 100000)
	f.put("file", data)
	f.optimize()
	if stats := f.stats("."); stats.MissedBytes != 100000 || stats.PendingBytes != 0 {
		t.Errorf("got %+v", stats.Totals)
	}
	f.expect("file", data)
}

func TestIdenticalFilesAreStoredOnce(t *testing.T) {
	t.Parallel()
	for name, data := range map[string][]byte{"small": prose(1, 3000), "large": prose(1, 1300<<10), "random": noise(1, 700<<10)} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.put("first", data)
			f.put("same pass", data)
			f.optimize()
			f.put("later", data)
			f.optimize()
			for _, twin := range []string{"same pass", "later"} {
				if !slices.Equal(f.extentsOf(twin), f.extentsOf("first")) {
					t.Errorf("%q has extents of its own", twin)
				}
			}
			if stats := f.stats("."); stats.Disk.SharedBytes != stats.StoredBytes*2/3 {
				t.Errorf("sharing saves %d of %d bytes, want two thirds", stats.Disk.SharedBytes, stats.StoredBytes)
			}
			f.must(f.Write(f.ino("first"), 0, []byte("changed")))
			f.remove("same pass")
			f.optimize()
			f.expect("later", data)
		})
	}
}

func TestCloneSharesExtents(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	data := prose(1, 1<<20)
	source, target := f.put("source", data), f.put("target", nil)
	n, err := f.Clone(source, 0, target, 0, 1<<30)
	if f.must(err); n != 1<<20 || !slices.Equal(f.extentsOf("source"), f.extentsOf("target")) {
		t.Errorf("cloned %d bytes into extents %v", n, f.extentsOf("target"))
	}
	f.remove("source")
	f.optimize()
	f.expect("target", data)
}

func TestZerosAndHolesTakeNoSpace(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("zeros", make([]byte, 5<<20))
	sparse := f.put("sparse", nil)
	f.must(f.Write(sparse, 1<<40, []byte("x")))
	f.optimize()
	if stats := f.stats("."); stats.StoredBytes != rawBytes(t, 1) || stats.LogicalBytes != 5<<20+1<<40+1 {
		t.Errorf("got %+v", stats.Totals)
	}
	if offset, err := f.SeekData(sparse, 0); offset != 1<<40 || err != nil {
		t.Errorf("data starts at %d, %v", offset, err)
	}
}

func TestFragmentsAreMergedIntoFullExtents(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.setPolicy(".", "level=0.2,extent=64KiB")
	data := prose(1, 3*64<<10)
	ino := f.put("log", nil)
	for offset := 0; offset < len(data); offset += 64 {
		f.must(errors.Join(f.Write(ino, int64(offset), data[offset:offset+64]), f.buffers.Flush(ino)))
	}
	// There are more slices than one transaction takes.
	clone := f.put("clone", nil)
	_, err := f.Clone(ino, 0, clone, 0, int64(len(data)))
	f.must(err)
	f.expect("clone", data)
	_, err = f.SetAttr(clone, AttrChange{Size: new(int64(100))})
	f.must(err)
	f.expect("clone", data[:100])

	f.optimize()
	if extents := f.extentsOf("log"); len(extents) != 3 {
		t.Errorf("the file has %d slices, want 3", len(extents))
	}
	f.expect("log", data)
	f.verify()
}

func TestDeletedSpaceComesBack(t *testing.T) {
	t.Parallel()
	build := func(keepEvery int, deleteLater bool) int64 {
		f := newFixture(t)
		for i := range 1000 {
			if deleteLater || i%keepEvery == 0 {
				f.put(fmt.Sprint(i), prose(uint64(i), 3000))
			}
		}
		f.optimize()
		for i := range 1000 {
			if deleteLater && i%keepEvery != 0 {
				f.remove(fmt.Sprint(i))
			}
		}
		f.optimize()
		f.expectSettled()
		return f.stats(".").Disk.TotalBytes
	}
	if thinned, fresh := build(10, true), build(10, false); thinned > fresh*13/10 {
		t.Errorf("the store takes %d bytes, and a fresh one %d", thinned, fresh)
	}
}

func TestOpenFileOutlivesItsNameButNotACrash(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	data := noise(1, 1<<20)
	ino := f.put("file", data)
	f.Retain(ino)
	f.remove("file")
	f.optimize()
	attr, err := f.Attr(ino)
	f.must(err)
	if got, err := f.readAll(attr); err != nil || !bytes.Equal(got, data) || attr.Links != 0 {
		t.Fatalf("the open file has %d links and reads %d bytes, %v", attr.Links, len(got), err)
	}
	f.abandon()
	f.open(disk.OS(f.data))
	f.optimize()
	_, err = f.Attr(ino)
	f.refused(err, syscall.ENOENT)
	if segments, _ := os.ReadDir(f.data + "/segments"); len(segments) != 0 {
		t.Errorf("%d segments are left", len(segments))
	}
}
