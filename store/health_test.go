package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// dropParity leaves a closed store with only one copy of its data.
func (f *fixture) dropParity() { f.must(os.RemoveAll(filepath.Join(f.data, parity.Dir))) }

// spoil overwrites up to so many bytes of a file in DATA, and keeps its length.
func (f *fixture) spoil(name string, offset int64, with []byte) {
	f.t.Helper()
	file, err := os.OpenFile(filepath.Join(f.data, name), os.O_RDWR, 0)
	f.must(err)
	defer file.Close()
	info, err := file.Stat()
	f.must(err)
	_, err = file.WriteAt(with[:min(int64(len(with)), info.Size()-offset)], offset)
	f.must(err)
}

// blocks returns the number of blocks of each file in DATA that has any.
func (f *fixture) blocks() map[string]int64 {
	all := map[string]int64{}
	f.must(fs.WalkDir(os.DirFS(f.data), ".", func(name string, entry fs.DirEntry, err error) error {
		if info, _ := entry.Info(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			all[name] = (info.Size() + disk.BlockBytes - 1) / disk.BlockBytes
		}
		return err
	}))
	return all
}

func (f *fixture) scrub() ScrubReport {
	f.t.Helper()
	report, err := f.Scrub(f.t.Context(), nil)
	f.must(err)
	return report
}

func (f *fixture) status() Health { return *f.stats(".").Health }

func (f *fixture) segmentOf(name string) string {
	extent, err := f.catalog.Extent(record.ExtentID(f.extentsOf(name)[0]))
	f.must(err)
	return segments.Name(extent.Segment)
}

func (f *fixture) expectClean(when string) {
	f.t.Helper()
	if report := f.fsck(false); len(report.Problems) > 0 || report.EarlierLoss != nil {
		f.t.Fatalf("%s, fsck finds %+v", when, report)
	}
}

// badSector is a disk on which one block of one file cannot be read until all of it is written, or the file is replaced.
type badSector struct {
	disk.Dir
	mu     sync.Mutex
	name   string
	offset int64
	// stuck has writes to it fail too.
	stuck bool
}

type badFile struct {
	disk.File
	sector *badSector
	name   string
}

func (b *badSector) Open(name string) (disk.File, error) {
	file, err := b.Dir.Open(name)
	return badFile{file, b, name}, err
}

func (b *badSector) OpenForWriting(name string) (disk.File, error) {
	file, err := b.Dir.OpenForWriting(name)
	return badFile{file, b, name}, err
}

func (b *badSector) Rename(from, to string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if to == b.name {
		b.name = ""
	}
	return b.Dir.Rename(from, to)
}

func (f badFile) hits(offset int64, length int) bool {
	return f.name == f.sector.name && offset < f.sector.offset+disk.BlockBytes && f.sector.offset < offset+int64(length)
}

func (f badFile) ReadAt(into []byte, offset int64) (int, error) {
	f.sector.mu.Lock()
	defer f.sector.mu.Unlock()
	if f.hits(offset, len(into)) {
		return 0, syscall.EIO
	}
	return f.File.ReadAt(into, offset)
}

func (f badFile) WriteAt(data []byte, offset int64) (int, error) {
	f.sector.mu.Lock()
	defer f.sector.mu.Unlock()
	if f.hits(offset, len(data)) {
		// Writing part of a block has to read the rest.
		if f.sector.stuck || offset > f.sector.offset || offset+int64(len(data)) < f.sector.offset+disk.BlockBytes {
			return 0, syscall.EIO
		}
		f.sector.name = ""
	}
	return f.File.WriteAt(data, offset)
}

