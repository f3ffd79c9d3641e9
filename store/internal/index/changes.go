package index

import (
	"slices"
	"strings"

	"bczfs/store/internal/wire"
)

// change sets a key, or deletes it when value is nil.
type change struct {
	key   string
	value []byte
}

// appendChanges writes changes in order, each key as an edit of the one before.
func appendChanges(w wire.Writer, changes []change) wire.Writer {
	previous := ""
	for _, c := range changes {
		shared := sharedPrefix(previous, c.key)
		w.Uint(uint64(shared))
		w.Text(c.key[shared:])
		if c.value == nil {
			w.Uint(0)
		} else {
			w.Uint(uint64(len(c.value)) + 1)
			w = append(w, c.value...)
		}
		previous = c.key
	}
	return w
}

// encodedSize is what c takes after the key previous, give or take long length fields.
func (c change) encodedSize(previous string) int {
	return 3 + len(c.key) - sharedPrefix(previous, c.key) + len(c.value)
}

func sharedPrefix(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// changeReader steps through encoded changes. Its key is overwritten at each step.
type changeReader struct {
	fields     wire.Reader
	key, value []byte
}

func (r *changeReader) next() bool {
	if !r.fields.More() {
		return false
	}
	shared := r.fields.UpTo(uint64(len(r.key)))
	r.key = append(r.key[:shared], r.fields.Bytes(r.fields.Count())...)
	r.value = nil
	if length := r.fields.Uint32(); length > 0 {
		r.value = r.fields.Bytes(int(length - 1))
	}
	return !r.fields.Failed()
}

// decodeChanges returns changes whose values point into encoded.
func decodeChanges(encoded []byte) ([]change, error) {
	var changes []change
	reader := changeReader{fields: wire.NewReader(encoded)}
	for previous := ""; reader.next(); {
		key := string(reader.key)
		if key <= previous || key >= lastKey {
			return nil, wire.ErrMalformed
		}
		changes = append(changes, change{key, reader.value})
		previous = key
	}
	return changes, reader.fields.Finish()
}

// lastPerKey sorts changes in place and keeps the latest for each key.
func lastPerKey(changes []change) []change {
	if ascends(changes) {
		return changes
	}
	slices.Reverse(changes)
	slices.SortStableFunc(changes, func(a, b change) int { return strings.Compare(a.key, b.key) })
	return slices.CompactFunc(changes, func(a, b change) bool { return a.key == b.key })
}

func ascends(changes []change) bool {
	for i := 1; i < len(changes); i++ {
		if changes[i-1].key >= changes[i].key {
			return false
		}
	}
	return true
}

// merge applies sorted changes to sorted records and appends the result to out.
func merge(out, records, changes []change) []change {
	out = slices.Grow(out, len(records)+len(changes))
	for _, c := range changes {
		for len(records) > 0 && records[0].key <= c.key {
			if records[0].key != c.key {
				out = append(out, records[0])
			}
			records = records[1:]
		}
		if c.value != nil {
			out = append(out, c)
		}
	}
	return append(out, records...)
}
