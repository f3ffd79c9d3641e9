package store

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/datapath"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/disk/disktest"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// sharedDisk reports a disk of its own that holds only DATA, and what another program has taken.
type sharedDisk struct {
	disk.Dir
	capacity int64
	taken    atomic.Int64
	// allocate, unless nil, stands in for setting blocks aside.
	allocate func() error
}

func (d *sharedDisk) used() (bytes int64) {
	_ = filepath.WalkDir(d.Path("."), func(path string, _ fs.DirEntry, _ error) error {
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil { // Files come and go.
			bytes += stat.Blocks * 512
		}
		return nil
	})
	return bytes
}

func (d *sharedDisk) Space() (disk.Space, error) {
	used := d.used() + d.taken.Load()
	return disk.Space{Capacity: d.capacity, Free: max(d.capacity-used, 0), Used: used}, nil
}

func (d *sharedDisk) takeEveryBlock() { d.taken.Store(d.capacity) }

func (d *sharedDisk) Create(name string) (disk.File, error) {
	file, err := d.Dir.Create(name)
	return d.wrap(name, file), err
}

func (d *sharedDisk) OpenForWriting(name string) (disk.File, error) {
	file, err := d.Dir.OpenForWriting(name)
	return d.wrap(name, file), err
}

func (d *sharedDisk) wrap(name string, file disk.File) disk.File {
	if d.allocate == nil || !strings.HasPrefix(name, "segments/") {
		return file
	}
	return unallocatingFile{file, d.allocate}
}

type unallocatingFile struct {
	disk.File
	allocate func() error
}

func (f unallocatingFile) Allocate(_, _ int64) error { return f.allocate() }

func newSmallFixture(t *testing.T) (*fixture, *sharedDisk) {
	dir := &sharedDisk{Dir: disk.OS(t.TempDir()), capacity: 32 << 20}
	return openFixture(t, dir), dir
}

func (f *fixture) reservations(ino uint64) (ranges record.Ranges) {
	f.must(f.catalog.ViewNode(ino, func(tx *catalog.Tx, file *catalog.Node) error {
		ranges = slices.Collect(tx.Reservations().Within(file, 0, datapath.MaxFileBytes))
		return nil
	}))
	return ranges
}

func TestReservationsFollowAModel(t *testing.T) {
	t.Parallel()
	const size = 300
	f, random := newFixture(t), seeded(1)
	ino, source := f.put("file", nil), f.put("source", noise(1, size))
	var want record.Ranges
	for step := range 1500 {
		from := random.Int64N(size)
		r := record.Ranges{{From: from, To: from + 1 + random.Int64N(1+(size-from)>>random.IntN(6))}}
		length := min(r[0].To, size) - from
		r[0].To = from + length
		switch random.IntN(8) {
		case 0, 1:
			f.must(f.Allocate(ino, from, length, AllocateMode{KeepSize: random.IntN(2) == 0, Zero: random.IntN(3) == 0}))
			want = want.With(r)
		case 2:
			f.must(f.Write(ino, from, slices.Repeat([]byte{1}, int(length))))
			want = want.Without(r)
		case 3:
			f.must(f.Write(ino, from, make([]byte, length)))
		case 4:
			f.must(f.Punch(ino, from, length))
			want = want.Without(r)
		case 5:
			_, err := f.Clone(source, 0, ino, from, length)
			f.must(err)
			want = want.Without(r)
		case 6:
			if from <= f.attr("file").Size {
				want = want.Without(record.Ranges{{From: from, To: size}})
			}
			_, err := f.SetAttr(ino, AttrChange{Size: &from})
			f.must(err)
		case 7:
			if step%20 == 0 {
				f.take(strings.Repeat("s", step/20+1))
			}
		}
		f.must(f.buffers.Flush(ino))
		if got := f.reservations(ino); !slices.Equal(got, want) {
			t.Fatalf("after step %d %v is reserved, want %v", step, got, want)
		}
		if step%250 == 0 {
			f.reopen()
			f.verify()
		}
	}
	f.must(f.Allocate(ino, 0, size, AllocateMode{}))
	f.remove("file")
	f.reopen()
	if f.verify(); len(f.dataFiles("segments/spare-*")) > 0 {
		t.Errorf("%v are left", f.dataFiles("segments/spare-*"))
	}
}

func TestManyReservationsAreHandledInSteps(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ino := f.put("file", nil)
	scatter := func() {
		for i := range int64(crowd) {
			f.must(f.Allocate(ino, 2*i, 1, AllocateMode{KeepSize: true}))
		}
	}
	scatter()
	f.records("joining them", func() { f.must(f.Allocate(ino, 0, 2*crowd, AllocateMode{})) })
	if got := f.reservations(ino); len(got) != 1 || got.Bytes() != 2*crowd {
		t.Errorf("%d bytes are reserved in %d pieces", got.Bytes(), len(got))
	}
	f.must(f.Punch(ino, 0, 2*crowd))
	scatter()
	f.remove("file")
	f.records("deleting them", func() { f.must(f.orphans.Reap(t.Context())) })
	f.verify()
}

func TestRepairWorksOutReservationsAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ino := f.put("file", nil)
	f.must(errors.Join(f.Allocate(ino, 0, 100, AllocateMode{}), f.Allocate(ino, 200, 100, AllocateMode{})))
	f.must(f.index.Update(func(tx *index.Tx) error {
		tx.Delete(record.ReservationKey(ino, 100))
		tx.Put(record.ReservationKey(ino, 400), record.EncodeReservation(record.Range{From: 250, To: 400}))
		tx.Put(record.ReservationKey(ino+1, 9), record.EncodeReservation(record.Range{To: 9}))
		return nil
	}))
	f.close()
	if report, err := Check(t.Context(), f.data, CheckOptions{Repair: true, Unlocker: unlockerFor(t)}); err != nil || len(report.Problems) == 0 {
		t.Fatalf("the repair found %+v, %v", report, err)
	}
	f.open(disk.OS(f.data))
	if f.verify(); f.stats(".").Disk.ReservedBytes != 200 || f.attr("file").StoredBytes != 200 {
		t.Errorf("%v is reserved, and counts as %d", f.reservations(ino), f.stats(".").Disk.ReservedBytes)
	}
}