// newShared returns a store with packs, patches and snapshots that has been closed or killed, and its contents.
func newShared(t *testing.T, killed bool) (*fixture, tree) {
	f := newFixture(t)
	f.mkdir("packed", "level=0.5,extent=32KiB,effort=quick")
	f.putSmallFiles("packed", 200)
	version := prose(1, 300<<10)
	for i := range 4 {
		f.put(fmt.Sprint("packed/version", i), version)
		f.optimize()
		f.take(fmt.Sprint("day", i))
		version = edited(seeded(uint64(i)), version, 3)
	}
	if len(f.patches()) == 0 {
		t.Fatal("there is no patch")
	}
	f.remove("packed/version0")
	f.put("as written", noise(1, 100<<10))
	f.must(errors.Join(f.SyncAll(), f.orphans.Reap(t.Context()), f.SyncAll()))
	want := f.tree()
	if killed {
		f.must(f.cover(t.Context(), parity.Recent))
		f.abandon()
	} else {
		f.close()
	}
	return f, want
}

func TestOneBadBlockAnywhereLosesNothing(t *testing.T) {
	t.Parallel()
	for _, killed := range []bool{false, true} {
		victim, want := newShared(t, killed)
		blocks := victim.blocks()
		names, random := slices.Sorted(maps.Keys(blocks)), seeded(1)
		for trial := range steps(50) * int(*seeds) {
			f, name := victim.clone(), names[trial%len(names)]
			offset, dir := random.Int64N(blocks[name])*disk.BlockBytes, disk.OS(f.data)
			kind := []string{"zeroed", "garbled", "unreadable"}[random.IntN(3)]
			switch {
			// bbolt maps its file.
			case kind == "unreadable" && name != "index.db":
				dir = &badSector{Dir: dir, name: name, offset: offset}
			case kind == "zeroed":
				f.spoil(name, offset, make([]byte, disk.BlockBytes))
			default:
				f.spoil(name, offset, noise(uint64(trial), disk.BlockBytes))
			}
			when := fmt.Sprintf("with %s %s at byte %d (killed: %v)", name, kind, offset, killed)
			var err error
			for _, options := range []Options{{ReadOnly: true, Unlocker: unlockerFor(t)}, {Unlocker: unlockerFor(t)}} {
				if f.Store, err = open(dir, options, openMode{}); err != nil {
					t.Fatalf("%s: %v", when, err)
				}
				if (options.ReadOnly || trial%2 == 0) && !maps.Equal(f.tree(), want) {
					t.Fatalf("%s, the files differ", when)
				}
				if report := f.scrub(); report.Health.DamagedFiles > 0 {
					t.Fatalf("%s: %+v", when, report)
				}
				f.close()
			}
			f.Store, err = open(dir, Options{Unlocker: unlockerFor(t)}, openMode{})
			if f.must(err); len(f.scrub().Mends) > 0 || !maps.Equal(f.tree(), want) {
				t.Fatalf("%s, a scrub has left damage", when)
			}
			f.close()
			f.expectClean(when)
			f.discard()
		}
	}
}

func TestAReadWritesBackLogsOnceAndCounts(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 1<<20)
	f.put("file", data)
	f.optimize()
	name := f.segmentOf("file")
	f.close()
	sound, err := os.ReadFile(filepath.Join(f.data, name))
	f.must(err)
	f.spoil(name, 8192, noise(2, 4096))
	if report := f.fsck(false); len(report.Problems) != 1 || report.Problems[0].LostBytes != 0 {
		t.Errorf("fsck finds %+v", report.Problems)
	}
	out := t.TempDir()
	report, err := Export(t.Context(), f.data, out, ExportOptions{Unlocker: unlockerFor(t)})
	if got, _ := os.ReadFile(out + "/file"); err != nil || len(report.Problems) > 0 || !bytes.Equal(got, data) {
		t.Errorf("export gives %+v and %v", report, err)
	}
	for _, readOnly := range []bool{true, false} {
		var log bytes.Buffer
		f.Store, err = open(disk.OS(f.data), Options{ReadOnly: readOnly, Log: slog.New(slog.NewTextHandler(&log, nil)), Unlocker: unlockerFor(t)}, openMode{})
		f.must(err)
		f.expect("file", data)
		f.expect("file", data)
		now, _ := os.ReadFile(filepath.Join(f.data, name))
		if bytes.Equal(now, sound) == readOnly || strings.Count(log.String(), "\n") != 1 {
			t.Errorf("read-only: %v, mended: %v, and the log has %q", readOnly, bytes.Equal(now, sound), &log)
		}
		f.close()
	}
	f.open(disk.OS(f.data))
	if got := f.status(); got.RepairedBytes != 4096 || got.DamagedFiles != 0 || got.DiskFailing || got.LastScrub != nil {
		t.Errorf("the health is %+v", got)
	}
}

