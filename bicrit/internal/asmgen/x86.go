package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// markWords finds the instructions that the x86 filter rewrites.
func markWords() {
	values := []byte{0xE8, 0x89, 0x8B, 0x8D, 0xC7, 0x05, 0, 0}
	table := constant("siteBytes", values)
	Implement("markWords")
	Attributes(NOSPLIT)
	masks, data, words := Load(Param("masks"), GP64()), Load(Param("data"), GP64()), Load(Param("words"), GP64())
	all := map[byte]reg.VecVirtual{}
	for i, value := range values[:6] {
		all[value] = YMM()
		VPBROADCASTB(table.Offset(i), all[value])
	}

	Label("word")
	for half := range 2 {
		opcodes, site, other, mask := YMM(), YMM(), YMM(), GP32()
		VMOVDQU(Mem{Base: data, Disp: 32 * half}, opcodes)
		VPCMPEQB(all[0x89], opcodes, site)
		for _, opcode := range []byte{0x8B, 0x8D} {
			VPCMPEQB(all[opcode], opcodes, other)
			VPOR(other, site, site)
		}
		VPAND(Mem{Base: data, Disp: 32*half + 1}, all[0xC7], other)
		VPCMPEQB(all[0x05], other, other)
		VPAND(other, site, site)
		VPCMPEQB(all[0xE8], opcodes, other)
		VPOR(other, site, site)
		VPMOVMSKB(site, mask)
		MOVL(mask, Mem{Base: masks, Disp: 4 * half})
	}
	ADDQ(U8(64), data)
	ADDQ(U8(8), masks)
	DECQ(words)
	JNZ(LabelRef("word"))
	VZEROUPPER()
	RET()
}

// listWide finds the same instructions with AVX-512, and lists their offsets at once.
func listWide() {
	const notEqual = 4
	Implement("listWide")
	Attributes(NOSPLIT)
	offsets, data, count, at := Load(Param("offsets"), GP64()), Load(Param("data"), GP64()), GP64(), GP64()
	callOpcode, movBits, movOpcodes, modeBits, relative := wideSplat(0xE8), wideSplat(0x06), wideSplat(0x8F), wideSplat(0xC7), wideSplat(0x05)
	indexes, base, step := wideConstant("indexes", func(i int) int { return i }), ZMM(), wideSplat(wideBytes)
	VPSRLW(U8(8), step, step)
	VPXORD(base, base, base)
	XORQ(count, count)
	XORQ(at, at)

	Label("word")
	isSite, isMov, opcodes, v, found := K(), K(), ZMM(), ZMM(), GP64()
	VMOVDQU64(Mem{Base: data, Index: at, Scale: 1}, opcodes)
	PREFETCHT0(Mem{Base: data, Index: at, Scale: 1, Disp: outAhead})
	VPCMPEQB(callOpcode, opcodes, isSite)
	VPANDD(Mem{Base: data, Index: at, Scale: 1, Disp: 1}, modeBits, v)
	VPCMPEQB(relative, v, isMov)
	VPORD(movBits, opcodes, v)
	VPCMPEQB(movOpcodes, v, isMov, isMov)
	VPCMPB(U8(notEqual), movOpcodes, opcodes, isMov, isMov)
	KORQ(isMov, isSite, isSite)
	VPCOMPRESSB(indexes, isSite, opcodes)
	KMOVQ(isSite, found)
	POPCNTQ(found, found)
	for half := range 2 {
		VPMOVZXBW(opcodes.AsY(), v)
		VPADDW(base, v, v)
		VMOVDQU64(v, Mem{Base: offsets, Index: count, Scale: 2, Disp: half * wideBytes})
		if half == 0 {
			CMPQ(found, U8(wideBytes/2))
			JBE(LabelRef("listed"))
			VALIGNQ(U8(4), opcodes, opcodes, opcodes)
		}
	}
	Label("listed")
	ADDQ(found, count)
	VPADDW(step, base, base)
	ADDQ(U8(wideBytes), at)
	CMPQ(at, address(Param("size")))
	JB(LabelRef("word"))
	Store(count, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// rewriteListed is the package's rewriteSites.
func rewriteListed() {
	Implement("rewriteListed")
	Attributes(NOSPLIT)
	data, start, next := Load(Param("data"), GP64()), Load(Param("start"), GP64()), GP64()
	Load(Param("next"), next)
	offsets, sites := Load(Param("offsets"), GP64()), Load(Param("count"), GP64())
	direction, last, rewritten := Load(Param("direction"), GP32()), GP64(), GP64()
	LEAQ(Mem{Base: offsets, Index: sites, Scale: 2}, last)
	XORQ(rewritten, rewritten)

	Label("site")
	at, value, moved := GP64(), GP64(), GP64()
	MOVWLZX(Mem{Base: offsets}, at.As32())
	ADDQ(start, at)
	CMPQ(at, next)
	JL(LabelRef("within"))
	MOVBLZX(Mem{Base: data, Index: at, Scale: 1}, next.As32())
	ANDL(U8(1), next.As32())
	LEAQ(Mem{Base: at, Index: next, Scale: 1, Disp: 5}, next)
	operand := Mem{Base: data, Index: next, Scale: 1, Disp: -4}
	MOVL(operand, value.As32())
	MOVL(next.As32(), moved.As32())
	IMULL(direction, moved.As32())
	ADDL(value.As32(), moved.As32())
	SHLL(U8(7), moved.As32())
	SARL(U8(7), moved.As32())
	LEAL(Mem{Base: value, Disp: 1 << 24}, at.As32())
	CMPL(at.As32(), U32(1<<25))
	CMOVLCS(moved.As32(), value.As32())
	ADCQ(U8(0), rewritten)
	MOVL(value.As32(), operand)
	Label("onward")
	ADDQ(U8(2), offsets)
	CMPQ(offsets, last)
	JB(LabelRef("site"))
	Store(next, Return("end"))
	Store(sites, Return("sites"))
	Store(rewritten, Return("rewritten"))
	RET()

	Label("within")
	DECQ(sites)
	JMP(LabelRef("onward"))
}
