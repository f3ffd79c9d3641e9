package optimiser

import (
	"bytes"
	"testing"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/parity"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

func TestLargeExtentIsDecodedOnceForAllItsOverwrites(t *testing.T) {
	dir := disk.OS(t.TempDir())
	if err := dir.Mkdir("segments"); err != nil {
		t.Fatal(err)
	}
	set, err := segments.Open(dir, 64<<20)
	if err != nil {
		t.Fatal(err)
	}
	defer set.Close()
	files, err := parity.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	stored := blobs.New(set, nil, files, nil)
	var last record.ExtentID
	store := func(fill byte, length int) catalog.Span {
		encoded := extents.Raw(bytes.Repeat([]byte{fill}, length), record.DefaultPolicy)
		extent, err := extents.Write(stored, segments.Fresh, &encoded)
		if err != nil {
			t.Fatal(err)
		}
		last++
		return catalog.Span{Slice: record.Slice{Extent: last, Length: 2}, In: extent}
	}

	large, r := store('a', 24<<20+1), newReader(stored, Budget(8<<30).shareOf(catalog.FinalStage, true), nil)
	for range 3 {
		// Each overwrite has itself been cut, so it goes through a cache too.
		data, err := r.readPiece(t.Context(), piece{spans: []catalog.Span{large, store('b', 100), large, store('c', 100), large}})
		if err != nil || string(data) != "aabbaaccaa" {
			t.Fatalf("read %q, %v", data, err)
		}
	}
	if decodes := r.small.Cache.Stats().Misses + r.large.Cache.Stats().Misses; decodes != int64(last) {
		t.Errorf("%d decodes of %d extents", decodes, last)
	}
}