func TestDataLeavesASectorThatCannotBeWritten(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 1<<20)
	f.put("file", data)
	f.optimize()
	name := f.segmentOf("file")
	f.close()
	f.open(&badSector{Dir: disk.OS(f.data), name: name, offset: 8192, stuck: true})
	if report := f.scrub(); len(report.Mends) != 1 || !report.Mends[0].Done || f.segmentOf("file") == name {
		t.Errorf("the scrub gives %+v", report)
	}
	f.expect("file", data)
}

func TestBurstsInALargeStoreLoseNothing(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 1<<20)
	f.setPolicy(".", "none")
	f.must(f.collector.Run(t.Context(), collector.Routine))
	f.put("small", noise(2, 200<<10))
	f.reopen()
	f.must(f.collector.Run(t.Context(), collector.Routine))
	for i := range 96 {
		f.put(fmt.Sprint(i), data)
		f.must(f.SyncAll())
	}
	f.must(f.cover(t.Context(), parity.All))
	health, stored := f.status(), int64(96<<20+200<<10)
	if health.UnprotectedBytes != 0 || health.ParityBytes > stored*3/100+96<<10 {
		t.Errorf("the health is %+v", health)
	}
	f.expectBurstsOutsideSegmentsToLoseNothing()
	f.close()
	random := seeded(1)
	for name, blocks := range f.blocks() {
		if strings.HasPrefix(name, segments.Dir) {
			f.spoil(name, random.Int64N(max(blocks-17, 1)*disk.BlockBytes), noise(3, 64<<10))
		}
	}
	f.open(disk.OS(f.data))
	if report := f.scrub(); len(report.Losses) > 0 || len(report.Mends) != len(f.dataFiles("segments/*")) {
		t.Errorf("the scrub gives %+v", report)
	}
	f.close()
	f.expectClean("after the scrub")
}

// expectBurstsOutsideSegmentsToLoseNothing kills a large store while only the journal has its last commits.
func (f *fixture) expectBurstsOutsideSegmentsToLoseNothing() {
	f.must(f.collect(f.t.Context(), collector.Routine, index.Routine))
	f.mkdir("late", "")
	for i := range 60 {
		f.must(errors.Join(f.SetXattr(f.ino("late"), fmt.Sprint("user.", i), noise(uint64(i), 2000), 0), f.SyncAll()))
	}
	f.abandon()
	random, pieces := seeded(2), 0
	for name, blocks := range f.blocks() {
		if strings.HasPrefix(name, parity.Dir+"/0") {
			pieces++
		}
		if strings.HasPrefix(name, segments.Dir) || strings.HasPrefix(name, parity.Dir+"/0") && pieces > 1 {
			continue
		}
		for _, offset := range []int64{0, random.Int64N(blocks * disk.BlockBytes), max(blocks*disk.BlockBytes-66_000, 0)} {
			victim := f.withSharedSegments()
			victim.spoil(name, min(offset, victim.sizeOf(name)-1), noise(4, 64<<10))
			var err error
			if victim.Store, err = open(disk.OS(victim.data), Options{Unlocker: unlockerFor(victim.t)}, openMode{}); err != nil {
				f.t.Fatalf("with a burst in %s at byte %d: %v", name, offset, err)
			}
			if got, err := victim.Xattr(victim.ino("late"), "user.59"); err != nil || !bytes.Equal(got, noise(59, 2000)) {
				f.t.Errorf("a burst in %s at byte %d has lost the last commit: %v", name, offset, err)
			}
			victim.expect("small", noise(2, 200<<10))
			victim.discard()
		}
	}
	f.open(disk.OS(f.data))
}

