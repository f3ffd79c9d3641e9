package store

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

// smallBlocks makes dictionaries pay on little data.
const smallBlocks = "hot,extent=8KiB"

// phrases returns n bytes of lines that are drawn from the same few hundred for each topic, and so repeat only far apart.
func phrases(topic, seed uint64, n int) (text []byte) {
	const lines, lineBytes = 300, 36
	all, random := noise(topic, lines*lineBytes), seeded(seed)
	for i := range all {
		all[i] = 'a' + all[i]%26
	}
	for len(text) < n {
		text = fmt.Appendf(text, "%s %d\n", all[random.IntN(lines)*lineBytes:][:lineBytes], random.IntN(100))
	}
	return text[:n]
}

func (f *fixture) extents(keep func(*record.Extent) bool) map[record.ExtentID]*record.Extent {
	ids, all := f.listed(record.ExtentTable), map[record.ExtentID]*record.Extent{}
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		for _, id := range ids {
			if extent := tx.Extent(record.ExtentID(id)); extent != nil && keep(extent) {
				all[record.ExtentID(id)] = extent
			}
		}
		return nil
	}))
	return all
}

func (f *fixture) dictionaries() map[record.ExtentID]*record.Extent {
	return f.extents(func(e *record.Extent) bool { return e.Coding == record.Dictionary })
}

// dictionariesOf returns those that a file's extents name.
func (f *fixture) dictionariesOf(name string) (ids []record.ExtentID) {
	for _, id := range f.extentsOf(name) {
		extent, err := f.catalog.Extent(record.ExtentID(id))
		if f.must(err); extent.DictionaryID() != 0 && !slices.Contains(ids, extent.DictionaryID()) {
			ids = append(ids, extent.DictionaryID())
		}
	}
	return ids
}

func (f *fixture) readAt(name string, offset int64, length int) ([]byte, error) {
	into := make([]byte, length)
	n, err := f.Read(f.t.Context(), f.ino(name), offset, into)
	return into[:n], err
}

func TestADictionaryIsCountedAndGoesWithItsLastUser(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), phrases(1, 1, 1<<20)
	f.mkdir("plain", smallBlocks+",effort=quick")
	f.mkdir("d", smallBlocks)
	for _, name := range []string{"plain/file", "d/file"} {
		f.put(name, data)
	}
	f.optimize()
	f.reopen()
	f.expect("d/file", data)
	with, without := f.stats("d"), f.stats("plain")
	if len(f.dictionariesOf("d/file")) != 1 || 2*with.StoredBytes > without.StoredBytes {
		t.Errorf("%d dictionaries make %d bytes of %d", len(f.dictionaries()), with.StoredBytes, without.StoredBytes)
	}
	if shown, live := with.StoredBytes+without.StoredBytes, f.liveBytes(); shown != live {
		t.Errorf("the files show %d bytes, and take %d", shown, live)
	}
	f.verify()

	// One page is not worth the dictionary.
	_, err := f.SetAttr(f.ino("d/file"), AttrChange{Size: new(int64(4096))})
	f.must(err)
	if f.optimize(); len(f.dictionaries()) > 0 {
		t.Error("the dictionary is kept for one page")
	}
	f.expect("d/file", data[:4096])
	f.put("d/other", phrases(2, 1, 1<<20))
	f.optimize()
	f.remove("d/other")
	if f.must(f.orphans.Reap(t.Context())); len(f.dictionaries()) > 0 {
		t.Error("a dictionary outlives its users")
	}
	f.verify()
}

func TestNoDictionaryIsKeptWhereNoneWouldPay(t *testing.T) {
	t.Parallel()
	f, letters := newFixture(t), noise(1, 512<<10)
	for i := range letters {
		letters[i] %= 16
	}
	f.setPolicy(".", smallBlocks)
	f.put("letters", letters)
	f.put("noise", noise(2, 512<<10))
	if f.optimize(); len(f.dictionaries()) > 0 {
		t.Errorf("%d dictionaries", len(f.dictionaries()))
	}
}

func TestASmallReadFetchesAndDecodesOneBlock(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), phrases(1, 1, 2<<20)
	f.put("file", data)
	f.optimize()
	f.reopen()
	for _, at := range []int64{1<<20 + 200<<10, 300 << 10} {
		before := f.reads.Extents.Cache.Stats()
		got, err := f.readAt("file", at, 4096)
		if f.must(err); !bytes.Equal(got, data[at:][:4096]) {
			t.Fatal("wrong bytes")
		}
		if after := f.reads.Extents.Cache.Stats(); after.Misses != before.Misses+1 || before.Bytes > 0 && after.Bytes-before.Bytes > 65<<10 {
			t.Errorf("the cache goes from %+v to %+v", before, after)
		}
	}
}

func TestBlocksAreNotKeptWhereTheyCostMuch(t *testing.T) {
	t.Parallel()
	// Each window repeats itself at a distance that no block spans.
	f, data := newFixture(t), []byte(nil)
	for seed := range uint64(2) {
		data = append(data, bytes.Repeat(noise(seed, 16<<10), 32)...)
	}
	f.put("file", data)
	if f.optimize(); f.liveBytes() > 40<<10 {
		t.Errorf("two repeats of 16 KiB take %d bytes", f.liveBytes())
	}
	f.expect("file", data)
}

