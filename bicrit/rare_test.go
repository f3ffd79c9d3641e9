package bicrit_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"hash/crc32"
	"os"
	"slices"
	"testing"

	"bczfs/bicrit/internal/ans"
	"bczfs/bicrit/internal/columns"
	"bczfs/bicrit/internal/filter"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/sample"
)

var newGolden = flag.String("golden", "", "write frames of the rare forms to this file")

// The format allows forms that the encoders seldom or never choose, so these blocks are put together here.
func TestRareFormsDecode(t *testing.T) {
	var frames, want []byte
	add := func(block, data []byte) { frames, want = appendFrame(frames, 2, block, data), append(want, data...) }
	add(everyTable())
	add(mostTables())
	add(fewModelled())
	if got, err := decompress(frames); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%d bytes that differ from the %d encoded, %v", len(got), len(want), err)
	}
	if *newGolden != "" {
		if err := os.WriteFile(*newGolden, frames, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func appendFrame(dst []byte, version byte, block, data []byte) []byte {
	table := crc32.MakeTable(crc32.Castagnoli)
	header := func(offset int, fields ...uint32) []byte {
		stored, _ := binary.Append(nil, binary.LittleEndian, fields)
		return binary.LittleEndian.AppendUint32(stored, crc32.Checksum(binary.LittleEndian.AppendUint64(slices.Clone(stored), uint64(offset)), table))
	}
	first := header(0, uint32(len(data)), uint32(len(block)), crc32.Checksum(data, table), crc32.Checksum(block, table))
	return slices.Concat(dst, []byte{0xBC, 'z', 'f', version}, first, block, header(len(data), 0, 0, 0, 0))
}

// everyTable has each field and each order of ranks after arm64 code, and a model for each stream.
func everyTable() (block, data []byte) {
	const rows = 70 // Enough for the vector loops and their tails.
	r, plan := sample.Source(2), filter.Plan{Code: filter.Arm64}
	data = sample.Arm64(r, 2<<10)
	var fields []columns.Field
	for field := columns.Field(0); field.Valid(); field++ {
		fields = append(fields, field)
	}
	// The widths from 1 to 8 seven times, and one of 4, make the widest row.
	for _, fields := range [][]columns.Field{append(fields[:56:56], fields[3]), fields[56:]} {
		plan.Spans = append(plan.Spans, filter.Span{Start: len(data), Table: columns.Table{Rows: rows, Fields: fields}})
		for row := range uint64(rows) {
			for _, field := range fields {
				data = append(data, binary.LittleEndian.AppendUint64(nil, 0xfffffff0+row*row*37)[:field.Width()]...)
			}
		}
	}
	for order := range columns.MaxOrder + 1 {
		for _, width := range []int{4, 8} {
			field := columns.NewField(width, order, order%2 == 1)
			plan.Spans = append(plan.Spans, filter.Span{Start: len(data), Table: columns.Table{Rows: rows, Fields: []columns.Field{field}, Values: 1, RankOrder: order}})
			for range rows {
				data = append(data, binary.LittleEndian.AppendUint64(nil, 0x0102030405060708*r.Uint64N(9))[:width]...)
			}
		}
	}

	filtered := slices.Clone(data)
	plan.Code.Apply(filtered, true)
	for i := range plan.Spans {
		span := &plan.Spans[i]
		source := slices.Clone(filtered[span.Start:span.End()])
		if span.Values > 0 {
			span.Values = new(columns.Ranker).Rank(source, filtered[span.Start:span.End()], span.Fields[0], columns.MostValues(rows, span.Stride()))
		}
		span.Apply(filtered[span.Start:], source, true)
	}
	return appendModelled(plan.Append(nil), filtered), data
}

// appendModelled appends two chunks, of which the first brings the models for both.
func appendModelled(block, data []byte) []byte {
	var chunks [2]format.Chunk
	var parts [2]format.Parts
	for i, half := range [][]byte{data[:len(data)/2], data[len(data)/2:]} {
		chunks[i].Split(half, plainParse(half), format.Layout{0, 0, 4, 8}, i == 1)
	}
	fitter, encoder := new(ans.Fitter), new(ans.Encoder)
	for stream := range format.StreamCount {
		fitter.Count(chunks[0].Streams[stream])
		fitter.Count(chunks[1].Streams[stream])
		encoder.Use(fitter.Fit(0, 2))
		for i := range chunks {
			parts[i][stream] = encoder.Append(nil, chunks[i].Streams[stream], i == 0)
		}
	}
	return chunks[1].AppendModelled(chunks[0].AppendModelled(block, format.Coding{}, parts[0]), format.Coding{}, parts[1])
}

// plainParse takes the nearest match of four bytes or more.
func plainParse(data []byte) (parse []format.Token) {
	last, literals := map[[4]byte]int{}, 0
	for at := 0; at < len(data); {
		from, length := 0, 0
		if at+4 <= len(data) {
			var seen bool
			for from, seen = last[[4]byte(data[at:])]; seen && at+length < len(data) && data[from+length] == data[at+length]; {
				length++
			}
			last[[4]byte(data[at:])] = at
		}
		if length == 0 {
			at, literals = at+1, literals+1
			continue
		}
		if literals > format.MaxLiterals {
			parse, literals = append(parse, format.Token{Literals: uint32(literals)}), 0
		}
		parse = append(parse, format.Token{Literals: uint32(literals), Length: uint32(length), Distance: uint32(at - from)})
		at, literals = at+length, 0
	}
	if literals > 0 {
		parse = append(parse, format.Token{Literals: uint32(literals)})
	}
	return parse
}

// mostTables has letters that are each followed by two of their own.
func mostTables() (block, data []byte) {
	r, letter := sample.Source(3), 0
	for range 24 << 10 {
		letter = (2*letter + r.IntN(16)/15 + 1) % 17
		data = append(data, 'a'+byte(letter))
	}
	return modelledRun(data, len(data), true), data
}

// fewModelled has too few modelled symbols for each lane to get one.
func fewModelled() (block, data []byte) {
	const repeats = 200
	data = []byte("modelled, and then raw")
	var chunk format.Chunk
	chunk.Split(make([]byte, repeats), []format.Token{{Length: repeats, Distance: 1}}, format.Layout{}, true)
	return chunk.Append(modelledRun(data, 5, false), format.Coding{}), append(data, bytes.Repeat([]byte("w"), repeats)...)
}

// modelledRun returns a chunk of literals alone, of which so many are modelled.
func modelledRun(data []byte, modelled int, last bool) []byte {
	var chunk format.Chunk
	chunk.Split(data, []format.Token{{Literals: uint32(len(data))}}, format.Layout{}, last)
	header := format.Header{Size: len(data), Last: last}
	for stream, symbols := range chunk.Streams {
		header.Symbols[stream] = len(symbols)
	}
	header.Coding[format.Literals], header.Modelled[format.Literals] = modelled, true
	fitter, encoder := new(ans.Fitter), new(ans.Encoder)
	fitter.Count(data[:modelled])
	encoder.Use(fitter.Fit(0, ans.MaxTables))
	block := slices.Concat(header.Append(nil), chunk.Streams[format.Tokens], chunk.Streams[format.Lengths])
	return append(encoder.Append(block, data[:modelled], true), data[modelled:]...)
}