func (f *fixture) sizeOf(name string) int64 {
	info, err := disk.OS(f.data).Stat(name)
	f.must(err)
	return info.Size
}

// withSharedSegments is a quick clone, for a test that leaves the segments as they are.
func (f *fixture) withSharedSegments() *fixture {
	clone := &fixture{t: f.t, data: f.t.TempDir()}
	for name := range f.blocks() {
		from, to := filepath.Join(f.data, name), filepath.Join(clone.data, name)
		if f.must(os.MkdirAll(filepath.Dir(to), 0o700)); strings.HasPrefix(name, segments.Dir) {
			f.must(os.Link(from, to))
			continue
		}
		contents, err := os.ReadFile(from)
		f.must(errors.Join(err, os.WriteFile(to, contents, 0o600)))
	}
	return clone
}

func TestParityOfAGrowingSegmentCostsWhatWasAdded(t *testing.T) {
	t.Parallel()
	f, want := newFixture(t), noise(1, 8<<20)
	ino := f.put("log", want)
	f.must(errors.Join(f.SyncAll(), f.cover(t.Context(), parity.Recent)))
	first := f.dataFiles("parity/0*")
	// The damage must not find its way into the parity that takes the place of this.
	f.must(errors.Join(f.Write(ino, int64(len(want)), []byte("spoilt")), f.SyncAll(), f.cover(t.Context(), parity.Recent)))
	f.spoil(f.segmentOf("log"), int64(len(want)), []byte("!"))
	want = append(want, "spoilt"...)
	for i := range 100 {
		line := noise(uint64(i), 10_000)
		f.must(errors.Join(f.Write(ino, int64(len(want)), line), f.SyncAll(), f.cover(t.Context(), parity.Recent)))
		if want = append(want, line...); f.status().UnprotectedBytes != 0 {
			t.Fatalf("after %d appends the health is %+v", i, f.status())
		}
	}
	if now := f.dataFiles("parity/0*"); len(first) != 1 || now[0] != first[0] || len(now) > 4 {
		t.Errorf("the parity has gone from %q to %q", first, now)
	}
	f.reopen()
	f.expect("log", want)
	if f.optimize(); f.status().RepairedBytes == 0 {
		t.Error("the damage was not met")
	}
}

func TestParityIsRememberedAndFollowsItsSegments(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 4<<20))
	f.optimize()
	for _, test := range []struct{ option, percent int }{{0, 2}, {10, 10}, {0, 10}, {ParityOff, 0}, {0, 0}, {2, 2}} {
		f.close()
		var err error
		f.Store, err = open(disk.OS(f.data), Options{ParityPercent: test.option, Unlocker: unlockerFor(t)}, openMode{})
		f.must(err)
		f.optimize()
		got, want := f.status(), int64(test.percent)*4<<20/100
		if got.ParityPercent != test.percent || got.ParityBytes < want*9/10 || got.ParityBytes > want*14/10 || (got.UnprotectedBytes > 0) != (want == 0) {
			t.Errorf("with %d the health is %+v", test.option, got)
		}
	}
	f.remove("file")
	if f.optimize(); len(f.dataFiles("parity/0*")) > 0 {
		t.Errorf("%q is left", f.dataFiles("parity/0*"))
	}
	if _, err := open(disk.OS(t.TempDir()), Options{ParityPercent: 51, Unlocker: unlockerFor(t)}, openMode{create: true}); !strings.Contains(fmt.Sprint(err), "1 to 50") {
		t.Errorf("too much parity gives %v", err)
	}
}

