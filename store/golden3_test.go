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
	"time"

	"bczfs/internal/parcel"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// golden3Dir was written by format 3. Every later version must open all of it, so it is never written again.
const golden3Dir = "testdata/format3/"

// golden3Kinds are the directories in it, which have the same fixtures.
var golden3Kinds = []string{"plain", "encrypted"}

// golden3Unlocker is shared, so that the passphrase costs its time only once.
var golden3Unlocker = typing(golden3Passphrase)

// golden3 is a test of one kind of fixture.
type golden3 struct {
	t           *testing.T
	dir         string
	isEncrypted bool
}

func eachGolden3(t *testing.T, test func(*testing.T, golden3)) {
	t.Parallel()
	for _, kind := range golden3Kinds {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, golden3{t, golden3Dir + kind + "/", kind == "encrypted"})
		})
	}
}

// either returns the kinds that only one of the two has.
func (g golden3) either(plain, encrypted string) string {
	if g.isEncrypted {
		return " " + encrypted
	}
	return " " + plain
}

// copyOf returns a DATA that is not open.
func (g golden3) copyOf(name string) *fixture {
	f := (&fixture{t: g.t, data: g.dir + name}).clone()
	// Git keeps no empty directory.
	f.must(os.MkdirAll(filepath.Join(f.data, segments.Dir), 0o700))
	return f
}

func (g golden3) open(f *fixture) *fixture {
	f.t.Helper()
	if f.must(f.openWith(golden3Unlocker)); (f.keys != nil) != g.isEncrypted {
		f.t.Fatalf("%s is of the other kind", g.dir)
	}
	return f
}

func (g golden3) fsck(f *fixture) CheckReport {
	report, err := Check(g.t.Context(), f.data, CheckOptions{Unlocker: golden3Unlocker})
	f.must(err)
	return report
}

// openEachWay checks a store that has only its copy, one that has only index.db, and a whole one, which it returns.
func (g golden3) openEachWay(name string, expect func(*fixture)) (f *fixture) {
	for _, without := range []string{"index.db", "index.copy", ""} {
		if f = g.copyOf(name); without == "index.copy" {
			f.must(os.WriteFile(f.data+"/index.copy.none", nil, 0o600))
		}
		if without != "" {
			f.must(os.Remove(f.data + "/" + without))
		}
		// A writable store gives up the spares of a copy, which own no blocks.
		var err error
		f.Store, err = open(disk.OS(f.data), Options{ReadOnly: true, Unlocker: golden3Unlocker}, openMode{})
		f.must(err)
		expect(f)
		f.close()
		expect(g.open(f))
	}
	return f
}

func (g golden3) expectSound(name string) CheckReport {
	g.t.Helper()
	report := g.fsck(g.copyOf(name))
	if len(report.Problems) > 0 {
		g.t.Errorf("fsck finds %+v", report.Problems)
	}
	return report
}

func (f *fixture) extentOf(name string, slice int) *record.Extent {
	extent, err := f.catalog.Extent(record.ExtentID(f.extentsOf(name)[slice]))
	f.must(err)
	return extent
}

func TestStoreOfFormat3OpensWhole(t *testing.T) {
	eachGolden3(t, func(_ *testing.T, g golden3) {
		g.expectSound("forms")
		files := golden3Forms(g.isEncrypted)
		f := g.openEachWay("forms", func(f *fixture) {
			f.expectCensus(`a-read a-new c-reserved c-converted f h-proof h-short i0 l-bytes l-names l-unset v xd
				n-vetting n-vetting-from n-granted n-reserved k-granted x-owned x-ownerless
				x-coding0 x-coding1 x-coding2 x-coding3 x-coding4 patch-rank patch-needs patch-deeper
				blocks-several blocks-alone blocks-dictionary blocks-form0 blocks-form1 blocks-form2 blocks-other2
				parity/format parity-rows parity-short` +
				g.either("parity-stripes parity-later", "keys keys.copy sealed0 sealed1 sealed2 sealed3 sealed4 sealed-raw-units"))
			if f.options.ReadOnly {
				f.expectCensus("segments/spare-N segments/in-use-N")
				f.expectFiles(".", files)
			}
			f.expectGolden3Limits()
			f.expectGolden3Records()
		})
		f.optimize()
		f.close()
		g.open(f).expectFiles(".", files)
		f.expect(in("s", "given"), files["given"])
		if owner := f.extentOf("given", 0).Owner; owner != record.OwnerOf(golden3Heir) {
			g.t.Errorf("after vetting, a file that was given away has the data of %d", owner)
		}
		f.expectGolden3Limits()
		f.expectSettled()
		if f.restore("deleted", "s"); f.quotas()["deleted"] != (Quota{Path: "deleted", LimitBytes: 123, LimitFiles: 4}) {
			g.t.Errorf("a restore leaves the quotas %+v", f.quotas())
		}
		f.verify()
	})
}

