package store

import (
	"bytes"
	"compress/flate"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"bczfs/bicrit"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// evidence is what someone has who lacks the key, but has seen every write, and is even told where each extent is.
type evidence struct {
	recorder
	extents map[record.Location]placedExtent
}

// placedExtent has a nil dictionary unless it needs one.
type placedExtent struct{ extent, dictionary *record.Extent }

func newEvidence(t testing.TB) *evidence {
	return &evidence{recorder: recorder{t: t}, extents: map[record.Location]placedExtent{}}
}

func (e *evidence) noteExtents(f *fixture) {
	all := f.extents(func(*record.Extent) bool { return true })
	for _, extent := range all {
		e.extents[extent.Location] = placedExtent{extent, all[extent.DictionaryID()]}
	}
}

// search returns for each mark that shows one place where it does.
func (e *evidence) search(marks map[string][]byte) map[string]string {
	found, searched := map[string]string{}, map[uint64]bool{}
	isNew := func(seed uint64, data []byte) bool {
		sum := xxh3.HashSeed(data, seed)
		defer func() { searched[sum] = true }()
		return !searched[sum]
	}
	look := func(data []byte, where string) {
		for field, mark := range marks {
			if found[field] == "" && bytes.Contains(data, mark) {
				found[field] = where
			}
		}
	}
	inflater := newInflater()
	for _, w := range e.writes {
		if look([]byte(w.name), "a name"); !isNew(0, w.data) {
			continue
		}
		look(w.data, w.name)
		for at := 0; at < len(w.data); at += disk.BlockBytes {
			if rest := w.data[at:]; isNew(1, rest[:min(len(rest), 2*disk.BlockBytes)]) {
				inflater.fromEachOffset(rest, disk.BlockBytes, func(data []byte) { look(data, w.name+", inflated") })
			}
		}
	}
	images := e.segmentImages()
	for at, placed := range e.extents {
		for _, image := range images[at.Segment] {
			look(placed.decode(image, images), fmt.Sprint("segment ", at.Segment, ", decoded"))
		}
	}
	return found
}

// segmentImages returns each segment as each DATA or object has had it.
func (e *evidence) segmentImages() map[record.SegmentID][][]byte {
	type file struct {
		place, name string
		id          record.SegmentID
	}
	files, images := map[file][]byte{}, map[record.SegmentID][][]byte{}
	for _, w := range e.writes {
		var id record.SegmentID
		number, isFile := strings.CutPrefix(w.name, segments.Dir+"/")
		number, isObject := strings.CutPrefix(number, "data/")
		if _, err := fmt.Sscanf(number, "%d", &id); err == nil && (isFile || isObject) {
			f := file{w.place, w.name, id}
			files[f] = append(files[f], make([]byte, max(int(w.offset)+len(w.data)-len(files[f]), 0))...)
			copy(files[f][w.offset:], w.data)
		}
	}
	for f, image := range files {
		images[f.id] = append(images[f.id], image)
	}
	return images
}

// decode returns as much as bicrit makes of the stored bytes. For a patch that is its program, which has its literals.
func (p placedExtent) decode(image []byte, images map[record.SegmentID][][]byte) (all []byte) {
	var dictionary []byte
	if p.dictionary != nil && len(images[p.dictionary.Segment]) > 0 {
		dictionary = placedExtent{extent: p.dictionary}.decode(images[p.dictionary.Segment][0], images)
	}
	for unit := range p.extent.Units(0, p.extent.Length) {
		if unit.Offset+unit.Stored > int64(len(image)) {
			break
		}
		decoded := make([]byte, unit.Length)
		if unit.Patch != nil {
			decoded = make([]byte, unit.Patch.ProgramBytes)
		}
		_ = bicrit.DecodeWith(decoded, image[unit.Offset:][:unit.Stored-unit.TrailerBytes()], dictionary) // What came before a failure counts too.
		all = append(all, decoded...)
	}
	return all
}

// inflater looks for DEFLATE anywhere, so that it need know nothing of the format.
type inflater struct {
	input  bytes.Reader
	stream io.ReadCloser
	output bytes.Buffer
}

func newInflater() *inflater { return &inflater{stream: flate.NewReader(new(bytes.Reader))} }

func (f *inflater) fromEachOffset(data []byte, offsets int, visit func([]byte)) {
	const fixedCodes, dynamicCodes, shortestMark = 1, 2, 5
	for at := range min(offsets, len(data)) {
		// A stored block is plain already.
		if kind := data[at] >> 1 & 3; kind != fixedCodes && kind != dynamicCodes {
			continue
		}
		f.input.Reset(data[at:])
		f.output.Reset()
		_ = f.stream.(flate.Resetter).Reset(&f.input, nil) // It never fails.
		if n, _ := f.output.ReadFrom(f.stream); n >= shortestMark {
			visit(f.output.Bytes())
		}
	}
}
