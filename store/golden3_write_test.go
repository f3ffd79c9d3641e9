package store

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/internal/parcel"
	"bczfs/internal/s3test"
	"bczfs/store/internal/collector"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/keyring"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/space"
)

var newGolden3 = flag.String("golden3", "", "write what testdata/format3 has to this new directory, as root: "+
	"rm -r store/testdata/format3 && go test ./store -run TestWriteGolden3 -golden3 testdata/format3")

// Each encrypted fixture has these keys, in this order.
const (
	golden3Passphrase = "correct horse battery staple"
	golden3Second     = "d\u00e9j\u00e0 vu"
	golden3Recovery   = "GOLDE-NTHRE-EREC2-OVERY-KEY34"
)

const (
	golden3Owner, golden3Heir = 1000, 1001
	golden3Twins              = 70
	golden3Notes              = 18
	golden3ChainPolicy        = "archive,extent=16KiB"
	// golden3Left is what the bucket has of a lost object.
	golden3Left = 5
)

var golden3Health = record.Health{
	ParityPercent: 6, RepairedBytes: 12288, ScrubNext: 3, SkippedBucket: true, LastScrub: time.Unix(1_700_000_000, 0).UTC(),
	Faults: [3]time.Time{time.Unix(1_700_000_300, 0).UTC(), time.Unix(1_700_000_200, 0).UTC(), time.Unix(1_700_000_100, 0).UTC()},
}

// patterned has blocks that all differ, and that Git stores in next to no room, as it does their parity.
func patterned(seed uint64, blocks int) (data []byte) {
	for i := range uint64(blocks) {
		data = append(data, bytes.Repeat(noise(seed<<16+i, 8), disk.BlockBytes/8)...)
	}
	return data
}

// golden3Raw has several units when it is sealed, and otherwise fills a segment with several stripes of parity and begins one with several files of it.
func golden3Raw(isEncrypted bool) []byte {
	if isEncrypted {
		return patterned(1, 17)
	}
	return patterned(1, 340)
}

func golden3Versions(count, length, places, drift int) [][]byte {
	all, random := [][]byte{phrases(3, 1, length)}, seeded(1)
	for len(all) < count {
		last := all[len(all)-1]
		all = append(all, slices.Concat(last[len(last)-drift:], edited(random, last[:len(last)-drift], places)))
	}
	return all
}

func golden3Chain() [][]byte    { return golden3Versions(14, 15<<10, 1, 0) }
func golden3Drifting() [][]byte { return golden3Versions(10, 96<<10, 6, 4<<10) }

func golden3Forms(isEncrypted bool) map[string][]byte {
	files := map[string][]byte{
		"auto/settled": phrases(1, 1, 256<<10), "auto/new": phrases(1, 2, 16<<10), "blocks": golden3Blocks(), "raw/large": golden3Raw(isEncrypted),
		"owned": prose(2, 3000), "given": prose(3, 3000), "mixed": slices.Concat(make([]byte, 4096), prose(2, 3000)),
		"limited/reserved": slices.Concat(make([]byte, 4096), prose(4, 4096)), "limited/few/file": prose(5, 300),
		"raw/late": noise(1, 5000), "last": []byte("only in the journal"),
	}
	for dir, versions := range map[string][][]byte{"chain/": golden3Chain(), "drifting/": golden3Drifting()} {
		for i, version := range versions {
			files[fmt.Sprint(dir, i)] = version
		}
	}
	return files
}

// golden3Blocks has nothing that repeats from one block to the next, the last of which is short.
func golden3Blocks() (data []byte) {
	for seed := range uint64(3) {
		data = append(data, bytes.Repeat(noise(20+seed, 2048), 32)...)
	}
	return data[:140<<10]
}

func golden3Warming() []byte { return prose(1, 32<<10) }

func golden3Note(i int) []byte { return patterned(uint64(10+i), 1) }

func golden3Imported() map[string][]byte {
	return map[string][]byte{"small": prose(1, 500), "beside": prose(4, 500), "large": slices.Concat(prose(2, 4096), make([]byte, parcel.MaxRunBytes-4096), prose(3, 4096))}
}

