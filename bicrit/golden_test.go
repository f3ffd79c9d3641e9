package bicrit_test

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"testing"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/ans"
	"bczfs/bicrit/internal/columns"
	"bczfs/bicrit/internal/format"
	"bczfs/bicrit/internal/huffman"
)

// Each file was written by its version of the format, and is never to be replaced.
// Its frames hold every kind of block, filter, chunk, token and coded stream that the version added.
func TestEveryVersionStillDecodes(t *testing.T) {
	for name, want := range map[string]string{
		"v1.bcz":      "23ab466ca529553e3ff7be44f8768c1a6ecd86b44818173adb67438a1cedf469",
		"v2.bcz":      "2f1a2c9fd112db76c7c61443e17f64c3b305033ed5905f6f2f73d25546d200c9",
		"v3.bcz":      "596ab2097158ec096727e59cd5b210fa458b119c611e01eba76bdec2805df75a",
		"v3-rare.bcz": "a3592b3debca42932a38be678ef140a900924a1f7ed78256e5607f200a3af246",
		"v2-rare.bcz": "e26c6db04626232ba9ff5159bd506e96265aea4ece32ed5e2f181c7c024052dd",
	} {
		data, err := decompress(readGolden(t, name))
		if got := fmt.Sprintf("%x", sha256.Sum256(data)); err != nil || got != want {
			t.Errorf("%s: %d bytes with SHA-256 %s, %v", name, len(data), got, err)
		}
	}
}

// No frame has a dictionary, so these are bare blocks. One is filtered, one is guided,
// and one has matches at the dictionary's start and across its end.
func TestBlocksWithADictionaryStillDecode(t *testing.T) {
	dictionary := readGolden(t, "dictionary/dictionary")
	for name, want := range map[string]struct {
		size   int
		digest string
	}{
		"text.block":   {3360, "983cf9796e09f537f12b70e5de0ac8ba7884cca3d67ea2a0ffc2e47df3493f0e"},
		"x86.block":    {29000, "835af3fc25ee6952140f6fc0f0761cf845d91e93b7ed5b25941d9360679503ce"},
		"guided.block": {94000, "582f31591c3604b22d0654817a95e2db8b538b96c332b31348d079e136d887ad"},
	} {
		block, data := readGolden(t, "dictionary/"+name), make([]byte, want.size)
		if bicrit.Decode(data, block) == nil {
			t.Errorf("%s needs no dictionary", name)
		}
		err := bicrit.DecodeWith(data, block, dictionary)
		if got := fmt.Sprintf("%x", sha256.Sum256(data)); err != nil || got != want.digest {
			t.Errorf("%s has SHA-256 %s, %v", name, got, err)
		}
	}
}

func TestTheFileOfVersion1HoldsEveryCoding(t *testing.T) {
	c := census{t, map[string]bool{}}
	c.frames(readGolden(t, "v1.bcz"))
	want := []string{
		"frame of version 1", "stored block", "x86 filter alone", "several chunks", "stored chunk",
		"Huffman part of one lane", "Huffman part of eight lanes", "raw bytes after a Huffman part", "long value with a varint",
	}
	for stream := range format.StreamCount {
		want = append(want, fmt.Sprintf("stream %d raw", stream), fmt.Sprintf("stream %d with a Huffman code", stream))
	}
	c.expect(want...)
}

func TestFilesOfVersion2HoldEveryNewForm(t *testing.T) {
	c := census{t, map[string]bool{}}
	c.frames(readGolden(t, "v2.bcz"))
	c.frames(readGolden(t, "v2-rare.bcz"))
	want := []string{
		"frame of version 2", "code filter 2 alone", "several tables", "gap before a table", "widest row", "relative literals",
		"model of 1 tables", "model of 16 tables", "raw bytes after a modelled part", "modelled part with no whole round",
	}
	for code := range 3 {
		want = append(want, fmt.Sprintf("code filter %d with tables", code))
	}
	for field := columns.Field(0); field.Valid(); field++ {
		want = append(want, fmt.Sprintf("field %#02x", field))
	}
	for order := range columns.MaxOrder + 1 {
		want = append(want, fmt.Sprintf("ranks of order %d for 4 bytes", order), fmt.Sprintf("ranks of order %d for 8 bytes", order))
	}
	for stream := range format.StreamCount {
		want = append(want, fmt.Sprintf("stream %d with a model", stream), fmt.Sprintf("stream %d with its last model", stream))
	}
	c.expect(want...)
}

func TestFilesOfVersion3HoldEveryNewForm(t *testing.T) {
	c := census{t, map[string]bool{}}
	c.frames(readGolden(t, "v3.bcz"))
	c.frames(readGolden(t, "v3-rare.bcz"))
	c.expect(
		"frame of version 3", "guided chunk without lows", "low guided by a high", "guided model of several tables",
		"guided part 0 with a model", "guided part 0 with its last model", "guided part 1 with a model", "guided part 1 with its last model",
		"guided and relative, lows true", "guided and relative, lows false", "guided model of 1 tables", "guided model of 16 tables",
		"guided part with no whole round", "guided chunk with modelled tokens", "guided chunk with raw tokens", "guided chunk after one with modelled highs",
		"modelled highs with their last model after a guided chunk",
	)
	for token := range 256 {
		c.expect(fmt.Sprintf("token %#02x", token))
	}
}

func readGolden(t *testing.T, name string) []byte {
	frames, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return frames
}

// census is the set of the format's forms that some frames hold.
type census struct {
	*testing.T
	forms map[string]bool
}

func (c census) note(present bool, form string, args ...any) {
	if present {
		c.forms[fmt.Sprintf(form, args...)] = true
	}
}

