package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/index"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

func TestDamageIsMendedBeforeHolesTakeItsParity(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 2<<20)
	ino := f.put("file", data)
	f.optimize()
	name := f.segmentOf("file")
	f.close()
	f.spoil(name, 0, noise(2, 100))
	f.open(reportingDir{disk.OS(f.data), disk.Space{Capacity: 128 << 20, Free: 8 << 20}})
	f.must(errors.Join(f.Punch(ino, 1<<20, 1<<20), f.collector.Run(t.Context(), collector.Routine)))
	clear(data[1<<20:])
	if info, err := f.dir.Stat(name); err != nil || info.Size != rawBytes(t, 2<<20) || info.Allocated > 3<<19 {
		t.Fatalf("the segment has no hole: %+v, %v", info, err)
	}
	f.expect("file", data)
}

func TestShortMountsKeepParityStrongAndSmall(t *testing.T) {
	t.Parallel()
	const mounts, each = 48, 2_100_000
	f := newFixture(t)
	f.setPolicy(".", "none")
	for i := range mounts {
		f.must(f.collector.Run(t.Context(), collector.Routine))
		f.put(fmt.Sprint(i), noise(uint64(i), each))
		f.reopen()
	}
	if got := f.status().ParityBytes; got > mounts*each*3/100+96<<10 {
		t.Errorf("%d bytes have %d of parity", mounts*each, got)
	}
	f.close()
	for _, path := range f.dataFiles("segments/*") {
		f.spoil("segments/"+filepath.Base(path), 100, noise(1, 64<<10))
	}
	f.open(disk.OS(f.data))
	if losses := f.scrub().Losses; len(losses) > 0 {
		t.Errorf("%d segments have lost data", len(losses))
	}
}

func TestAnUnmountMakesTheParityThatACrashLeftOut(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 100<<10))
	f.must(f.SyncAll())
	f.abandon()
	f.open(disk.OS(f.data))
	if f.reopen(); f.status().UnprotectedBytes != 0 {
		t.Errorf("the health is %+v", f.status())
	}
}

func TestBytesThatTheIndexNamesLateGetParity(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	at, err := f.segments.Append(segments.Settled, noise(1, 10<<10))
	f.must(errors.Join(err, f.segments.Sync(), f.cover(t.Context(), parity.All)))
	if f.segments.Unpin(at); !f.segments.TakeChanged(segments.ForParity)[at.Segment] {
		t.Error("the guard, which has passed the segment over as empty, does not hear of it again")
	}
}

func TestANewSegmentDoesNotInheritParity(t *testing.T) {
	t.Parallel()
	later := newFixture(t)
	later.put("file", noise(1, 200<<10))
	later.close()
	// A backup has been copied over DATA, and has left what is newer.
	f, data := newFixture(t), noise(2, 100<<10)
	f.close()
	f.must(os.CopyFS(filepath.Join(f.data, parity.Dir), os.DirFS(filepath.Join(later.data, parity.Dir))))
	f.open(disk.OS(f.data))
	f.put("file", data)
	f.reopen()
	f.spoil(f.segmentOf("file"), 0, []byte("bad"))
	f.expect("file", data)
}

func TestParityThatIsDeletedDuringAMountIsMadeAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 100<<10))
	f.optimize()
	f.dropParity()
	if mends := f.scrub().Mends; len(mends) != 1 || !mends[0].Done || len(f.dataFiles("parity/0*")) != 1 {
		t.Errorf("the scrub gives %+v", mends)
	}
}

func TestAScrubDoesNotHoldUpAThaw(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 100<<10))
	f.must(f.Freeze())
	var once sync.Once
	_, err := f.Scrub(t.Context(), func(_, _ int64) {
		once.Do(func() {
			if err := f.Freeze(); err != nil {
				t.Errorf("freezing again gives %v", err)
			}
			f.Thaw()
		})
	})
	f.must(err)
	f.put("after", nil)
}

func TestAScrubReadsTheFileThatHasTheSegmentsName(t *testing.T) {
	t.Parallel()
	for _, replaced := range []bool{false, true} {
		f, data := newFixture(t), noise(1, 1<<20)
		f.put("file", data)
		f.optimize()
		f.scrub()
		path := filepath.Join(f.data, f.segmentOf("file"))
		stored, err := os.ReadFile(path)
		if f.must(errors.Join(err, os.Remove(path))); replaced {
			stored[5000]++
			f.must(os.WriteFile(path, stored, 0o600))
		}
		if mends := f.scrub().Mends; len(mends) != 1 || !mends[0].Done {
			t.Errorf("replaced: %v, and the scrub gives %+v", replaced, mends)
		}
		f.reopen()
		f.expect("file", data)
	}
}

