package store

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/wire"
)

// golden2 was written by format 2. Every later version must open all of it, so it is never written again.
const golden2 = "testdata/format2/"

func TestStoreOfFormat2OpensWhole(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	if *newGolden2 != "" {
		t.Run("write", writeGolden2)
	}
	golden := &fixture{t: t, data: golden2 + "local"}
	for _, without := range []string{"", "index.db", "index.copy"} {
		f := golden.clone()
		switch without {
		case "":
			f.expectPackedRuns()
		case "index.copy":
			f.must(os.WriteFile(f.data+"/index.copy.none", nil, 0o600))
			fallthrough
		default:
			f.must(os.Remove(f.data + "/" + without))
		}
		if without != "index.db" {
			if problems := f.fsck(false).Problems; len(problems) > 0 {
				t.Errorf("fsck finds %+v", problems)
			}
		}
		f.open(disk.OS(f.data))
		f.expectKinds(`c d d-shadows g gm h j n n-shadow ne ns ns-shadow ns-quick nx o p pu q t-subdirectory u w y
			s0 s1 s2 k-inode0 k-inode1 k-inode2 ke ke-absent kx kx-absent kz kz-ranges kz-later
			x-coding0 x-coding1 x-coding2 x-deep x-bases x-base xd xh xh-more xr`)
		f.expectGolden2("damaged")
		f.expectLosses()
		f.must(f.snapshots.Sweep(t.Context()))
		f.optimize()
		f.reopen()
		f.expectGolden2("damaged")
		f.expectSettled()
		f.verify()
	}
}

// A change to how fingerprints or anchors are made would do no harm that any other test could see.
func TestFingerprintsAndAnchorsOfFormat2StillLeadToTheirData(t *testing.T) {
	t.Parallel()
	keepUnencrypted(t)
	f := (&fixture{t: t, data: golden2 + "local"}).clone()
	f.open(disk.OS(f.data))
	first, _, _ := golden2States()
	f.put("many/twin", first["many/7"])
	f.put("versions/shifted", first["versions/noise"][10:])
	f.optimize()
	if twin, original := f.extentsOf("many/twin"), f.extentsOf("many/7"); !slices.Equal(twin, original) {
		t.Errorf("a twin is in extents %v, and its original in %v", twin, original)
	}
	shifted, original := record.ExtentID(f.extentsOf("versions/shifted")[0]), record.ExtentID(f.extentsOf("versions/noise")[0])
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		if shifted != original && tx.Extent(shifted).UseOf(original) == nil {
			t.Error("shifted data does not share its original's")
		}
		return nil
	}))
}

// expectFiles wants a tree to have these files and no others.
func (f *fixture) expectFiles(top string, want map[string][]byte) {
	f.t.Helper()
	for name, found := range f.describe(top) {
		if _, ok := want[name[1:]]; !ok && !found.isDir {
			f.t.Errorf("%s has %s too", top, name)
		}
	}
	for name, data := range want {
		f.expect(top+"/"+name, data)
	}
}

func (f *fixture) expectGolden2(olderSnapshots ...string) {
	f.t.Helper()
	first, second, live := golden2States()
	f.expectFiles(in("first", "."), first)
	f.expectFiles(in("second", "."), second)
	f.expectFiles(".", live)
	for name, want := range map[string]string{in("first", "zones"): "first [user.note]", "zones": "second [user.new user.note]"} {
		note, noteErr := f.Xattr(f.ino(name), "user.note")
		names, err := f.XattrNames(f.ino(name))
		if f.must(errors.Join(noteErr, err)); fmt.Sprintf("%s %v", note, names) != want {
			f.t.Errorf("%s has the note %q among %v, want %s", name, note, names, want)
		}
	}
	snapshots, listErr := f.Snapshots(f.t.Context(), Viewer{})
	schedule, err := f.Schedule()
	f.must(errors.Join(listErr, err))
	names := convertEach(snapshots, func(s Snapshot) string { return s.Name })
	if !slices.Equal(names, append(olderSnapshots, "first", "second")) || schedule != golden2Schedule {
		f.t.Fatalf("the snapshots are %v, and the schedule %+v", names, schedule)
	}
	var logical int64
	for _, data := range second {
		logical += int64(len(data))
	}
	if last := snapshots[len(snapshots)-1]; !last.Scheduled || last.Files != int64(len(second)) || last.LogicalBytes != logical || last.Time.Before(goldenTime) {
		f.t.Errorf("the last snapshot is %+v with %+v", last, last.SnapshotSize)
	}
}