func (f *fixture) expectGolden3Limits() {
	f.t.Helper()
	wantQuotas := map[string]Quota{
		"limited":     {Path: "limited", LimitBytes: 5 << 20, UsedBytes: 2<<20 + 300, UsedFiles: 3},
		"limited/few": {Path: "limited/few", LimitFiles: 7, UsedBytes: 300, UsedFiles: 1},
	}
	if got := f.quotas(); !maps.Equal(got, wantQuotas) {
		f.t.Errorf("the quotas are %+v", got)
	}
	want := record.Ranges{{From: 0, To: 4096}, {From: 8192, To: 100_000}, {From: 1 << 20, To: 2 << 20}}
	if got := f.reservations(f.ino("limited/reserved")); !slices.Equal(got, want) {
		f.t.Errorf("the reservations are %v", got)
	}
	if held := f.segments.SpareBytes(); !f.options.ReadOnly && held < 1<<20 {
		f.t.Errorf("only %d bytes are held for them", held)
	}
}

// expectGolden3Records is for the fields that neither a read nor fsck would miss.
func (f *fixture) expectGolden3Records() {
	f.t.Helper()
	read, fresh, mixed := f.extentsOf("auto/settled")[0], f.extentsOf("auto/new")[0], f.ino("mixed")
	isNear := func(at time.Time, to Attr) bool { return at.Sub(to.Mtime).Abs() < 10*time.Minute }
	made := f.attr("auto/new")
	f.must(f.catalog.ViewNode(mixed, func(tx *catalog.Tx, node *catalog.Node) error {
		hot, _ := tx.Heat().Of(record.ExtentID(read))
		young, _ := tx.Heat().Of(record.ExtentID(fresh))
		if hot.Reads < 40 || hot.Reads > 100 || !isNear(hot.AsOf, made) || hot.IsNew() || !isNear(young.MadeAt, made) {
			f.t.Errorf("the heat of what was read is %+v, and of new data %+v", hot, young)
		}
		if got := tx.Health().State(); got != golden3Health {
			f.t.Errorf("the health is %+v", got)
		}
		if node.Vetting != (record.Vetting{Due: true, From: 4096}) {
			f.t.Errorf("a clone of another owner's data has %+v", node.Vetting)
		}
		return nil
	}))
	if warm, cold := f.extentOf("auto/settled", 0), f.extentOf("auto/settled", 9); !isWarm(warm) || cold.Tier().Warmth != record.Cold {
		f.t.Errorf("what was read has the form %+v, and the rest %+v", warm.Tier(), cold.Tier())
	}
	if owner := f.extentOf("owned", 0).Owner; owner != record.OwnerOf(golden3Owner) {
		f.t.Errorf("an extent has the owner %d", owner)
	}
	if shown := f.attr(in("s", "given")).StoredBytes; shown != 3000 {
		f.t.Errorf("a version that awaited vetting shows %d bytes", shown)
	}
	if last := f.extentOf("chain/12", 0).Patch; last == nil || last.Rank != 1 {
		f.t.Errorf("a patch that has taken over others is %+v", last)
	}
}