func TestAScrubThatCannotBeRecordedIsNotRepeated(t *testing.T) {
	t.Parallel()
	f, scrubs := newFixture(t), 0
	f.must(f.health.Edit(func(h *record.Health) { h.LastScrub = time.Now().AddDate(0, 0, -31) }))
	f.must(f.Freeze())
	f.health.CheckRest = func(context.Context) ([]error, error) {
		scrubs++
		return nil, nil
	}
	for range 2 {
		_, err := f.health.ScrubIfDue(t.Context(), time.Time{})
		f.must(err)
	}
	if scrubs != 1 {
		t.Errorf("there were %d scrubs", scrubs)
	}
}

func TestAScrubThatGoesOnTellsWhatWasFoundBefore(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range 3 {
		f.put(fmt.Sprint(i), noise(uint64(i), 100<<10))
		f.reopen()
	}
	f.spoil(f.segmentOf("0"), 0, []byte("bad"))
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	_, err := f.Scrub(ctx, func(done, _ int64) {
		if done > 0 {
			interrupt()
		}
	})
	if mends := f.scrub().Mends; !errors.Is(err, context.Canceled) || len(mends) != 1 {
		t.Errorf("the scrub gives %v, and the rest of it %+v", err, mends)
	}
}

// tally counts the bytes that are read from segments, and the times that one is dropped from the kernel's cache.
type tally struct {
	disk.Dir
	bytes, uncached *atomic.Int64
}

type talliedFile struct {
	disk.File
	bytes *atomic.Int64
}

func (d tally) Open(name string) (disk.File, error) {
	file, err := d.Dir.Open(name)
	if err != nil || !strings.HasPrefix(name, segments.Dir) {
		return file, err
	}
	return talliedFile{file, d.bytes}, nil
}

func (d tally) OpenRaw(name string, flags int) (*os.File, error) {
	if strings.HasPrefix(name, segments.Dir+"/") {
		d.uncached.Add(1)
	}
	return d.Dir.OpenRaw(name, flags)
}

func (f talliedFile) ReadAt(into []byte, offset int64) (int, error) {
	f.bytes.Add(int64(len(into)))
	return f.File.ReadAt(into, offset)
}

func TestFsckReadsASoundSegmentFromTheDiskOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 1<<20))
	f.close()
	dir := tally{disk.OS(f.data), new(atomic.Int64), new(atomic.Int64)}
	s, err := open(dir, Options{ReadOnly: true, Unlocker: unlockerFor(t)}, openMode{salvage: true, indexOnly: true})
	f.must(err)
	report, err := s.checkAndScrub(t.Context(), CheckOptions{})
	// The extents are read from the kernel's cache, where the check of the parity has left them.
	if f.must(errors.Join(err, s.release())); len(report.Problems) > 0 || dir.bytes.Load() != 2*rawBytes(t, 1<<20) || dir.uncached.Load() != 1 {
		t.Errorf("fsck has read %d bytes, gone to the disk %d times, and found %+v", dir.bytes.Load(), dir.uncached.Load(), report.Problems)
	}
	f.spoil(strings.TrimPrefix(f.dataFiles("parity/0*")[0], f.data), disk.BlockBytes, []byte("bad"))
	if problems := f.fsck(true).Problems; len(problems) != 1 {
		t.Errorf("with damaged parity, fsck finds %+v", problems)
	}
	f.expectClean("after the repair")
}

func TestParityIsGoneForGoodBeforeAHoleIsPunched(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ino := f.put("file", noise(1, 2<<20))
	f.optimize()
	f.close()
	dir, err := disktest.New(f.data)
	f.must(err)
	f.open(reportingDir{dir, disk.Space{Capacity: 128 << 20, Free: 8 << 20}})
	holes := 0
	dir.BeforeStep = func(step string) error {
		if strings.HasPrefix(step, "discard "+segments.Dir) {
			after := &fixture{t: t, data: t.TempDir()}
			f.must(dir.PowerCut(after.data, seeded(1), 0))
			if holes++; len(after.dataFiles("parity/0*")) > 0 {
				t.Errorf("a power cut brings back %q", after.dataFiles("parity/0*"))
			}
		}
		return nil
	}
	if f.must(errors.Join(f.Punch(ino, 1<<20, 1<<20), f.collector.Run(t.Context(), collector.Routine))); holes == 0 {
		t.Error("no hole was punched")
	}
}

