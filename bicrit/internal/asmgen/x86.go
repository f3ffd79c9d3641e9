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