func (c census) expect(forms ...string) {
	for _, form := range forms {
		if c.Helper(); !c.forms[form] {
			c.Errorf("no file has this: %s", form)
		}
	}
}

func (c census) must(err error) {
	if c.Helper(); err != nil {
		c.Fatal(err)
	}
}

func (c census) frames(src []byte) {
	for len(src) > 0 {
		c.note(true, "frame of version %d", src[magicSize-1])
		src = src[magicSize:]
		for size := -1; size != 0; {
			size = int(binary.LittleEndian.Uint32(src))
			block := src[headerSize:][:binary.LittleEndian.Uint32(src[4:])]
			c.note(size > 0 && len(block) == size, "stored block")
			if src = src[headerSize+len(block):]; len(block) < size {
				c.chunks(c.plan(block), size)
			}
		}
	}
}

// plan reads the filters as docs/internals/codec-format.md describes them, and returns the chunks.
func (c census) plan(block []byte) []byte {
	if c.note(block[0] == 1, "x86 filter alone"); block[0] != 2 {
		return block[block[0]&1:]
	}
	code, rest := block[1], block[2:]
	number := func() uint64 {
		value, n := binary.Uvarint(rest)
		rest = rest[n:]
		return value
	}
	tables := number()
	c.note(tables == 0, "code filter %d alone", code)
	c.note(tables > 0, "code filter %d with tables", code)
	c.note(tables > 1, "several tables")
	for range tables {
		gap, _, ranking := number(), number(), number()
		fields, stride := rest[1:2+int(rest[0])], 0
		rest = rest[1+len(fields):]
		for _, b := range fields {
			field := columns.Field(b)
			stride += field.Width()
			c.note(true, "field %#02x", b)
		}
		c.note(gap > 0, "gap before a table")
		c.note(stride == columns.MaxStride, "widest row")
		c.note(ranking > 0, "ranks of order %d for %d bytes", ranking%4, stride)
	}
	return rest
}

func (c census) chunks(src []byte, left int) {
	var models [format.StreamCount]ans.Decoder
	var guided [2]ans.GuidedDecoder
	var hadGuided, hadModelledHighs bool
	for left > 0 {
		var tokens []byte
		var header format.Header
		n, err := header.Parse(src, left)
		c.must(err)
		if src, left = src[n+header.ExtraBytes:], left-header.Size; header.Stored {
			src = src[header.Size:]
		}
		c.note(left > 0, "several chunks")
		c.note(header.Stored, "stored chunk")
		c.note(header.Relative, "relative literals")
		for stream, coded := range header.Coding {
			if header.Guided && format.Stream(stream) == format.Highs {
				continue
			}
			symbols := make([]byte, coded)
			switch n = 0; {
			case header.Modelled[stream]:
				tables := ans.TablesIn(src)
				c.note(tables > 0, "stream %d with a model", stream)
				c.note(tables == 0, "stream %d with its last model", stream)
				c.note(tables == 1 || tables == ans.MaxTables, "model of %d tables", tables)
				c.note(coded < header.Symbols[stream], "raw bytes after a modelled part")
				c.note(coded < 8, "modelled part with no whole round")
				c.note(format.Stream(stream) == format.Highs && tables == 0 && hadGuided, "modelled highs with their last model after a guided chunk")
				n, err = models[stream].Decode(symbols, src, true)
			case coded > 0:
				c.note(true, "stream %d with a Huffman code", stream)
				c.note(coded < 256, "Huffman part of one lane")
				c.note(coded >= 256, "Huffman part of eight lanes")
				c.note(coded < header.Symbols[stream], "raw bytes after a Huffman part")
				var d huffman.Decoder
				n, err = d.Open(src, coded, true)
				c.must(err)
				_, err = d.Fill(symbols, src, coded, true)
			}
			c.must(err)
			symbols = slices.Concat(symbols, src[n:][:header.Symbols[stream]-coded])
			c.note(coded == 0 && len(symbols) > 0, "stream %d raw", stream)
			c.note(format.Stream(stream) == format.Lengths && slices.Contains(symbols, 255), "long value with a varint")
			if format.Stream(stream) == format.Tokens {
				tokens = symbols
				for _, token := range slices.Compact(slices.Sorted(slices.Values(tokens))) {
					c.note(true, "token %#02x", token)
				}
			}
			src = src[n+header.Symbols[stream]-coded:]
		}
		if header.Guided {
			c.note(header.Relative, "guided and relative, lows %v", header.Lows)
			c.note(header.Modelled[format.Tokens], "guided chunk with modelled tokens")
			c.note(header.Coding[format.Tokens] == 0, "guided chunk with raw tokens")
			c.note(hadModelledHighs, "guided chunk after one with modelled highs")
			src = c.guidedParts(src, format.HighGuides(tokens, tokens, false), header.Lows, &guided)
		}
		hadGuided, hadModelledHighs = header.Guided, header.Modelled[format.Highs]
	}
}

func (c census) guidedParts(src, guides []byte, lows bool, models *[2]ans.GuidedDecoder) []byte {
	c.note(!lows, "guided chunk without lows")
	symbols := make([]byte, len(guides))
	for part := 0; part == 0 || part == 1 && lows; part++ {
		tables := ans.TablesIn(src)
		c.note(tables > 0, "guided part %d with a model", part)
		c.note(tables == 0, "guided part %d with its last model", part)
		c.note(tables > 1, "guided model of several tables")
		c.note(tables == 1 || tables == ans.MaxTables, "guided model of %d tables", tables)
		c.note(len(guides) < 8, "guided part with no whole round")
		c.note(slices.Min(guides) < 1<<format.ClassShift, "low guided by a high")
		n, err := models[part].Decode(symbols, guides, src, true)
		c.must(err)
		src = src[n:]
		format.LowGuides(guides, symbols)
	}
	return src
}