// golden3Stream has a directory whose large file is sent from an offset on. That file ends in a long hole.
func golden3Stream(from int64) []byte {
	var stream bytes.Buffer
	out, files := parcel.NewWriter(&stream, func() (int64, error) { return from, nil }), golden3Imported()
	send := func(e parcel.Entry) {
		e.Atime, e.Mtime = goldenTime, goldenTime
		_, _ = out.Send(&e) // A buffer takes all.
	}
	send(parcel.Entry{Kind: parcel.Enter, Mode: syscall.S_IFDIR | 0o755})
	for _, name := range []string{"beside", "small"} {
		send(parcel.Entry{Kind: parcel.Inode, Path: name, Mode: syscall.S_IFREG | 0o644, Size: int64(len(files[name]))})
		_ = out.Run(0, files[name])
		out.EndFile(true)
	}
	send(parcel.Entry{Kind: parcel.Inode, Path: "large", Mode: syscall.S_IFREG | 0o644, Size: 64 << 20, Version: 77, Ask: true})
	for at := from; at < int64(len(files["large"])); at += parcel.MaxRunBytes {
		_ = out.Run(at, files["large"][at:][:4096])
	}
	out.EndFile(true)
	send(parcel.Entry{Kind: parcel.Leave, Mode: syscall.S_IFDIR | 0o755})
	_ = out.Close()
	return stream.Bytes()
}

func golden3Published(isEncrypted bool) map[string][]byte {
	files := map[string][]byte{"limited/text": prose(1, 9000), "raw/large": patterned(2, 3), "gapped": noise(1, 300), "cached": prose(2, 700)}
	if !isEncrypted {
		files["raw/large"] = golden3Raw(false)
	}
	return files
}

// golden3Writer works in the directory for one kind of fixture. All its stores start from one seed, and so have the same keys.
type golden3Writer struct {
	t           *testing.T
	isEncrypted bool
	seed        *fixture
}

// TestWriteGolden3 keeps this machine out of the manifests: its thread has a host name of its own, and each DATA a relative path.
func TestWriteGolden3(t *testing.T) {
	if *newGolden3 == "" {
		t.Skip("it needs -golden3")
	}
	if err := os.Mkdir(*newGolden3, 0o755); err != nil {
		t.Fatal(err)
	}
	for _, kind := range golden3Kinds {
		t.Run(kind, func(t *testing.T) {
			w := golden3Writer{t, kind == "encrypted", &fixture{t: t, data: t.TempDir()}}
			runtime.LockOSThread()
			w.seed.must(errors.Join(os.Mkdir(*newGolden3+"/"+kind, 0o755), unix.Unshare(unix.CLONE_NEWUTS)))
			w.seed.must(unix.Sethostname([]byte(golden2Host)))
			t.Chdir(*newGolden3 + "/" + kind)
			w.makeSeed()
			w.writeForms()
			w.writeRepaired()
			w.writeHealing()
			w.writeWarming()
			w.writeRestoring()
			w.writeCopying()
			w.writeRemote()
			w.trim()
		})
	}
}

func (w golden3Writer) makeSeed() {
	f := w.seed
	if chooseEncryption(w.t, w.isEncrypted); !w.isEncrypted {
		f.open(disk.OS(f.data))
		f.close()
		return
	}
	usual := testUnlocker
	w.t.Cleanup(func() { testUnlocker = usual })
	testUnlocker = typingNew("one that is removed")
	f.open(disk.OS(f.data))
	f.close()
	keys := f.keysWith(testUnlocker)
	_, firstErr := keys.Replace(1, []byte(golden3Passphrase))
	_, secondErr := keys.Add([]byte(golden3Second))
	_, err := keys.change(func(ring keyring.Ring) (keyring.Ring, error) {
		return ring.With(keys.keeper.Master, []byte(golden3Recovery), true)
	})
	f.must(errors.Join(firstErr, secondErr, err))
}

func (w golden3Writer) newStore() *fixture {
	f := w.seed.clone()
	f.open(disk.OS(f.data))
	return f
}

// keepAs leaves DATA as a crash would now.
func (f *fixture) keepAs(name string) { f.must(os.CopyFS(name, os.DirFS(f.data))) }

// trim leaves out the bytes that mean nothing.
func (w golden3Writer) trim() {
	w.seed.must(fs.WalkDir(os.DirFS("."), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || entry.IsDir():
			return err
		case entry.Name() == "reserve":
			return os.Remove(path)
		case entry.Name() == "keys" || entry.Name() == "keys.copy":
			return os.Truncate(path, disk.BlockBytes)
		}
		return nil
	}))
}