func TestBasesOfPatchesGetMoreParity(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), prose(1, 200<<10)
	f.put("old", data)
	f.optimize()
	name := f.segmentOf("old")
	f.reopen()
	f.optimize()
	f.put("new", edited(seeded(1), data, 2))
	if f.optimize(); len(f.patches()) == 0 || f.segmentOf("old") != name {
		t.Fatal("there is no patch on the old segment")
	}
	want := f.tree()
	f.close()
	f.spoil(name, 0, noise(1, 2*disk.BlockBytes))
	f.expectWhole(want)
}

func TestHolesLeaveNoStaleParity(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), noise(1, 2<<20)
	ino := f.put("file", data)
	f.optimize()
	name := f.segmentOf("file")
	f.close()
	f.open(reportingDir{disk.OS(f.data), disk.Space{Capacity: 128 << 20, Free: 8 << 20}})
	f.must(f.Punch(ino, 1<<20, 1<<20))
	clear(data[1<<20:])
	f.must(errors.Join(f.collector.Run(t.Context(), collector.Routine), f.cover(t.Context(), parity.All)))
	if info, err := f.dir.Stat(name); err != nil || info.Size != rawBytes(t, 2<<20) || info.Allocated > 3<<19 {
		t.Fatalf("the segment has no hole: %+v, %v", info, err)
	}
	f.close()
	f.spoil(name, 0, noise(2, 100))
	f.expectWhole(tree{"file": string(data)})
}

func TestLossStaysInViewUntilItIsDeleted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.take("before")
	f.put("lost", noise(1, 300<<10))
	f.take("one")
	f.take("two")
	f.optimize()
	name := f.segmentOf("lost")
	f.reopen()
	f.put("sound", noise(2, 5000))
	f.close()
	f.spoil(name, 0, make([]byte, 100<<10))
	expect := func(when string, files int64, bySnapshot ...int64) {
		t.Helper()
		list, err := f.Snapshots(t.Context(), Viewer{})
		got := convertEach(list, func(s Snapshot) int64 { return s.DamagedFiles })
		if f.must(err); f.status().DamagedFiles != files || !slices.Equal(got, bySnapshot) {
			t.Errorf("%s, the health is %+v and the snapshots have %v", when, f.status(), got)
		}
	}
	f.open(disk.OS(f.data))
	if _, err := f.readAll(f.attr("lost")); !errors.Is(err, ErrUnreadable) {
		t.Fatalf("the read gives %v", err)
	}
	expect("after a read", 1, 0, 1, 1)
	f.reopen()
	expect("after a remount", 1, 0, 1, 1)
	if losses := f.scrub().Losses; len(losses) != 1 || losses[0].Segment != name || losses[0].LiveFiles != 1 || !slices.Equal(losses[0].Paths, []string{"/lost"}) {
		t.Errorf("the scrub gives %+v", losses)
	}
	f.close()
	f.fsck(true)
	if report := f.fsck(false); len(report.Problems) > 0 || report.EarlierLoss == nil || !slices.Equal(report.EarlierLoss.Paths, []string{"/" + in("two", "lost")}) {
		t.Errorf("after a repair, fsck gives %+v and %+v", report.Problems, report.EarlierLoss)
	}
	f.open(disk.OS(f.data))
	expect("after a repair", 1, 0, 1, 1)
	f.must(f.DeleteSnapshots(t.Context(), "two"))
	expect("with one snapshot left", 1, 0, 1)
	f.must(f.DeleteSnapshots(t.Context(), "one"))
	expect("with none left", 0, 0)
	f.close()
	f.expectClean("at last")
}

