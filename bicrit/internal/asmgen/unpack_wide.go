package main

import (
	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/gotypes"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	wideBytes = 64
	// A group loads a vector of extra bits for each sixteen tokens, which take at most 24 bits each.
	wideExtraReach = 3*48 + wideBytes + 4
)

// wideUnpacker is the unpacker for AVX-512: 64 tokens to a group, and their distances sixteen at a time.
type wideUnpacker struct {
	d      gotypes.Component
	tables map[string]reg.VecVirtual

	index             reg.GPVirtual
	highs, extra, bit reg.Register
	previous          reg.VecVirtual // the last sixteen distances
	totals            Mem            // the extra bits of each eight tokens, a word each

	lowBytes, secondEight reg.OpmaskVirtual
	widen                 [4]reg.VecVirtual // by sixteen, the index that turns its bytes into words

	nibble, classBits, ones, narrow, own reg.VecVirtual
}

// wideConstant returns a register that holds a function of each byte's index.
func wideConstant(name string, at func(i int) int) reg.VecVirtual {
	data := make([]byte, wideBytes)
	for i := range data {
		data[i] = byte(at(i))
	}
	v := ZMM()
	VMOVDQU64(constant(name, data), v)
	return v
}

// wideSplat returns a register full of one byte.
func wideSplat(value byte) reg.VecVirtual {
	word, v := GP32(), ZMM()
	MOVL(U32(uint32(value)*0x01010101), word)
	VPBROADCASTD(word, v)
	return v
}

func maskOf(bits uint64) reg.OpmaskVirtual {
	word, mask := GP64(), K()
	MOVQ(U64(bits), word)
	KMOVQ(word, mask)
	return mask
}