// A change to how fingerprints are made would do no harm that any other test could see.
func TestFingerprintsOfFormat3StillLeadToTheirData(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		f, files := g.open(g.copyOf("forms")), golden3Forms(g.isEncrypted)
		f.putAs(golden3Owner, "twin", files["owned"])
		f.put("chain/shifted", files["chain/0"][10:])
		old := f.dictionariesOf("auto/settled")
		f.must(f.Write(f.ino("auto/settled"), 256<<10, phrases(1, 3, 16<<10)))
		for _, name := range []string{"twin", "chain/shifted", "auto/settled"} {
			f.must(f.Optimize(t.Context(), f.ino(name)))
		}
		if twin, original := f.extentsOf("twin"), f.extentsOf("owned"); !slices.Equal(twin, original) {
			t.Errorf("a twin is in extents %v, and its original in %v", twin, original)
		}
		if shifted := f.extentOf("chain/shifted", 0); shifted.Patch == nil && f.extentsOf("chain/shifted")[0] != f.extentsOf("chain/0")[0] {
			t.Error("shifted data does not share its original's")
		}
		if later := f.extentOf("auto/settled", 16).DictionaryID(); !slices.Contains(old, later) {
			t.Errorf("new data has the dictionary %v, and old data %v", later, old)
		}
	})
}

func TestParityOfFormat3Mends(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		for _, path := range g.copyOf("forms").dataFiles("parity/0*") {
			f := g.copyOf("forms")
			var segment record.SegmentID
			var from, length, stripes, rows int64
			_, err := fmt.Sscanf(filepath.Base(path), "%d-%d-%d-%dx%d", &segment, &from, &length, &stripes, &rows)
			f.must(err)
			// This takes every row of every stripe, at the end of what the file covers.
			blocks := (length + disk.BlockBytes - 1) / disk.BlockBytes
			start := from + max(blocks-stripes*rows, 0)*disk.BlockBytes
			f.spoil(segments.Name(segment), start, noise(99, int(from+length-start)))
			if g.open(f).expectFiles(".", golden3Forms(g.isEncrypted)); f.status().RepairedBytes == golden3Health.RepairedBytes {
				t.Errorf("nothing was mended from %s", filepath.Base(path))
			}
		}
	})
}

func TestJournalsHeadOfFormat3Mends(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		for _, c := range []struct {
			store   string
			stripes int
			isWhole func(*fixture) bool
		}{
			{"forms", 1, func(f *fixture) bool { _, err := f.Lookup(Root, "last"); return err == nil }},
			{"restoring", 17, func(f *fixture) bool {
				note, _ := f.Xattr(f.ino("outside"), "user.note")
				return bytes.Equal(note, golden3Note(golden3Notes-1)) && f.trouble().UnfinishedRestore != nil
			}},
		} {
			// The second round shows that only the head has saved the commits.
			for _, hasHead := range []bool{true, false} {
				f := g.copyOf(c.store)
				name := filepath.Base(f.lastJournal())
				_, ends := f.frameEnds(f.lastJournal())
				if ends[0] != c.stripes*4*disk.BlockBytes {
					t.Fatalf("the head in %s has %d bytes", c.store, ends[0])
				}
				end := (ends[len(ends)-1] + disk.BlockBytes - 1) &^ (disk.BlockBytes - 1)
				if f.spoil(name, int64(end-c.stripes*disk.BlockBytes), noise(99, c.stripes*disk.BlockBytes)); !hasHead {
					f.spoil(name, 0, make([]byte, ends[0]))
				}
				if err := f.openWith(golden3Unlocker); (err == nil && c.isWhole(f)) != hasHead {
					t.Errorf("%s, with a head: %v, opens with %v", c.store, hasHead, err)
				}
			}
		}
	})
}

func TestLabelOfFormat3HasACopy(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		f := g.copyOf("forms")
		label, err := os.ReadFile(f.data + "/format")
		if want := strings.TrimSpace("bczfs store, format 3\n"+g.either("", "encrypted")[1:]) + "\n"; string(label) != want {
			t.Errorf("the label is %q", label)
		}
		f.must(errors.Join(err, os.Remove(f.data+"/format")))
		g.open(f).expect("last", golden3Forms(g.isEncrypted)["last"])
	})
}

