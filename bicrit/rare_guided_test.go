package bicrit_test

import (
	"bytes"
	"flag"
	"os"
	"slices"
	"testing"

	"bczfs/bicrit/internal/ans"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/sample"
)

var newGolden3 = flag.String("golden3", "", "write frames of the rare guided forms to this file")

func TestRareGuidedFormsDecode(t *testing.T) {
	var frames, want []byte
	add := func(block, data []byte) { frames, want = appendFrame(frames, 3, block, data), append(want, data...) }
	add(guidedAndRelative(false))
	add(guidedAndRelative(true))
	add(guidedAmongModelled())
	add(mostGuidedTables())
	add(fewGuided())
	add(everyToken())
	if got, err := decompress(frames); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%d bytes that differ from the %d encoded, %v", len(got), len(want), err)
	}
	if *newGolden3 != "" {
		if err := os.WriteFile(*newGolden3, frames, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

var guidedLayout = format.Layout{0, 4, 6, 8}

// guidedParts returns those of a chunk that has been split, each with a model of up to so many tables.
func guidedParts(chunk *format.Chunk, hasLows bool, tables int) (parts []byte) {
	highs, tokens := chunk.Streams[format.Highs], chunk.Streams[format.Tokens]
	guides, streams := format.HighGuides(make([]byte, len(tokens)), tokens, true), [][]byte{highs}
	if hasLows {
		chunk.TakeLows()
		streams = append(streams, chunk.Lows)
	}
	fitter, encoder := new(ans.Fitter), new(ans.Encoder)
	for _, symbols := range streams {
		fitter.CountGuided(symbols, guides)
		encoder.Use(fitter.Fit(0, tables))
		parts = encoder.AppendGuided(parts, symbols, guides, true)
		format.LowGuides(guides, highs)
	}
	return parts
}

// guidedAndRelative has modelled tokens too.
func guidedAndRelative(hasLows bool) (block, data []byte) {
	data = sample.Entries(sample.Source(4), 6<<10)
	parse := plainParse(data)
	var chunk format.Chunk
	chunk.Split(data, parse, guidedLayout, true)
	chunk.Relate(data, parse)
	var parts format.Parts
	fitter, encoder := new(ans.Fitter), new(ans.Encoder)
	fitter.Count(chunk.Streams[format.Tokens])
	encoder.Use(fitter.Fit(0, 2))
	parts[format.Tokens] = encoder.Append(nil, chunk.Streams[format.Tokens], true)
	guided := guidedParts(&chunk, hasLows, 2)
	return chunk.AppendGuided(nil, format.Coding{}, parts, guided), data
}

// guidedAmongModelled shows that a guided model does not replace the last one of the highs.
func guidedAmongModelled() (block, data []byte) {
	var chunks [3]format.Chunk
	fitter, encoder := new(ans.Fitter), new(ans.Encoder)
	for i := range chunks {
		text := sample.Text(sample.Source(uint64(i)), 2<<10)
		chunks[i].Split(text, plainParse(text), guidedLayout, i == len(chunks)-1)
		fitter.Count(chunks[i].Streams[format.Highs])
		data = append(data, text...)
	}
	encoder.Use(fitter.Fit(0, 1))
	for i := range chunks {
		var parts format.Parts
		if i == 1 {
			block = chunks[i].AppendGuided(block, format.Coding{}, parts, guidedParts(&chunks[i], false, 1))
			continue
		}
		parts[format.Highs] = encoder.Append(nil, chunks[i].Streams[format.Highs], i == 0)
		block = chunks[i].AppendModelled(block, format.Coding{}, parts)
	}
	return block, data
}

// mostGuidedTables has tokens that each go with two distances of their own.
func mostGuidedTables() (block, data []byte) {
	r := sample.Source(5)
	data = sample.Noise(r, 1<<10)
	parse := []format.Token{{Literals: uint32(len(data))}}
	for i := range 23_000 { // The fitter wants so many for its last table.
		kind := i % ans.MaxTables
		token := format.Token{Literals: uint32(kind / 8), Length: uint32(3 + kind%8), Distance: uint32(16 + 48*kind + r.IntN(16)/15*16)}
		data = append(data, sample.Letters(r, int(token.Literals), 2)...)
		data = append(data, data[len(data)-int(token.Distance):][:token.Length]...)
		parse = append(parse, token)
	}
	return guidedAlone(data, parse, false, ans.MaxTables), data
}

// fewGuided has too few distances for each lane to get one.
func fewGuided() (block, data []byte) {
	data = slices.Concat(bytes.Repeat([]byte("guided, "), 30), bytes.Repeat([]byte("but briefly. "), 30))
	return guidedAlone(data, plainParse(data), true, 1), data
}

// everyToken has each as a guide too, if it can be one.
func everyToken() (block, data []byte) {
	r := sample.Source(6)
	var parse []format.Token
	add := func(literals, length, distance int) {
		parse, data = append(parse, format.Token{Literals: uint32(literals), Length: uint32(length), Distance: uint32(distance)}), append(data, sample.Letters(r, literals, 2)...)
		for range length {
			data = append(data, data[len(data)-distance])
		}
	}
	add(300, 0, 0)
	add(0, 20_000, 299)
	for run := format.MinShortRun; run <= format.MaxShortRun; run++ {
		add(run, 0, 0)
	}
	for literals := range format.LiteralCodes {
		for length := format.MinMatch; length <= format.MaxShortMatch+2; length++ {
			for _, distance := range []int{100, 5000, 17_000} {
				add(literals, length, distance+length)
			}
			add(literals, length-1, 17_000+length)
		}
	}
	return guidedAlone(data, parse, true, 2), data
}

// guidedAlone returns a chunk whose other streams are raw.
func guidedAlone(data []byte, parse []format.Token, hasLows bool, tables int) []byte {
	var chunk format.Chunk
	chunk.Split(data, parse, guidedLayout, true)
	guided := guidedParts(&chunk, hasLows, tables)
	return chunk.AppendGuided(nil, format.Coding{}, format.Parts{}, guided)
}
