package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	maxLiterals = 10
	tokenBytes  = 12
)

// lookUpFast gathers a byte of hits in the carries of eight comparisons.
func lookUpFast() {
	Implement("lookUpFast")
	Attributes(NOSPLIT)
	p := Dereference(Param("p"))
	src, table := Load(Param("src").Base(), GP64()), Load(p.Field("table").Base(), GP64())
	multiplier, shift := Load(p.Field("multiplier"), GP64()), Load(p.Field("shift"), GP64())
	at, end := GP64(), Load(p.Field("count"), GP64())
	Load(p.Field("base"), at)
	ADDQ(at, end)
	earlier, hits, mask := GP64(), GP64(), GP32()
	LEAQ(address(p.Field("earlier")), earlier)
	LEAQ(address(p.Field("hits")), hits)

	Label("group")
	XORL(mask, mask)
	for k := range 8 {
		word, slot, from := GP64(), GP64(), GP64()
		MOVQ(Mem{Base: src, Index: at, Scale: 1}, word)
		MOVQ(word, slot)
		IMULQ(multiplier, slot)
		SHRXQ(shift, slot, slot)
		MOVL(Mem{Base: table, Index: slot, Scale: 4}, from.As32())
		MOVL(at.As32(), Mem{Base: table, Index: slot, Scale: 4})
		MOVL(from.As32(), Mem{Base: earlier, Disp: 4 * k})
		INCQ(at)
		XORL(Mem{Base: src, Index: from, Scale: 1}, word.As32())
		CMPL(word.As32(), U8(1))
		ADCL(mask, mask)
	}
	MOVB(mask.As8(), Mem{Base: hits})
	INCQ(hits)
	ADDQ(U8(32), earlier)
	CMPQ(at, end)
	JB(LabelRef("group"))
	RET()
}

// hopFast measures the first 32 bytes of a match without a branch.
func hopFast() {
	Implement("hopFast")
	Attributes(NOSPLIT)
	p := Dereference(Param("p"))
	src, window := Load(Param("src").Base(), GP64()), Load(p.Field("base"), GP64())
	// covered counts from the window's start, as i does.
	i, covered, out := GP64(), Load(p.Field("covered"), GP64()), Load(p.Field("tokens").Len(), GP64())
	SUBQ(window, covered)
	ADDQ(src, window)
	IMUL3Q(U32(tokenBytes), out, out)
	ADDQ(address(p.Field("tokens").Base()), out)
	tokens := Load(p.Field("tokens").Len(), GP64())
	at, from, length, literals, scratch := GP64(), GP64(), GP64(), GP64(), GP64()
	XORL(i.As32(), i.As32())

	Label("search")
	CMPQ(i, address(p.Field("count")))
	JGE(LabelRef("done"))
	MOVQ(i, scratch)
	SHRQ(U8(3), scratch)
	MOVQ(address(p.Field("hits")).Idx(scratch, 1), scratch)
	BSWAPQ(scratch)
	MOVL(i.As32(), length.As32())
	ANDL(U8(7), length.As32())
	SHLXQ(length, scratch, scratch)
	LZCNTQ(scratch, scratch)
	JC(LabelRef("none"))
	ADDQ(scratch, i)
	MOVL(address(p.Field("earlier")).Idx(i, 4), from.As32())
	LEAQ(Mem{Base: window, Index: i, Scale: 1}, at)
	ADDQ(src, from)
	firstDifference(Mem{Base: at}, Mem{Base: from}, length)
	JC(LabelRef("long"))

	Label("measured")
	MOVQ(i, literals)
	SUBQ(covered, literals)
	CMPQ(literals, U8(maxLiterals))
	JA(LabelRef("run"))
	Label("token")
	SUBQ(from, at)
	MOVL(literals.As32(), Mem{Base: out})
	MOVL(length.As32(), Mem{Base: out, Disp: 4})
	MOVL(at.As32(), Mem{Base: out, Disp: 8})
	ADDQ(U8(tokenBytes), out)
	INCQ(tokens)
	ADDQ(length, i)
	MOVQ(i, covered)
	JMP(LabelRef("search"))

	Label("none")
	ADDQ(U8(56), i)
	JMP(LabelRef("search"))

	Label("run")
	MOVL(U32(shortRun), scratch.As32())
	CMPQ(literals, scratch)
	CMOVQLT(literals, scratch)
	CMPQ(literals, U8(shortRun+maxLiterals))
	CMOVQGT(literals, scratch)
	MOVQ(scratch, Mem{Base: out})
	MOVL(U32(0), Mem{Base: out, Disp: 8})
	ADDQ(U8(tokenBytes), out)
	INCQ(tokens)
	SUBQ(scratch, literals)
	JMP(LabelRef("token"))

	Label("long")
	left := literals // the most that the match can be
	Load(Param("src").Len(), left)
	ADDQ(src, left)
	SUBQ(at, left)
	Label("vectors")
	LEAQ(Mem{Base: length, Disp: 32}, scratch)
	CMPQ(scratch, left)
	JG(LabelRef("bytes"))
	firstDifference(Mem{Base: at, Index: length, Scale: 1}, Mem{Base: from, Index: length, Scale: 1}, scratch)
	LEAQ(Mem{Base: length, Index: scratch, Scale: 1}, length)
	JC(LabelRef("vectors"))
	JMP(LabelRef("measured"))
	Label("bytes")
	CMPQ(length, left)
	JGE(LabelRef("measured"))
	MOVBLZX(Mem{Base: at, Index: length, Scale: 1}, scratch.As32())
	CMPB(scratch.As8(), Mem{Base: from, Index: length, Scale: 1})
	JNE(LabelRef("measured"))
	INCQ(length)
	JMP(LabelRef("bytes"))

	Label("done")
	ADDQ(address(p.Field("base")), covered)
	Store(covered, p.Field("covered"))
	Store(tokens, p.Field("tokens").Len())
	VZEROUPPER()
	RET()
}

// firstDifference counts the equal bytes among 32, and sets the carry if all are.
func firstDifference(a, b Mem, count reg.GPVirtual) {
	equal := YMM()
	VMOVDQU(a, equal)
	VPCMPEQB(b, equal, equal)
	VPMOVMSKB(equal, count.As32())
	NOTL(count.As32())
	TZCNTL(count.As32(), count.As32())
}