func TestWhatARepairOfFormat3GaveUpStaysInViewAndHeals(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		if loss := g.expectSound("repaired").EarlierLoss; loss == nil || len(loss.Paths) != 4 {
			t.Errorf("fsck names the loss %+v", loss)
		}
		blocks := golden3Blocks()
		want := tree{in("s", "blocks"): string(blocks), in("s", "whole"): string(noise(7, 3000))}
		f := g.openEachWay("repaired", func(f *fixture) {
			f.expectCensus("i2 i3 x-given-up blocks-given-up")
			f.expectLosses()
			f.expectLost(want, in("s", "blocks"), in("s", "whole"))
			for _, extent := range f.extents(func(e *record.Extent) bool { return e.Blocks != nil && e.Blocks.Lost != 0 }) {
				size := int(extent.Blocks.Size)
				for block := range 3 {
					got, err := f.readAt(in("s", "blocks"), int64(block*size), 1000)
					if isRight := err == nil && bytes.Equal(got, blocks[block*size:][:1000]); isRight == (block == 1) {
						t.Errorf("reading block %d gives %v", block, err)
					}
				}
			}
			if health := f.status(); health.DamagedFiles != 4 {
				t.Errorf("the health is %+v", health)
			}
		})
		for name, contents := range want {
			f.put(filepath.Base(name)+".copy", []byte(contents))
		}
		f.optimize()
		f.expectLost(want)
		f.verify()
	})
}

func TestHealingOfFormat3GoesOn(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		versions := golden3Chain()
		want := tree{"base": string(versions[0]), "copy": string(versions[0])}
		for i := range golden3Twins {
			want[fmt.Sprint(i)] = string(versions[1])
		}
		f := g.openEachWay("healing", func(f *fixture) {
			f.expectCensus("i1 x-shared-place")
			// Nothing has been read yet, so only the record can tell.
			if f.status().DamagedFiles == 0 {
				t.Error("the loss is forgotten")
			}
		})
		if lost := f.expectRightOrUnreadable("half healed", want); len(lost) == 0 || len(lost) >= golden3Twins {
			t.Errorf("%d files are lost", len(lost))
		}
		f.optimize()
		if f.expectLost(want); f.status().DamagedFiles > 0 {
			t.Errorf("the health is %+v", f.status())
		}
		f.verify()
	})
}

func TestChangeOfFormOfFormat3GoesOn(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		g.expectSound("warming")
		files := map[string][]byte{}
		for i := range golden3Twins {
			files[fmt.Sprint(i)] = golden3Warming()
		}
		f := g.openEachWay("warming", func(f *fixture) {
			f.expectCensus("e blocks-form1 blocks-form2")
			f.expectFiles(".", files)
		})
		heirs := f.listed(record.HeirTable)
		if f.optimize(); len(f.listed(record.ExtentTable)) != 2 || len(f.listed(record.HeirTable)) > 0 {
			t.Errorf("the heirs %v have left the extents %v for two windows", heirs, f.listed(record.ExtentTable))
		}
		f.expectFiles(".", files)
		f.verify()
	})
}

func TestUnfinishedRestoreOfFormat3IsFinished(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		g.expectSound("restoring")
		var saved string
		f := g.openEachWay("restoring", func(f *fixture) {
			f.expectCensus("s-restoring")
			list, err := f.Snapshots(t.Context(), Viewer{})
			f.must(err)
			restore, before := f.trouble().UnfinishedRestore, list[1]
			if saved = before.Name; restore == nil || restore.Path != "/top" || restore.Snapshot != "s" || restore.Since.Sub(before.Time).Abs() > time.Minute {
				t.Fatalf("the restore is %+v, and the snapshots are %+v", restore, list)
			}
			if all := f.tree(); all["top/a"] == "old" && all["top/b"] == "old" || f.snapshots.Restoring().Restoring.Saved != 2 {
				t.Errorf("the files are %v, with %+v", all, f.snapshots.Restoring())
			}
		})
		f.close()
		var err error
		f.Store, err = Open(t.Context(), f.data, Options{Unlocker: golden3Unlocker})
		f.must(err)
		old, changed := []byte("old"), []byte("new")
		f.expectFiles(".", map[string][]byte{"top/a": old, "top/b": old, "outside": changed})
		if f.expectFiles(in(saved, "top"), map[string][]byte{"a": changed, "b": changed}); f.trouble().UnfinishedRestore != nil {
			t.Error("the restore is still unfinished")
		}
	})
}