func TestParityComesBackIfNoHoleCanBePunched(t *testing.T) {
	t.Parallel()
	for _, failing := range []string{"remove " + parity.Dir, "sync " + parity.Dir} {
		f := newFixture(t)
		ino := f.put("file", noise(1, 2<<20))
		f.optimize()
		f.close()
		dir, err := disktest.New(f.data)
		f.must(err)
		f.open(reportingDir{dir, disk.Space{Capacity: 128 << 20, Free: 8 << 20}})
		f.must(f.cover(t.Context(), parity.All))
		hasFailed := false
		dir.BeforeStep = func(step string) error {
			if hasFailed || !strings.HasPrefix(step, failing) {
				return nil
			}
			hasFailed = true
			return syscall.EIO
		}
		f.must(f.Punch(ino, 1<<20, 1<<20))
		if err := f.collector.Run(t.Context(), collector.Routine); !errors.Is(err, syscall.EIO) {
			t.Fatalf("collecting gives %v", err)
		}
		if f.must(f.cover(t.Context(), parity.All)); f.status().UnprotectedBytes > 0 {
			t.Errorf("after %q has failed, the health is %+v", failing, f.status())
		}
	}
}

func TestASegmentOfAnImpossibleLengthGetsItsParity(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 100<<10)
	f.put("file", data)
	f.must(f.SyncAll())
	name := f.segmentOf("file")
	f.abandon()
	f.must(os.Truncate(filepath.Join(f.data, name), 3<<30))
	f.open(disk.OS(f.data))
	f.must(f.cover(t.Context(), parity.All))
	f.spoil(name, 0, noise(2, 100))
	f.expect("file", data)
}

func TestParityIsNotMadeOfABlockThatMayBeReadLater(t *testing.T) {
	t.Parallel()
	for _, passes := range []bool{true, false} {
		f, data := newFixture(t), noise(1, 100<<10)
		f.put("first", noise(2, 20<<10))
		f.must(f.SyncAll())
		f.put("second", data)
		f.must(f.SyncAll())
		name := f.segmentOf("first")
		f.abandon()
		dir := &badSector{Dir: disk.OS(f.data), name: name}
		f.open(dir)
		if err := f.cover(t.Context(), parity.All); !errors.Is(err, syscall.EIO) {
			t.Errorf("making parity gives %v", err)
		}
		if passes {
			dir.name = ""
		}
		// A block that stays bad must not keep the others from their parity.
		f.must(errors.Join(f.health.FollowUp(t.Context()), f.cover(t.Context(), parity.All)))
		if got := f.status(); got.UnprotectedBytes > 0 || (got.DamagedFiles == 0) != passes {
			t.Errorf("passes: %v, and the health is %+v", passes, got)
		}
		f.spoil(name, 50<<10, []byte("bad"))
		f.expect("second", data)
	}
}

func TestParityThatCannotMendIsNotReplacedByThatOfZeros(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 100<<10)
	f.put("file", data)
	f.must(errors.Join(f.SyncAll(), f.cover(t.Context(), parity.All)))
	name := f.segmentOf("file")
	stored, err := os.ReadFile(filepath.Join(f.data, name))
	f.must(err)
	f.spoil(name, 0, make([]byte, 2*disk.BlockBytes))
	f.put("more", noise(2, 10<<10))
	f.must(errors.Join(f.SyncAll(), f.cover(t.Context(), parity.All)))
	// The disk gives one of the two blocks after all.
	f.spoil(name, 0, stored[:disk.BlockBytes])
	f.reopen()
	f.expect("file", data)
}

func TestParityKeepsToItsShareOfASmallDisk(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 1<<20)
	f.close()
	f.open(reportingDir{disk.OS(f.data), disk.Space{Capacity: 128 << 20, Free: 100 << 20}})
	f.setPolicy(".", "none")
	for i := range 96 {
		f.put(fmt.Sprint(i), data)
		f.must(errors.Join(f.SyncAll(), f.collector.Run(t.Context(), collector.Routine)))
	}
	f.must(errors.Join(f.collect(t.Context(), collector.Routine, index.Routine), f.cover(t.Context(), parity.All)))
	taken := f.status().ParityBytes
	for _, path := range f.dataFiles("journal-*") {
		info, err := os.Stat(path)
		f.must(err)
		taken += info.Size()
	}
	if taken > 96<<20*3/100+96<<10 {
		t.Errorf("parity and the journal take %.2f%%", float64(taken)*100/(96<<20))
	}
}

func TestAFreezeStopsAScrub(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 100<<10))
	f.must(f.SyncAll())
	frozen := make(chan error)
	f.health.CheckRest = func(ctx context.Context) ([]error, error) {
		failed := make(chan struct{})
		go func() {
			err := f.Freeze()
			close(failed)
			frozen <- err
		}()
		select {
		case <-ctx.Done():
		case <-failed:
		}
		return nil, nil
	}
	_, err := f.Scrub(t.Context(), nil)
	if f.must(<-frozen); !errors.Is(err, errScrubStopped) || f.IsScrubbing() {
		t.Errorf("the scrub gives %v", err)
	}
}