func (w golden3Writer) writeForms() {
	f, files := w.seed.clone(), golden3Forms(w.isEncrypted)
	dir := &sharedDisk{Dir: disk.OS(f.data), capacity: 1 << 30}
	f.open(dir)
	put := func(name string) { f.put(name, files[name]) }
	for name, policy := range map[string]string{
		"auto": smallAuto, "raw": "none", "chain": golden3ChainPolicy, "drifting": "archive,extent=8KiB,effort=quick", "limited": "",
	} {
		f.mkdir(name, policy)
	}
	f.must(f.health.Edit(func(h *record.Health) { h.ParityPercent = golden3Health.ParityPercent }))
	for _, series := range []string{"chain/", "drifting/"} {
		for i := 0; files[fmt.Sprint(series, i)] != nil; i++ {
			put(fmt.Sprint(series, i))
			f.must(f.SyncAll())
			f.optimiseNow()
		}
	}
	for _, name := range []string{"auto/settled", "blocks", "given"} {
		put(name)
	}
	f.putAs(golden3Owner, "owned", files["owned"])
	f.optimize()
	f.must(f.heatUp("auto/settled", 32<<10))
	f.optimize()
	put("auto/new")
	f.inBackgroundNow()
	f.must(f.optimiser.SaveHeat(w.t.Context()))

	f.mkdir("limited/few", "")
	f.setQuota("limited", 5<<20, 0)
	f.setQuota("limited/few", 0, 7)
	put("limited/few/file")
	reserved := f.put("limited/reserved", nil)
	f.must(errors.Join(f.Allocate(reserved, 0, 100_000, AllocateMode{KeepSize: true}), f.SyncAll()))
	// Only on a full disk does a spare become a segment.
	dir.takeEveryBlock()
	eventually(w.t, "the disk is seen to be full", func() bool { return f.space.Room(space.Writer) < 0 })
	f.must(errors.Join(f.Write(reserved, 4096, files["limited/reserved"][4096:]), f.SyncAll()))
	dir.taken.Store(0)
	eventually(w.t, "the disk is seen to have room", func() bool { return f.space.Room(space.Writer) > 0 })
	put("raw/large")
	// Long keys fill a sealed index's branches soonest.
	for i := range 16 {
		f.must(f.SetXattr(f.ino("raw"), fmt.Sprint("user.", i, strings.Repeat("x", 200)), make([]byte, 600), XattrAny))
	}
	f.chown("given", golden3Heir)
	f.mkdir("deleted", "")
	f.setQuota("deleted", 123, 4)
	f.take("s")
	f.must(f.Rmdir(Root, "deleted"))
	f.chmod("given", 0o600)
	f.must(errors.Join(f.SyncAll(), f.cover(w.t.Context(), parity.Recent), f.index.Tidy(index.Thorough)))

	// These reach the journal and index.db, but not the copy.
	_, err := f.Clone(f.ino("owned"), 0, f.put("mixed", nil), 4096, 3000)
	f.must(errors.Join(err, f.Allocate(reserved, 1<<20, 1<<20, AllocateMode{KeepSize: true}), f.SyncAll(), f.index.Checkpoint()))

	// These reach only the journal.
	put("raw/late")
	f.must(errors.Join(f.SyncAll(), f.cover(w.t.Context(), parity.Recent), f.health.Edit(func(h *record.Health) { *h = golden3Health })))
	put("last")
	f.must(f.SyncAll())
	f.keepAs("forms")
}

// writeRepaired leaves a snapshot with each kind of loss that a repair records.
func (w golden3Writer) writeRepaired() {
	f := w.newStore()
	f.loseFromSnapshot()
	f.put("blocks", golden3Blocks())
	f.put("whole", noise(7, 3000))
	f.setPolicy("whole", "none")
	f.optimize()
	f.take("s")
	blocks, blocksErr := f.catalog.Extent(record.ExtentID(f.extentsOf("blocks")[0]))
	whole, err := f.catalog.Extent(record.ExtentID(f.extentsOf("whole")[0]))
	f.must(errors.Join(blocksErr, err))
	f.ruinAt(&blocks.Unit(1).Extent, whole)
	f.open(disk.OS(f.data))
	f.repair()
	f.must(f.collector.Evacuate(w.t.Context(), blocks.Segment))
	f.close()
	f.keepAs("repaired")
}

