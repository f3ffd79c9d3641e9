package optimiser

import "bczfs/store/internal/catalog"

// piece is some of a file's slices, in order. Its data is theirs joined, without what lies between.
type piece struct {
	ino   uint64
	spans []catalog.Span
}

func (pc piece) length() (total int64) {
	for _, span := range pc.spans {
		total += span.Length
	}
	return total
}