func (f *fixture) expectLosses() {
	for _, name := range []string{"gaps", "all"} {
		if _, err := f.readAll(f.attr(in("damaged", name))); !errors.Is(err, syscall.EIO) && !errors.Is(err, ErrUnreadable) {
			f.t.Errorf("reading the lost file %s gives %v", name, err)
		}
	}
}

func (f *fixture) expectKinds(want string) {
	f.t.Helper()
	kinds := map[string]bool{}
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		for key, value := range tx.All() {
			maps.Copy(kinds, kindsOf(key, value))
		}
		return nil
	}))
	for kind := range strings.FieldsSeq(want) {
		if !kinds[kind] {
			f.t.Errorf("the store has no record of kind %s", kind)
		}
	}
}

// kindsOf names a record by the letters of its key, and by the forms that docs/internals/format.md gives its value. It returns only true ones.
func kindsOf(key string, value []byte) map[string]bool {
	kind := key[:1]
	number, rest, _ := record.CutNumber(key[1:])
	switch {
	case kind == "z":
		kind = key[:2]
	case kind == "k" && rest[0] == 0:
		kind = "k-inode"
	case rest != "" && strings.ContainsAny(kind, "gknpx"):
		kind += rest[:1]
	}
	numbers, _ := record.DecodeNumbers(value)
	kinds := map[string]bool{kind: true}
	switch kind {
	case "d":
		kinds["d-shadows"] = key == record.FolderKey(0, record.Attic)
	case "n", "ns":
		kinds[kind+"-shadow"] = record.IsShadow(number)
		kinds["ns-quick"] = kind == "ns" && numbers[3] == uint64(record.Quick)
	case "t":
		kinds["t-subdirectory"] = len(numbers) == 2
	case "s":
		kinds[fmt.Sprint("s", numbers[len(numbers)-1])] = true
	case "k-inode":
		kinds[fmt.Sprintf("k-inode%d", append(slices.Clone(value), 0xff)[0])] = true
	case "ke", "kx":
		kinds[kind], kinds[kind+"-absent"] = len(value) > 0, len(value) == 0
	case "kz":
		kinds["kz-ranges"], kinds["kz-later"] = len(numbers) > 2, rest[1] > 0
	case "x":
		extent, _ := record.DecodeExtent(value)
		kinds[fmt.Sprint("x-coding", extent.Coding)] = true
		kinds["x-deep"], kinds["x-bases"], kinds["x-base"] = extent.Depth() > 1, len(extent.Bases()) > 1, extent.Dependents > 0
	case "xh":
		kinds["xh-more"] = len(rest) > 1
	case "zg":
		object, _, _ := strings.Cut(key[2:], "/")
		kinds["zg-"+object], kinds["zg-named"], kinds["zg-waiting"] = true, numbers[1] == 0, numbers[1] != 0
	case "zp":
		r := wire.NewReader(value)
		kinds["zp-last"], kinds["zp-pending"] = r.Text() != "", r.Text() != ""
		for range 6 { // Two commits, each with its position.
			r.Uint()
		}
		kinds["zp-sweep"], kinds["zp-rescue"] = r.Int() != 0, r.Uint() != 0
	}
	maps.DeleteFunc(kinds, func(_ string, present bool) bool { return !present })
	return kinds
}

const packedMark = 1

// isPacked takes a run as raw DEFLATE.
func isPacked(deflated []byte) bool {
	run, _ := io.ReadAll(flate.NewReader(bytes.NewReader(deflated)))
	return len(run) > 0 && run[0] == packedMark
}

// expectPackedRuns reads the files as docs/internals/format.md describes them.
func (f *fixture) expectPackedRuns() {
	const lengthAt, payloadAt = 12, 16
	frames, err := os.ReadFile(f.data + "/index.copy")
	f.must(err)
	if second := frames[payloadAt+binary.LittleEndian.Uint32(frames[lengthAt:]):]; !isPacked(second[payloadAt:]) {
		f.t.Error("the copy's first run is not packed")
	}
	db, err := bbolt.Open(f.data+"/index.db", 0, &bbolt.Options{ReadOnly: true})
	f.must(err)
	defer db.Close()
	packed := 0
	f.must(db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("blocks")).ForEach(func(key, value []byte) error {
			r := wire.NewReader(value[4:])
			if r.Text(); string(key) != "\xffstate" && bytes.HasPrefix(r.Rest(), []byte{packedMark}) {
				packed++
			}
			return nil
		})
	}))
	if packed == 0 {
		f.t.Error("index.db has no packed run")
	}
}
