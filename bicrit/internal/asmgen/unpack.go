package main

import (
	"bytes"

	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/gotypes"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	groupTokens = 32
	literalBits = 3
	// A group may read this far: its own highs, and its own 24 bits a token
	// plus the rest of the last window.
	highsReach = groupTokens
	extraReach = 3*groupTokens + 16
)

// unpacker emits the unpacking of one group of tokens: first what fits in
// bytes, for all 32 at once, then the distances, eight at a time.
type unpacker struct {
	d, tables gotypes.Component

	index        reg.GPVirtual // of the group in the batch
	highs, extra reg.Register  // the next high byte; the start of the extra bits
	bit          reg.Register  // the next extra bit
	isNew        reg.GPVirtual // a bit for each token with a new distance
	shuffles     reg.GPVirtual
	previous     reg.VecVirtual // the last distance, in every lane

	// Bytes for each token: where its extra bits start and end among those of
	// its eight, and how many of them belong to the distance.
	starts, ends, lowBits Mem

	nibble, highBit, lowByte, lastLane, thirtyOne, thirtyTwo, order Mem
}

func splat(name string, pattern ...byte) Mem {
	return constant(name, bytes.Repeat(pattern, 32/len(pattern)))
}

func unpackGroups() {
	u := unpacker{
		nibble: splat("nibble", 15), highBit: splat("highBit", 0x80),
		lowByte: splat("lowByte", 255, 0, 0, 0), lastLane: splat("lastLane", 7, 0, 0, 0),
		thirtyOne: splat("thirtyOne", 31, 0, 0, 0), thirtyTwo: splat("thirtyTwo", 32, 0, 0, 0),
		order: constant("order", []byte{0, 0, 0, 0, 4, 0, 0, 0, 1, 0, 0, 0, 5, 0, 0, 0, 2, 0, 0, 0, 6, 0, 0, 0, 3, 0, 0, 0, 7, 0, 0, 0}),
	}
	Implement("unpackGroups")
	Attributes(NOSPLIT)
	u.d = Dereference(Param("d"))
	u.tables = u.d.Field("tables")
	scratch := AllocLocal(3 * groupTokens)
	u.starts, u.ends, u.lowBits = scratch, scratch.Offset(groupTokens), scratch.Offset(2*groupTokens)
	u.index, u.isNew, u.shuffles, u.previous = GP64(), GP64(), GP64(), YMM()

	tokens := cursor(u.d.Field("tokens"))
	u.highs = cursor(u.d.Field("highs"))
	highsLimit := limit(u.d.Field("highs").Field("data"), highsReach)
	u.extra = Load(u.d.Field("extra").Field("data").Base(), GP64())
	u.bit = Load(u.d.Field("extra").Field("next"), GP64())
	bitLimit := Load(u.d.Field("extra").Field("data").Len(), GP64())
	SUBQ(U8(extraReach), bitLimit)
	SHLQ(U8(3), bitLimit)
	count := Load(u.d.Field("batch").Field("size"), GP64())
	ANDQ(I8(-groupTokens), count)
	LEAQ(NewDataAddr(Symbol{Name: "·spreadShuffles"}, 0), u.shuffles)
	VPBROADCASTD(address(u.d.Field("distance")), u.previous)
	XORQ(u.index, u.index)

	Label("group")
	CMPQ(u.index, count)
	JGE(LabelRef("done"))
	CMPQ(u.highs, highsLimit)
	JG(LabelRef("done"))
	CMPQ(u.bit, bitLimit)
	JG(LabelRef("done"))
	extraByte := GP64()
	MOVQ(u.bit, extraByte)
	SHRQ(U8(3), extraByte)
	PREFETCHT0(Mem{Base: u.extra, Index: extraByte, Scale: 1, Disp: streamAhead})
	PREFETCHT0(Mem{Base: u.highs, Disp: streamAhead})
	PREFETCHT0(Mem{Base: tokens, Index: u.index, Scale: 1, Disp: streamAhead})
	u.group(Mem{Base: tokens, Index: u.index, Scale: 1})
	ADDQ(U8(groupTokens), u.index)
	JMP(LabelRef("group"))

	Label("done")
	saveCursor(u.highs, u.d.Field("highs"))
	Store(u.bit, u.d.Field("extra").Field("next"))
	VMOVD(u.previous.AsX(), address(u.d.Field("distance")))
	Store(u.index, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// cursor returns the address of a stream's next byte.
func cursor(stream gotypes.Component) reg.Register {
	pointer := Load(stream.Field("data").Base(), GP64())
	ADDQ(address(stream.Field("next")), pointer)
	return pointer
}

func saveCursor(pointer reg.Register, stream gotypes.Component) {
	SUBQ(address(stream.Field("data").Base()), pointer)
	Store(pointer, stream.Field("next"))
}

// limit returns the last address from which reach bytes lie within a slice.
// Compare with it as signed: it may be below zero.
func limit(slice gotypes.Component, reach uint32) reg.Register {
	end := Load(slice.Base(), GP64())
	ADDQ(address(slice.Len()), end)
	SUBQ(U32(reach), end)
	return end
}

// lookUp maps nibbles through a table. A nibble with its top bit set gives 0.
func (u *unpacker) lookUp(table string, nibbles reg.VecVirtual) reg.VecVirtual {
	v := YMM()
	VBROADCASTI128(address(u.tables.Field(table)), v)
	VPSHUFB(nibbles, v, v)
	return v
}

func (u *unpacker) group(tokens Mem) {
	Comment("Split the tokens into nibbles, the high one for matches and for runs apart.")
	low, high, isRun, matchHigh := YMM(), YMM(), YMM(), YMM()
	VMOVDQU(tokens, low)
	VPSRLW(U8(4), low, high)
	VPAND(u.nibble, low, low)
	VPAND(u.nibble, high, high)
	VPXOR(isRun, isRun, isRun)
	VPCMPEQB(low, isRun, isRun)
	VPOR(isRun, high, matchHigh)
	runHigh := YMM()
	VPANDN(u.highBit, isRun, runHigh)
	VPOR(high, runHigh, runHigh)

	repeat := u.lookUp("repeat", matchHigh)
	VPOR(repeat, isRun, isRun)
	VPMOVMSKB(isRun, u.isNew.As32())
	NOTL(u.isNew.As32())

	Comment("Sum the widths of the extra bits within each eight tokens.")
	lowBits, widths, ends := u.lookUp("lowBits", matchHigh), u.lookUp("literalBits", matchHigh), YMM()
	VMOVDQU(lowBits, u.lowBits)
	VPADDB(lowBits, widths, widths)
	VPADDB(u.lookUp("lengthBits", low), widths, widths)
	VMOVDQA(widths, ends)
	for _, shift := range []U8{8, 16, 32} {
		shifted := YMM()
		VPSLLQ(shift, ends, shifted)
		VPADDB(shifted, ends, ends)
	}
	VMOVDQU(ends, u.ends)
	VPSUBB(widths, ends, ends)
	VMOVDQU(ends, u.starts)

	counts, second := u.sixteen(0), u.sixteen(16)
	VPACKUSWB(second, counts, counts)
	VMOVDQU(u.order, second)
	VPERMD(counts, second, counts)

	Comment("Add the extra bits to the literal counts and the lengths.")
	literalMask, literals := u.lookUp("literalMask", matchHigh), u.lookUp("literalBase", matchHigh)
	more, shifted := YMM(), YMM()
	VPOR(u.lookUp("runLiterals", runHigh), literals, literals)
	VPAND(counts, literalMask, more)
	VPADDB(more, literals, literals)
	VMOVDQU(literals, address(u.d.Field("batch").Field("literals")).Idx(u.index, 1))

	VPSRLW(U8(literalBits), counts, shifted)
	VPXOR(more, more, more)
	VPCMPEQB(more, literalMask, literalMask)
	VPBLENDVB(literalMask, counts, shifted, counts)
	VPAND(u.lookUp("lengthMask", low), counts, counts)
	VPADDB(u.lookUp("lengthBase", low), counts, counts)
	VPADDB(u.lookUp("runLength", runHigh), repeat, repeat)
	VPADDB(repeat, counts, counts)
	VMOVDQU(counts, address(u.d.Field("batch").Field("length")).Idx(u.index, 1))
}

func (u *unpacker) sixteen(first int) reg.VecVirtual {
	counts := u.eight(first)
	VPACKUSDW(u.eight(first+8), counts, counts)
	return counts
}

// eight stores the distances of eight tokens, and returns the extra bits that
// follow each one's distance.
func (u *unpacker) eight(first int) reg.VecVirtual {
	Commentf("Tokens %d to %d: cut each one's extra bits out of two words.", first, first+7)
	at, skew, used := GP64(), GP64(), GP64()
	MOVQ(u.bit, at)
	SHRQ(U8(3), at)
	MOVQ(u.bit, skew)
	ANDL(U8(7), skew.As32())
	MOVBLZX(u.ends.Offset(first+7), used.As32())
	ADDQ(used, u.bit)
	starts, word, field, upper := YMM(), YMM(), YMM(), YMM()
	VMOVD(skew.As32(), word.AsX())
	VPBROADCASTD(word.AsX(), word)
	VPMOVZXBD(u.starts.Offset(first), starts)
	VPADDD(word, starts, starts)
	VPSRLD(U8(5), starts, word)
	window := Mem{Base: u.extra, Index: at, Scale: 1}
	VPERMD(window, word, field)
	VPERMD(window.Offset(4), word, upper)
	VPAND(u.thirtyOne, starts, starts)
	VPSRLVD(starts, field, field)
	VMOVDQU(u.thirtyTwo, word)
	VPSUBD(starts, word, starts)
	VPSLLVD(starts, upper, upper)
	VPOR(upper, field, field)

	Comment("Spread the high bytes over the new distances, and replace the bits above the low ones with them.")
	mask, lowBits, distance, counts := GP64(), YMM(), YMM(), YMM()
	MOVBLZX(u.isNew.As8(), mask.As32())
	SHRL(U8(8), u.isNew.As32())
	ADDL(mask.As32(), mask.As32())
	shuffle := Mem{Base: u.shuffles, Index: mask, Scale: 8}
	VMOVQ(Mem{Base: u.highs}, distance.AsX())
	VPSHUFB(shuffle, distance.AsX(), distance.AsX())
	VPMOVZXBD(distance.AsX(), distance)
	POPCNTL(mask.As32(), used.As32())
	ADDQ(used, u.highs)
	VPMOVZXBD(u.lowBits.Offset(first), lowBits)
	VPSRLVD(lowBits, field, counts)
	VPXOR(counts, distance, distance)
	VPSLLVD(lowBits, distance, distance)
	VPXOR(field, distance, distance)

	Comment("Give the other tokens the distance before them.")
	source := YMM()
	VPMOVSXBD(shuffle.Offset(8), source)
	VPERMD(distance, source, distance)
	VBLENDVPS(source, u.previous, distance, distance)
	VMOVDQU(distance, address(u.d.Field("batch").Field("distance")).Idx(u.index, 4).Offset(4*first))
	VMOVDQU(u.lastLane, source)
	VPERMD(distance, source, u.previous)
	VPAND(u.lowByte, counts, counts)
	return counts
}