// writeHealing leaves a lost base, whose patch has handed some of its slices to an heir.
func (w golden3Writer) writeHealing() {
	f, versions := w.newStore(), golden3Chain()
	f.setPolicy(".", golden3ChainPolicy)
	f.put("base", versions[0])
	f.optimize()
	for i := range golden3Twins {
		f.put(fmt.Sprint(i), versions[1])
		f.optimize()
	}
	f.lose(f.extentsOf("base")...)
	f.scrub()
	f.put("copy", versions[0])
	for _, crashed := range f.crashesInHealing() {
		crashed.open(disk.OS(crashed.data))
		kinds := crashed.census()
		if crashed.abandon(); kinds["x-shared-place"] && kinds["i1"] {
			crashed.keepAs("healing")
			return
		}
	}
	w.t.Fatal("no crash has met a patch and its heir")
}

// writeWarming leaves a cold extent that has handed some of its slices to a warm one.
func (w golden3Writer) writeWarming() {
	f, isKept := w.newStore(), false
	f.setPolicy(".", smallAuto)
	for i := range golden3Twins {
		f.put(fmt.Sprint(i), golden3Warming())
	}
	f.optimize()
	f.optimiser.Changed = func(uint64) {
		if !isKept && len(f.listed(record.HeirTable)) > 0 {
			isKept = true
			f.must(f.commit())
			f.keepAs("warming")
		}
	}
	f.must(f.heatUp("0", 32<<10))
	if f.optimize(); !isKept {
		w.t.Fatalf("no step has left an heir, and %d extents of %d are warm", len(f.extents(isWarm)), len(f.listed(record.ExtentTable)))
	}
}

// writeRestoring leaves a restore unfinished, in a journal with a wide head.
func (w golden3Writer) writeRestoring() {
	f := w.newStore()
	f.mkdir("top", "")
	for _, name := range []string{"top/a", "top/b", "outside"} {
		f.put(name, []byte("old"))
	}
	f.take("s")
	for _, name := range []string{"top/a", "top/b", "outside"} {
		f.overwrite(name, []byte("new"))
	}
	f.index.Fit(64_000_000)
	f.must(f.index.Tidy(index.Tight))
	for i := range golden3Notes {
		f.must(errors.Join(f.SetXattr(f.ino("outside"), "user.note", golden3Note(i), XattrAny), f.SyncAll()))
	}
	f.midRestore(func() { f.frozen.Store(true) })
	f.refused(f.Restore(w.t.Context(), Root, "top", "s", func(Snapshot) {}), syscall.EROFS)
	f.frozen.Store(false)
	f.must(f.commit())
	f.keepAs("restoring")
}

// stalledStream calls a function when a reader has had all of it.
type stalledStream func()

func (s stalledStream) Read([]byte) (int, error) {
	s()
	return 0, io.ErrUnexpectedEOF
}

// watchedContext calls a function whenever work asks whether it is to go on.
type watchedContext struct {
	context.Context
	asked func()
}

func (c watchedContext) Err() error {
	c.asked()
	return c.Context.Err()
}

// writeCopying leaves an import within its large file, and a clone between two steps.
func (w golden3Writer) writeCopying() {
	f, ctx, steps := w.newStore(), w.t.Context(), 0
	f.mkdir("source", "")
	changed := f.put("source/changed", []byte("old"))
	for i := range inosPerStep {
		f.put(fmt.Sprint("source/", i), nil)
	}
	betweenSteps := func() {
		if steps > 2 {
			return
		}
		if hidden, _ := f.orphans.HasHidden(); hidden {
			if steps++; steps == 2 {
				f.must(errors.Join(f.Write(changed, 0, []byte("new")), f.SyncAll()))
				f.keepAs("copying")
				steps++
			}
		}
	}
	clone := func() {
		eventually(w.t, "the small files are placed", func() bool { _, err := f.Lookup(f.ino("imported"), "small"); return err == nil })
		_, err := f.CloneTree(watchedContext{ctx, betweenSteps}, CloneRequest{From: Place{Dir: Root, Path: "source"}, To: Place{Dir: Root, Path: "clone"}})
		f.must(err)
	}
	stream, last := golden3Stream(0), golden3Imported()["large"][parcel.MaxRunBytes:]
	sent := bytes.NewReader(stream[:bytes.Index(stream, last)+len(last)])
	_, err := f.Import(ctx, ImportRequest{To: Place{Dir: Root, Path: "imported"}, Stream: io.MultiReader(sent, stalledStream(clone)), Hear: func(ImportNews) {}})
	if err == nil || steps < 2 {
		w.t.Fatalf("the import gives %v, and the clone has taken %d steps", err, steps)
	}
}