func TestScrubGoesOnWhereItWasAndComesOnceAMonth(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i := range 3 {
		f.put(fmt.Sprint(i), noise(uint64(i), 2<<20))
		f.reopen()
	}
	ctx, interrupt := context.WithCancel(t.Context())
	_, err := f.Scrub(ctx, func(done, _ int64) {
		if done >= 4<<20 {
			interrupt()
		}
	})
	if f.reopen(); !errors.Is(err, context.Canceled) || !f.status().ScrubUnfinished {
		t.Fatalf("the scrub gives %v, and the health is %+v", err, f.status())
	}
	if report := f.scrub(); report.CheckedBytes != rawBytes(t, 2<<20) || report.Health.LastScrub == nil || report.Health.ScrubUnfinished {
		t.Errorf("the rest of the scrub gives %+v", report)
	}
	f.spoil(f.segmentOf("0"), 0, []byte("bad"))
	for _, days := range []int{29, 31} {
		f.must(f.health.Edit(func(h *record.Health) { h.LastScrub = time.Now().AddDate(0, 0, -days) }))
		again, err := f.health.ScrubIfDue(t.Context(), time.Time{})
		if got := f.status(); err != nil || again <= 0 || (got.RepairedBytes > 0) != (days > 30) {
			t.Errorf("%d days on, the health is %+v: %v", days, got, err)
		}
	}
}

func TestADiskThatKeepsFailingIsSaidToBe(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put("file", noise(1, 100<<10))
	f.optimize()
	for day := range 3 {
		f.must(f.health.Edit(func(h *record.Health) {
			for i := range day {
				h.Faults[i] = h.Faults[i].AddDate(0, 0, -1)
			}
		}))
		f.spoil(f.segmentOf("file"), int64(day)*disk.BlockBytes, []byte("bad"))
		if got := f.scrub().Health; got.DiskFailing != (day == 2) {
			t.Errorf("after %d faults the health is %+v", day+1, got)
		}
	}
}

// spoilCovered garbles a block of a segment that has its parity.
func (f *fixture) spoilCovered(random *rand.Rand) {
	f.must(errors.Join(f.SyncAll(), f.cover(f.t.Context(), parity.All)))
	var live []record.SegmentID
	f.must(f.catalog.EachSegment(f.t.Context(), func(id record.SegmentID, _ int64) { live = append(live, id) }))
	if len(live) > 0 {
		members, err := f.catalog.Members(f.t.Context(), live[random.IntN(len(live))])
		f.must(err)
		m := members[random.IntN(len(members))]
		f.spoil(segments.Name(m.Segment), m.Offset+random.Int64N(m.Stored), []byte{byte(random.Uint32())})
	}
}

func TestStoreFollowsModelThroughDamage(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		w := newWorkload(newFixture(t), 200+seed, 64<<10)
		for round := range steps(30) {
			// Damage that other work comes after may be deleted before it is met.
			for step := range 8 {
				if w.compare(w.step().name); step == 7*(round%2) {
					w.spoilCovered(w.random)
				}
			}
			if report := w.scrub(); len(report.Losses) > 0 {
				t.Fatalf("the scrub gives %+v", report)
			}
		}
		if w.verify(); w.status().RepairedBytes == 0 {
			t.Error("nothing was mended")
		}
	})
}

func TestStoresOfEarlierFormatsGetParity(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	for _, golden := range []string{"testdata/format1", golden2 + "local"} {
		f := (&fixture{t: t, data: golden}).clone()
		f.open(disk.OS(f.data))
		f.close()
		if found, err := readFormat(disk.OS(f.data), formatName); found.version != formatVersion || err != nil {
			t.Errorf("with parity, %s has format %d: %v", golden, found.version, err)
		}
		for name := range f.blocks() {
			if strings.HasPrefix(name, segments.Dir) {
				f.spoil(name, 0, noise(1, disk.BlockBytes))
			}
		}
		f.open(disk.OS(f.data))
		report := f.scrub()
		if len(report.Mends) == 0 || slices.ContainsFunc(report.Losses, func(loss Loss) bool { return loss.Segment != "" }) {
			t.Errorf("in %s the scrub gives %+v", golden, report)
		}
	}
}
