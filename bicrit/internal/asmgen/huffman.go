package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	lanes          = 8
	symbolsPerLoad = 5
	tableMask      = 1<<11 - 1
)

// decodeRounds keeps a window of each lane in a register. A marker bit above
// the window moves down as codewords are shifted out, so the count of leading
// zeros says how far the lane has got, and no symbol has to.
func decodeRounds() {
	Implement("decodeRounds")
	Attributes(NOSPLIT)
	d := Dereference(Param("d"))
	table, position := address(d.Field("table")), address(d.Field("position"))
	pointers := AllocLocal(8 * (lanes + 1))
	end := pointers.Offset(8 * lanes)

	out, notMask, marker := Load(Param("dst"), GP64()), GP64(), GP64()
	last := Load(Param("rounds"), GP64())
	IMUL3Q(U32(lanes*symbolsPerLoad), last, last)
	ADDQ(out, last)
	MOVQ(last, end)
	MOVQ(I32(^tableMask), notMask)
	MOVQ(U64(1<<63), marker)

	var windows [lanes]reg.GPVirtual
	for lane := range windows {
		windows[lane] = GP64()
		bit, pointer := GP64(), Load(Param("src"), GP64())
		MOVQ(position.Offset(8*lane), bit)
		MOVQ(pointer, pointers.Offset(8*lane))
		refill(windows[lane], bit, marker, pointers.Offset(8*lane))
	}

	Label("round")
	for row := range symbolsPerLoad {
		Comment("Storing a whole entry puts its length on the lane before, which is written next.")
		for lane := lanes - 1; lane >= 0; lane-- {
			entry := GP64()
			ANDNQ(windows[lane], notMask, entry)
			MOVWLZX(table.Idx(entry, 2), entry.As32())
			SHRXQ(entry, windows[lane], windows[lane])
			if lane > 0 {
				MOVW(entry.As16(), Mem{Base: out, Disp: row*lanes + lane - 1})
			} else {
				SHRL(U8(8), entry.As32())
				MOVB(entry.As8(), Mem{Base: out, Disp: row * lanes})
			}
		}
	}
	ADDQ(U8(lanes*symbolsPerLoad), out)
	CMPQ(out, end)
	JAE(LabelRef("done"))
	for lane := lanes - 1; lane >= 0; lane-- {
		used := GP64()
		LZCNTQ(windows[lane], used)
		refill(windows[lane], used, marker, pointers.Offset(8*lane))
	}
	JMP(LabelRef("round"))

	Label("done")
	src := Load(Param("src"), GP64())
	for lane, window := range windows {
		bytes := GP64()
		MOVQ(pointers.Offset(8*lane), bytes)
		SUBQ(src, bytes)
		LZCNTQ(window, window)
		LEAQ(Mem{Base: window, Index: bytes, Scale: 8}, window)
		MOVQ(window, position.Offset(8*lane))
	}
	RET()
}

// refill moves a lane on by the bits it has used and loads its window.
func refill(window, used, marker reg.GPVirtual, pointer Mem) {
	MOVQ(used, window)
	SHRQ(U8(3), window)
	ADDQ(pointer, window)
	MOVQ(window, pointer)
	ANDL(U8(7), used.As32())
	PREFETCHT0(Mem{Base: window, Disp: 128})
	MOVQ(Mem{Base: window}, window)
	ORQ(marker, window)
	SHRXQ(used, window, window)
}