func TestBlocksAreHeldOnADiskThatSetsNoneAside(t *testing.T) {
	t.Parallel()
	const size = 3 << 20
	for name, failure := range map[string]error{"refused": syscall.EOPNOTSUPP, "pretended": nil} {
		t.Run(name, func(t *testing.T) {
			dir := &sharedDisk{Dir: disk.OS(t.TempDir()), capacity: 32 << 20, allocate: func() error { return failure }}
			f, data := openFixture(t, dir), noise(1, size)
			ino := f.put("file", nil)
			if f.must(f.Allocate(ino, 0, size, AllocateMode{})); dir.used() < size {
				t.Fatalf("DATA takes only %d bytes", dir.used())
			}
			dir.takeEveryBlock()
			for at := 0; at < size; at += size / 4 {
				f.must(errors.Join(f.Write(ino, int64(at), data[at:][:size/4]), f.Sync(ino)))
				if at == 0 {
					f.reopen()
				}
			}
			f.reopen()
			f.verify()
			if f.expect("file", data); dir.used() > size+1<<20 {
				t.Errorf("DATA still takes %d bytes", dir.used())
			}
		})
	}
}

func TestSyncedWritesIntoAReservationSurviveAPowerCut(t *testing.T) {
	t.Parallel()
	const size, piece = 1800 << 10, 450 << 10
	faulty, err := disktest.New(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	dir, data, random := &sharedDisk{Dir: faulty, capacity: 32 << 20}, noise(1, size), seeded(1)
	f := openFixture(t, dir)
	ino := f.put("file", nil)
	f.must(errors.Join(f.Allocate(ino, 0, size, AllocateMode{KeepSize: true}), f.SyncAll()))
	dir.takeEveryBlock()
	synced, cuts := 0, map[string]int{}
	faulty.BeforeStep = func(string) error {
		left := t.TempDir()
		cuts[left] = synced
		return faulty.PowerCut(left, random, 0.5)
	}
	for ; synced < size; synced += piece {
		f.must(errors.Join(f.Write(ino, int64(synced), data[synced:][:piece]), f.Sync(ino)))
	}
	for left, synced := range cuts {
		after := openFixture(t, disk.OS(left))
		kept := after.attr("file").Size
		if after.expect("file", data[:kept]); kept < int64(synced) || after.reservations(ino).Bytes() != size-kept || after.segments.SpareBytes() < size-kept {
			t.Errorf("of %d synced bytes %d are kept, %v is reserved and %d held", synced, kept, after.reservations(ino), after.segments.SpareBytes())
		}
		after.verify()
		after.discard()
	}
}

func TestReservationInABucketMayBeLargerThanTheDisk(t *testing.T) {
	t.Parallel()
	site, contents := newSite(t), noise(1, 24<<20)
	m := site.newMachine()
	dir := &sharedDisk{Dir: disk.OS(m.data), capacity: 24 << 20}
	m.options.Remote.LocalBytes = 1 << 30
	var err error
	m.Store, err = open(dir, m.options, openMode{create: true})
	m.must(err)
	ino := m.put("file", nil)
	m.must(m.Allocate(ino, 0, 1<<40, AllocateMode{KeepSize: true}))
	for at := 0; at < len(contents); at += 1 << 20 {
		// What is held here covers a while in which the disk has no other room.
		if dir.taken.Store(0); at < 3<<20 {
			dir.takeEveryBlock()
		}
		m.must(errors.Join(m.Write(ino, int64(at), contents[at:][:1<<20]), m.Sync(ino)))
	}
	m.publish()
	follower := site.follower()
	if follower.expect("file", contents); follower.segments.SpareBytes() > 0 {
		t.Error("a follower holds blocks for it")
	}
}

func TestAllThatIsShownAsFreeCanBeReserved(t *testing.T) {
	t.Parallel()
	for _, capacity := range []int64{16 << 20, 200 << 20} {
		for _, before := range []int64{0, capacity / 4} {
			f := openFixture(t, &sharedDisk{Dir: disk.OS(t.TempDir()), capacity: capacity})
			f.must(f.Allocate(f.put("earlier", noise(1, 100<<10)), 0, before, AllocateMode{}))
			shown, err := f.Space()
			f.must(err)
			ino := f.put("file", nil)
			if err := f.Allocate(ino, 0, shown.FreeBytes+1<<20, AllocateMode{}); !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("on %d bytes with %d reserved, much more than the %d that are free gives %v", capacity, before, shown.FreeBytes, err)
			}
			if err := f.Allocate(ino, 0, shown.FreeBytes, AllocateMode{}); err != nil || shown.FreeBytes == 0 {
				t.Errorf("on %d bytes with %d reserved, the %d that are free give %v", capacity, before, shown.FreeBytes, err)
			}
			f.close()
		}
	}
}

func TestStatsTellOfAFullDisk(t *testing.T) {
	t.Parallel()
	f, dir := newSmallFixture(t)
	f.put("file", prose(1, 100))
	if f.stats("file").DiskFull {
		t.Error("an empty disk counts as full")
	}
	dir.takeEveryBlock()
	eventually(t, "the disk counts as full", func() bool { return f.stats("file").DiskFull })
}