func TestCrashedCloneOfFormat3IsDeleted(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		g.expectSound("copying")
		var shown int64
		f := g.openEachWay("copying", func(f *fixture) {
			f.expectCensus("n-hidden-tree s-nameless ns-shadow")
			f.expect("source/changed", []byte("new"))
			list, listErr := f.Snapshots(t.Context(), Viewer{})
			_, err := f.Lookup(Root, "clone")
			if f.must(listErr); len(list) > 0 || !errors.Is(err, syscall.ENOENT) {
				t.Errorf("the snapshots are %+v, and looking for the clone gives %v", list, err)
			}
			shown = int64(len(f.tree())) + 1
		})
		f.optimize()
		f.expectNothingKept()
		if space, err := f.Space(); err != nil || space.Inodes != shown {
			t.Errorf("%d inodes are left for %d: %v", space.Inodes, shown, err)
		}
	})
}

func TestCrashedImportOfFormat3GoesOn(t *testing.T) {
	eachGolden3(t, func(t *testing.T, g golden3) {
		f := g.open(g.copyOf("copying"))
		f.expectCensus("n-nameless-file")
		if shared := f.extentsOf("imported/small"); !slices.Equal(shared, f.extentsOf("imported/beside")) || f.extentOf("imported/small", 0).Owner != record.NoOwner {
			t.Error("the small files do not share an extent that is as it was written")
		}
		var news []ImportNews
		copied, err := f.Import(t.Context(), ImportRequest{
			To: Place{Dir: Root, Path: "imported"}, Stream: bytes.NewReader(golden3Stream(parcel.MaxRunBytes)), Hear: func(n ImportNews) { news = append(news, n) },
		})
		if f.must(err); copied.Present != 2 || !slices.Equal(news, []ImportNews{{Answer: parcel.MaxRunBytes}}) {
			t.Fatalf("the import gives %+v, and says %+v", copied, news)
		}
		for name, want := range golden3Imported() {
			if got, err := f.readAt("imported/"+name, 0, len(want)); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s is wrong, or gives %v", name, err)
			}
		}
		dir := f.attr("imported")
		if marks, err := f.XattrNames(dir.Ino); err != nil || len(marks) > 0 || dir.Mode&0o777 != 0o755 || !dir.Mtime.Equal(goldenTime) {
			t.Errorf("the directory is %+v, with %q: %v", dir, marks, err)
		}
		if entries, err := f.ReadDir(dir.Ino, 2, 10); err != nil || len(entries) != 3 {
			t.Errorf("it has %+v: %v", entries, err)
		}
		f.verify()
	})
}

func TestEachKeyOfFormat3Opens(t *testing.T) {
	t.Parallel()
	g := golden3{t, golden3Dir + "encrypted/", true}
	keys, err := ListKeys(g.dir + "forms")
	if got := convertEach(keys, func(k Key) string { return fmt.Sprint(k.Number, k.IsRecovery, k.Added.After(goldenTime)) }); err != nil ||
		!slices.Equal(got, []string{"2 false true", "3 false true", "4 true true"}) {
		t.Errorf("the keys are %+v: %v", keys, err)
	}
	// Neither is typed as it was set.
	for without, typed := range map[string]string{"keys": "de\u0301ja\u0300 vu", "keys.copy": strings.ToLower(golden3Recovery)} {
		f := g.copyOf("forms")
		f.must(os.Remove(f.data + "/" + without))
		f.must(f.openWith(typing(typed)))
		f.expect("last", golden3Forms(true)["last"])
	}
	f := g.copyOf("forms")
	f.must(os.WriteFile(f.data+"/encrypting", nil, 0o600))
	if err := f.openWith(golden3Unlocker); !errors.Is(err, errStillEncrypting) {
		t.Errorf("an unfinished copy opens with %v", err)
	}
}