func TestSmallFilesAndLaterWritesUseADictionary(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.optimiser.Settle = 0
	f.setPolicy(".", smallBlocks)
	for i := range uint64(400) {
		f.put(fmt.Sprint(i), phrases(1, i, 2000))
	}
	f.put("database", phrases(1, 1000, 256<<10))
	if f.optimize(); len(f.dictionariesOf("200")) == 0 {
		t.Error("a small file has no dictionary")
	}
	f.reopen()
	f.optimiser.Settle = 0
	dictionaries, old := f.dictionariesOf("database"), f.extentsOf("database")
	f.must(f.Write(f.ino("database"), 64<<10, phrases(1, 1001, 1000)))
	f.must(f.SyncAll())
	_, err := f.optimiser.Background(t.Context(), catalog.QuickStage)
	f.must(err)
	made := slices.DeleteFunc(f.extentsOf("database"), func(id uint64) bool { return slices.Contains(old, id) })
	for _, id := range made {
		extent, err := f.catalog.Extent(record.ExtentID(id))
		if f.must(err); !slices.Contains(dictionaries, extent.DictionaryID()) {
			t.Errorf("the quick pass has made extent %d without the file's dictionary", id)
		}
	}
	if len(made) != 1 {
		t.Errorf("the new extents are %v", made)
	}
	f.verify()
}

func TestAGrowingLogGetsADictionary(t *testing.T) {
	t.Parallel()
	const window = 8 << 10
	f, data := newFixture(t), phrases(1, 1, 80*window)
	f.setPolicy(".", smallBlocks)
	f.put("log", nil)
	var sizes []int64
	for at := 0; at < len(data); at += window {
		f.must(f.Write(f.ino("log"), int64(at), data[at:at+window]))
		f.must(f.SyncAll())
		f.optimiseNow()
		sizes = append(sizes, f.liveBytes())
	}
	if first, last := sizes[4]-sizes[0], sizes[79]-sizes[75]; 3*last > 2*first || len(f.dictionaries()) > 4 {
		t.Errorf("four windows take %d bytes at first and %d at last, with %d dictionaries", first, last, len(f.dictionaries()))
	}
	f.expect("log", data)
	f.verify()
}

func TestNoDictionaryServesTwoOwners(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.setPolicy(".", smallBlocks)
	f.putAs(1001, "first", phrases(1, 1, 512<<10))
	f.putAs(1002, "second", phrases(1, 2, 512<<10))
	f.optimize()
	f.putAs(1002, "given", phrases(1, 3, 512<<10))
	f.optimize()
	f.chown("given", 1001)
	f.optimize()
	others := f.dictionariesOf("second")
	for _, name := range []string{"first", "given"} {
		if own := f.dictionariesOf(name); len(own) == 0 || len(others) == 0 || slices.ContainsFunc(own, func(id record.ExtentID) bool { return slices.Contains(others, id) }) {
			t.Errorf("%s has dictionaries %v, and another owner %v", name, own, others)
		}
	}
	f.verify()
}

func TestALostBlockCostsOnlyItself(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), phrases(1, 1, 512<<10)
	f.put("file", data)
	f.optimize()
	id := record.ExtentID(f.extentsOf("file")[0])
	extent, err := f.catalog.Extent(id)
	f.must(err)
	bad := extent.Unit(3)
	f.ruinAt(&bad.Extent)
	f.open(disk.OS(f.data))
	if _, err := f.readAt("file", bad.Start+100, 10); err == nil {
		t.Fatal("the block can be read")
	}
	if got, err := f.readAt("file", 100, 10); err != nil || !bytes.Equal(got, data[100:110]) {
		t.Errorf("another block gives %q, %v", got, err)
	}
	f.close()
	if report := f.fsck(true); len(report.Problems) != 1 || report.Problems[0].LostBytes != bad.Length {
		t.Errorf("the repair reports %+v", report.Problems)
	}
	f.expectClean("after the repair")
	f.open(disk.OS(f.data))
	clear(data[bad.Start:][:bad.Length])
	f.expect("lost+found/file", data)
	f.must(f.collector.Evacuate(t.Context(), extent.Segment))
	f.reopen()
	f.expect("lost+found/file", data)
	f.verify()
}

func TestALostDictionaryIsNamedAndHealed(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), phrases(1, 1, 512<<10)
	f.setPolicy(".", smallBlocks)
	f.put("file", data)
	f.optimize()
	want := f.lose(uint64(f.dictionariesOf("file")[0]))
	f.expectLost(want, "file")
	if health := f.status(); health.DamagedFiles != 1 {
		t.Errorf("the health is %+v", health)
	}
	f.put("copy", data)
	f.optimize()
	want["copy"] = want["file"]
	f.expectHealed(want)
}

func TestOptimizeCutsTheExtentsOfFormat2IntoBlocks(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	f := (&fixture{t: t, data: golden2 + "local"}).clone()
	f.open(disk.OS(f.data))
	isOld := func(e *record.Extent) bool {
		rules := f.catalog.Policy(e.Policy)
		_, isLevel := rules.Level()
		return e.Coding == record.Bicrit && e.Length > 32<<10 && isLevel && !rules.Quick() && e.BoundNs > 0 && e.Gap < e.Stored
	}
	if len(f.extents(isOld)) == 0 {
		t.Fatal("the fixture has no such extent")
	}
	if f.optimize(); len(f.extents(isOld)) > 0 {
		t.Errorf("%d are left", len(f.extents(isOld)))
	}
	ids := f.listed(record.ExtentTable)
	if f.optimize(); !slices.Equal(ids, f.listed(record.ExtentTable)) {
		t.Error("a second run encodes again")
	}
	f.verify()
}