// writeRemote leaves a bucket that has had two writers and has lost a state, and a DATA in each of the ways that one can stand to it.
func (w golden3Writer) writeRemote() {
	site, files, ctx := newSite(w.t), golden3Published(w.isEncrypted), w.t.Context()
	at := func(data string, service s3test.Service) *machine {
		m := site.golden3Machine(unlockerFor(w.t))
		m.data, m.options.Remote.Grace, m.options.Remote.LocalBytes = data, time.Hour, 1<<30
		m.proxy.SetService(service)
		m.must(os.Mkdir(data, 0o700))
		return m
	}
	first := at("first", s3test.Backblaze)
	first.options.Remote.TrustServer, first.options.Remote.Grace = true, time.Nanosecond
	w.seed.keepAs("first")
	first.mount().mkdir("raw", "none")
	first.mkdir("limited", "")
	first.setQuota("limited", 1<<20, 9)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if name == "gapped" {
			// Only in a large store does a small object get its gap.
			first.put("raw/ballast", noise(9, 64<<20))
			first.publish()
		}
		first.put(name, files[name])
		if first.publish(); name == "gapped" {
			first.removeForGood("raw/ballast")
		}
	}
	// A new base leaves nothing of the ballast.
	first.must(first.collect(ctx, collector.DeleteOnly, index.Thorough))
	first.publish()
	first.must(first.sweepBucket())
	first.options.Remote.Grace = time.Hour
	first.remount()
	first.take("s")
	first.evictAll()
	first.close()
	first.keepAs("released")
	first.mount().put("forgotten", noise(2, 300))
	first.publish()
	first.discard()
	site.removeBoth(site.newestPart())

	standIn := at("standin", nil)
	standIn.options.ReadOnly = true
	standIn.mount().close()

	writer := at("writer", s3test.Google)
	writer.options.Remote.TakeOver = true
	writer.mount().put("lost", noise(3, 300))
	writer.publish()
	writer.evictAll()
	lost := site.newest("data/")
	writer.must(os.Truncate(site.path(lost), golden3Left))
	// The record of the loss goes out with the next change.
	writer.chmod("lost", 0o600)
	writer.expectError(writer.SyncRemote(ctx, nil), ErrLost)
	follower := at("follower", nil)
	follower.options.ReadOnly = true
	for _, m := range []*machine{writer, follower.mount()} {
		m.expect("cached", files["cached"])
	}
	follower.close()

	// So many keys leave the audit under way.
	site.pad(lost, 10_500)
	writer.put("unsent", []byte("unsent"))
	writer.proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Kind == s3test.Put && strings.Contains(r.Key, "/head/") {
			return s3test.Deny
		}
		return s3test.Pass
	})
	writer.expectError(writer.Close(), ErrUnsent)
	writer.Store = nil
	for _, key := range site.keys("data/") {
		if strings.HasPrefix(key, lost+"-") {
			writer.must(os.Remove(site.path(key)))
		}
	}
	writer.must(os.CopyFS("bucket", os.DirFS(site.path(""))))

	full := at("filled", refusingAllUploads)
	full.options.Remote.TakeOver = true
	full.mount().removeForGood("lost")
	full.expectError(full.SyncRemote(ctx, nil), ErrUnavailable, "is full")
	full.keepAs("full")
	full.discard()
}

// newestPart goes by the numbers in the keys.
func (s *site) newestPart() string {
	return slices.MaxFunc(s.keys("index/"), func(a, b string) int {
		var numbers [2][2]int
		for i, key := range []string{a, b} {
			_, err := fmt.Sscanf(key, "index/%d-%d", &numbers[i][0], &numbers[i][1])
			s.must(err)
		}
		return slices.Compare(numbers[0][:], numbers[1][:])
	})
}
