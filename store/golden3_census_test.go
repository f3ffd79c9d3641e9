package store

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"regexp"
	"strings"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
	"bczfs/store/internal/wire"
)

// census names the kinds of records that a store has, and those of the files in its DATA.
func (f *fixture) census() map[string]bool {
	kinds, places := map[string]bool{}, map[record.Location]bool{}
	note := func(found map[string]bool) {
		maps.DeleteFunc(found, func(_ string, present bool) bool { return !present })
		maps.Copy(kinds, found)
	}
	f.must(f.catalog.View(func(tx *catalog.Tx) error {
		for key, value := range tx.All() {
			found := kindsOf(key, value)
			if found["x"] {
				extent, _ := record.DecodeExtent(value)
				note(kindsOfExtent(&extent))
				found["x-shared-place"], places[extent.Location] = places[extent.Location], true
			}
			note(newKindsOf(found, key, value))
			note(found)
		}
		return nil
	}))
	f.must(fs.WalkDir(os.DirFS(f.data), ".", func(path string, _ fs.DirEntry, err error) error {
		var segment, from, length, stripes, rows int
		if _, err := fmt.Sscanf(path, "parity/%d-%d-%d-%dx%d", &segment, &from, &length, &stripes, &rows); err == nil {
			note(map[string]bool{"parity-later": from > 0, "parity-short": length < disk.BlockBytes, "parity-stripes": stripes > 1, "parity-rows": rows > 1})
		}
		kinds[regexp.MustCompile(`\d+`).ReplaceAllString(path, "N")] = true
		return err
	}))
	return kinds
}

func (f *fixture) expectCensus(want string) {
	f.t.Helper()
	kinds := f.census()
	for kind := range strings.FieldsSeq(want) {
		if !kinds[kind] {
			f.t.Errorf("the store has nothing of the kind %s", kind)
		}
	}
}

func kindsOfExtent(e *record.Extent) map[string]bool {
	kinds := map[string]bool{
		"x-given-up": e.Segment == segments.GivenUp, "x-owned": e.Owner != record.NoOwner, "x-ownerless": e.Owner == record.NoOwner,
		fmt.Sprint("sealed", e.Coding): e.IsSealed(), "sealed-raw-units": e.Coding == record.Raw && e.UnitBytes() < e.Length,
	}
	if p := e.Patch; p != nil {
		kinds["patch-rank"], kinds["patch-needs"], kinds["patch-deeper"] = p.Rank > 0, len(p.Needs) > 0, p.Depth > 8
	}
	if b := e.Blocks; b != nil {
		kinds["blocks-several"], kinds["blocks-given-up"] = len(b.Ends) > 1, b.Lost != 0
		kinds["blocks-dictionary"], kinds["blocks-alone"] = b.Dictionary != 0 && b.Borrowed > 0, b.Dictionary == 0
		kinds[fmt.Sprint("blocks-form", b.Warmth)] = true
		kinds[fmt.Sprint("blocks-other", b.Warmth)] = b.OtherBytes > 0 && b.OtherNs > 0
	}
	return kinds
}

// newKindsOf adds the forms that format 3 has brought to what kindsOf has found.
func newKindsOf(found map[string]bool, key string, value []byte) map[string]bool {
	numbers, _ := record.DecodeNumbers(value)
	switch {
	case found["a"]:
		return map[string]bool{"a-read": numbers[0] > 0, "a-new": numbers[2] > 0}
	case found["b"]:
		return map[string]bool{"b-parity": len(numbers) == 5, "b-stripes": len(numbers) == 5 && numbers[3] > 1, "b-gap": len(numbers) == 5 && numbers[2] > 64<<10 && numbers[4] == 1}
	case found["c"]:
		counters, _ := record.DecodeCounters(value)
		return map[string]bool{"c-reserved": counters.Reserved > 0, "c-converted": counters.Converted}
	case found["h"]:
		return map[string]bool{"h-proof": len(numbers) == 3, "h-short": len(numbers) == 2}
	case found["i"]:
		number, _, _ := record.CutNumber(key[1:])
		return map[string]bool{fmt.Sprint("i", number): true}
	case found["l"]:
		return map[string]bool{"l-bytes": numbers[0] != record.NoLimit, "l-names": numbers[1] != record.NoLimit, "l-unset": max(numbers[0], numbers[1]) == record.NoLimit}
	case found["n"]:
		return kindsOfInode("n", value)
	case found["k-inode0"]:
		return kindsOfInode("k", value[1:])
	case found["s"]:
		snapshot, _ := record.DecodeSnapshot(1, value)
		return map[string]bool{"s-restoring": snapshot.IsRestoring(), "s-nameless": snapshot.Deleted && snapshot.Name == ""}
	case found["zg"]:
		return map[string]bool{"zg-timed": numbers[0] == 1 && numbers[1] > 0}
	case found["zp"]:
		return kindsOfProgress(value)
	}
	return nil
}

func kindsOfInode(table string, value []byte) map[string]bool {
	n, _ := record.DecodeInode(value)
	return map[string]bool{
		table + "-vetting": n.Vetting.Due, table + "-vetting-from": n.Vetting.From > 0, table + "-granted": n.GrantedEnd > 0, table + "-reserved": n.Reserved > 0,
		table + "-hidden-tree": n.IsDir() && n.Orphaned() && n.Size > 0 && n.Mode&0o777 == 0o700, table + "-nameless-file": n.IsFile() && n.Orphaned(),
	}
}

// kindsOfProgress reads a record zp, and the last manifest in it, as docs/internals/format.md describes them.
func kindsOfProgress(value []byte) map[string]bool {
	r := wire.NewReader(value)
	last, _ := r.Text(), r.Text()
	for range 9 { // Two commits with their positions, the next audit, and the hold.
		r.Uint()
	}
	kinds := map[string]bool{"zp-auditing": strings.HasPrefix(r.Text(), record.ObjectPrefix)}
	if r.More() {
		kinds["zp-failure"] = r.Text() != "" && r.Int() > goldenTime.UnixMilli()
	}
	kinds["zp-writer"] = value[len(value)-1] == 1

	fields, isNew := strings.CutPrefix(last, "bczfs manifest 2\n")
	m := wire.NewReader([]byte(fields))
	_, _, _, _, _, _, _, _ = m.Fixed64(), m.Uint(), m.Fixed64(), m.Uint(), m.Fixed64(), m.Uint(), m.Fixed64(), m.Fixed64()
	kinds["manifest2"] = isNew && strings.HasPrefix(m.Text(), golden2Host+":")
	_, released, _, _, _, _ := m.Int(), m.Uint(), m.Uint(), m.Uint(), m.Int(), m.Uint()
	for range 2 {
		for range 3 * m.Count() {
			m.Uint()
		}
	}
	held, until, kept, isStandIn := m.Uint(), m.Int(), m.Uint(), m.Uint()
	kinds["manifest-released"], kinds["manifest-hold"] = released == 1, held > 0 && until > goldenTime.UnixMilli()
	kinds["manifest-kept"], kinds["manifest-stand-in"], kinds["manifest-claims"] = kept > 0, isStandIn == 1, len(m.Rest()) > 8
	return kinds
}
