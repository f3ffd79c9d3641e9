package filter

import (
	"fmt"
	"slices"
	"testing"

	"bczfs/bicrit/internal/columns"
)

func TestInvalidPlansAreRefused(t *testing.T) {
	const size = 4 * columns.MaxSize
	four := []columns.Field{columns.NewField(4, 1, false)}
	plan := func(start int, table columns.Table) []byte { return Plan{Spans: []Span{{start, table}}}.Append(nil) }
	var u Undoer
	valid := plan(size-400, columns.Table{Rows: 100, Fields: four, Values: 50})
	if _, length, err := u.Check(valid, size, 0); err != nil || length != len(valid) {
		t.Fatalf("%d of %d bytes are read, %v", length, len(valid), err)
	}
	invalid := map[string][]byte{
		"an unknown code":       Plan{Code: codes}.Append(nil),
		"past the end":          plan(size-399, columns.Table{Rows: 100, Fields: four}),
		"no rows":               plan(0, columns.Table{Fields: four}),
		"too large":             plan(0, columns.Table{Rows: columns.MaxSize/4 + 1, Fields: four}),
		"too wide":              plan(0, columns.Table{Rows: 1, Fields: slices.Repeat(four, columns.MaxStride/4+1)}),
		"a reserved bit":        plan(0, columns.Table{Rows: 1, Fields: []columns.Field{0x40}}),
		"too many values":       plan(0, columns.Table{Rows: 100, Fields: four, Values: 51}),
		"ranks of three":        plan(0, columns.Table{Rows: 100, Fields: []columns.Field{2}, Values: 1}),
		"an order but no ranks": plan(0, columns.Table{Rows: 100, Fields: four, RankOrder: 1}),
	}
	for cut := 1; cut < len(valid); cut++ {
		invalid[fmt.Sprint("cut to ", cut)] = valid[:cut]
	}
	for name, block := range invalid {
		if _, _, err := u.Check(block, size, 0); err == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}

func TestPlanesStartChunks(t *testing.T) {
	pair := columns.Table{Rows: 300, Fields: []columns.Field{columns.NewField(2, 0, false)}}
	for _, c := range []struct {
		spans []Span
		want  []int
	}{
		{nil, []int{334, 668, 1000}},
		{[]Span{{200, pair}}, []int{200, 500, 800, 1000}},
		{[]Span{{44, pair}}, []int{344, 644, 1000}},
		{[]Span{{390, pair}}, []int{390, 690, 1000}},
	} {
		if got := ChunkEnds(c.spans, 1000, 100, 400); !slices.Equal(got, c.want) {
			t.Errorf("%+v: chunks end at %v", c.spans, got)
		}
	}
}