func unpackWide() {
	Implement("unpackWide")
	Attributes(NOSPLIT)
	u := wideUnpacker{d: Dereference(Param("d")), tables: map[string]reg.VecVirtual{}, index: GP64(), previous: ZMM(), totals: AllocLocal(wideBytes)}
	for _, name := range []string{"literalBase", "literalBits", "literalMask", "lowBits", "runLiterals", "runLength", "lengthBase", "lengthBits", "lengthMask"} {
		u.tables[name] = ZMM()
		VBROADCASTI32X4(address(u.d.Field("tables").Field(name)), u.tables[name])
	}
	u.nibble, u.classBits, u.ones = wideSplat(15), wideSplat(0xC0), wideSplat(1)
	u.narrow = wideConstant("narrow", func(i int) int { return i % 32 * 4 })
	u.own = wideConstant("own", func(i int) int { return i%16 + 1 })
	u.widen[0] = wideConstant("widen", func(i int) int { return i / 4 })
	sixteen := wideSplat(16)
	for i := 1; i < len(u.widen); i++ {
		u.widen[i] = ZMM()
		VPADDB(sixteen, u.widen[i-1], u.widen[i])
	}
	u.lowBytes, u.secondEight = maskOf(0x1111111111111111), maskOf(0xFF00)

	tokens := cursor(u.d.Field("tokens"))
	u.highs = cursor(u.d.Field("highs"))
	highsLimit := limit(u.d.Field("highs").Field("data"), wideBytes)
	u.extra = Load(u.d.Field("extra").Field("data").Base(), GP64())
	u.bit = Load(u.d.Field("extra").Field("next"), GP64())
	bitLimit := Load(u.d.Field("extra").Field("data").Len(), GP64())
	SUBQ(U32(wideExtraReach), bitLimit)
	SHLQ(U8(3), bitLimit)
	VPBROADCASTD(address(u.d.Field("distance")), u.previous)
	XORQ(u.index, u.index)

	Label("group")
	left := Load(u.d.Field("batch").Field("size"), GP64())
	SUBQ(u.index, left)
	JLE(LabelRef("done"))
	CMPQ(u.highs, highsLimit)
	JG(LabelRef("done"))
	CMPQ(u.bit, bitLimit)
	JG(LabelRef("done"))
	Comment("Tokens past the batch's end are loaded as long runs, which move no cursor.")
	scratch, present, group := GP64(), K(), ZMM()
	MOVQ(U32(wideBytes), scratch)
	CMPQ(left, scratch)
	CMOVQGT(scratch, left)
	MOVQ(I32(-1), scratch)
	BZHIQ(left, scratch, scratch)
	KMOVQ(scratch, present)
	VMOVDQU8_Z(Mem{Base: tokens, Index: u.index, Scale: 1}, present, group)
	MOVQ(u.bit, scratch)
	SHRQ(U8(3), scratch)
	PREFETCHT0(Mem{Base: u.extra, Index: scratch, Scale: 1, Disp: streamAhead})
	PREFETCHT0(Mem{Base: u.extra, Index: scratch, Scale: 1, Disp: streamAhead + 64})
	PREFETCHT0(Mem{Base: u.highs, Disp: streamAhead})
	PREFETCHT0(Mem{Base: tokens, Index: u.index, Scale: 1, Disp: streamAhead})
	u.group(group)
	ADDQ(left, u.index)
	JMP(LabelRef("group"))

	Label("done")
	saveCursor(u.highs, u.d.Field("highs"))
	Store(u.bit, u.d.Field("extra").Field("next"))
	VALIGND(U8(15), u.previous, u.previous, u.previous)
	VMOVD(u.previous.AsX(), address(u.d.Field("distance")))
	Store(u.index, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// lookUp maps the nibbles under a mask through a table, and gives 0 for the others.
func (u *wideUnpacker) lookUp(table string, nibbles reg.VecVirtual, mask reg.OpmaskVirtual) reg.VecVirtual {
	v := ZMM()
	VPSHUFB_Z(nibbles, u.tables[table], mask, v)
	return v
}

func (u *wideUnpacker) group(tokens reg.VecVirtual) {
	low, high, isMatch, isNew := ZMM(), ZMM(), K(), K()
	VPTESTMB(u.nibble, tokens, isMatch)
	VPTESTMB(u.classBits, tokens, isMatch, isNew)
	VPSRLW(U8(4), tokens, high)
	VPANDD(u.nibble, tokens, low)
	VPANDD(u.nibble, high, high)

	Comment("Sum the widths of the extra bits within each eight tokens.")
	lowBits, widths, starts := u.lookUp("lowBits", high, isMatch), u.lookUp("literalBits", high, isMatch), ZMM()
	isWide := K()
	VPTESTMB(widths, widths, isWide)
	VPADDB(lowBits, widths, widths)
	VPADDB(u.lookUp("lengthBits", low, isMatch), widths, widths)
	VPXORD(starts, starts, starts)
	VPSADBW(widths, starts, starts)
	VMOVDQU64(starts, u.totals)
	VPSLLQ(U8(8), widths, starts)
	for _, shift := range []U8{8, 16, 32} {
		VPSLLQ(shift, starts, widths)
		VPADDB(widths, starts, starts)
	}

	Comment("Spread the high bytes over the new distances.")
	highs, taken := ZMM(), GP64()
	VMOVDQU64(Mem{Base: u.highs}, highs)
	VPEXPANDB(highs, isNew, highs)
	KMOVQ(isNew, taken)
	POPCNTQ(taken, taken)
	ADDQ(taken, u.highs)

	Comment("Find each token's latest new distance among its sixteen, or else the last of those before.")
	source := ZMM()
	VMOVDQU8_Z(u.own, isNew, source)
	for _, shift := range []U8{1, 2, 4, 8} {
		VPSLLDQ(shift, source, widths)
		VPMAXUB(widths, source, source)
	}
	VPSUBB(u.ones, source, source)

	var halves [2]reg.VecVirtual
	for half := range halves {
		halves[half] = u.sixteen(2*half, starts, lowBits, highs, source)
		VPERMT2B(u.sixteen(2*half+1, starts, lowBits, highs, source), u.narrow, halves[half])
	}
	counts := halves[0]
	VSHUFI64X2(U8(0x44), halves[1], counts, counts)

	Comment("Add the extra bits to the literal counts and the lengths.")
	batch := u.d.Field("batch")
	more, literals, lengths := u.lookUp("literalMask", high, isMatch), ZMM(), ZMM()
	VPSHUFB(high, u.tables["runLiterals"], literals)
	VPSHUFB(high, u.tables["literalBase"], isMatch, literals)
	VPANDD(counts, more, more)
	VPADDB(more, literals, literals)
	VMOVDQU64(literals, address(batch.Field("literals")).Idx(u.index, 1))

	VPSRLW(U8(literalBits), counts, more)
	VMOVDQU8(more, isWide, counts)
	VPANDD(u.lookUp("lengthMask", low, isMatch), counts, counts)
	VPSHUFB(high, u.tables["runLength"], lengths)
	VPSHUFB(low, u.tables["lengthBase"], isMatch, lengths)
	VPADDB(counts, lengths, lengths)
	KXORQ(isNew, isMatch, isMatch)
	VPSUBB(u.ones, lengths, isMatch, lengths)
	VMOVDQU64(lengths, address(batch.Field("length")).Idx(u.index, 1))
}

// sixteen stores the distances of the index-th sixteen tokens, and returns the
// extra bits that follow each one's distance. The other arguments have a byte for each token.
func (u *wideUnpacker) sixteen(index int, starts, lowBits, highs, sources reg.VecVirtual) reg.VecVirtual {
	widen := func(bytes reg.VecVirtual) reg.VecVirtual {
		words := ZMM()
		VPERMB_Z(bytes, u.widen[index], u.lowBytes, words)
		return words
	}
	Commentf("Tokens %d to %d: cut each one's extra bits out of two words.", 16*index, 16*index+15)
	at, skew, totals := GP64(), GP64(), u.totals.Offset(16*index)
	MOVQ(u.bit, at)
	SHRQ(U8(3), at)
	MOVQ(u.bit, skew)
	ANDL(U8(7), skew.As32())
	ADDQ(totals, u.bit)
	ADDQ(totals.Offset(8), u.bit)
	start, word, field, upper := widen(starts), ZMM(), ZMM(), ZMM()
	VPBROADCASTD(skew.As32(), word)
	VPADDD_BCST(totals, start, u.secondEight, start)
	VPADDD(word, start, start)
	VPSRLD(U8(5), start, word)
	window := Mem{Base: u.extra, Index: at, Scale: 1}
	VPERMD(window, word, field)
	VPERMD(window.Offset(4), word, upper)
	VPSHRDVD(start, upper, field)

	width, distance, counts := widen(lowBits), widen(highs), ZMM()
	VPSRLVD(width, field, counts)
	VPXORD(counts, distance, distance)
	VPSLLVD(width, distance, distance)
	VPXORD(field, distance, distance)
	source := widen(sources)
	VPERMI2D(u.previous, distance, source)
	VMOVDQA64(source, u.previous)
	VMOVDQU64(source, address(u.d.Field("batch").Field("distance")).Idx(u.index, 4).Offset(wideBytes*index))
	return counts
}
