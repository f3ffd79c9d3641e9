package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// These repeat the constants of package quick.
const (
	reach       = 32
	repeatRows  = 32
	weightShift = 44
	lag         = 3
	lengthShift = 26
	origin      = 8 + 2<<10
	rowShift    = 6
)

// findFast hashes a batch with vectors, swaps its entries with the table's one by
// one, and compares the two with vectors again.
func findFast() {
	starts := constant("starts", []byte{0, 1, 2, 3, 1, 2, 3, 4, 2, 3, 4, 5, 3, 4, 5, 6, 4, 5, 6, 7, 5, 6, 7, 8, 6, 7, 8, 9, 7, 8, 9, 10})
	Implement("findFast")
	Attributes(NOSPLIT)
	f, t := Dereference(Param("f")), Dereference(Param("t"))
	i, count := GP64(), Load(Param("distances").Len(), GP64())
	array := func(name string) Mem { return address(f.Field(name)).Idx(i, 4) }
	spread := func(from Op) reg.VecVirtual {
		scalar, vector := GP32(), YMM()
		MOVL(from, scalar)
		VMOVD(scalar, vector.AsX())
		VPBROADCASTD(vector.AsX(), vector)
		return vector
	}
	eachGroup := func(name string, body func()) {
		XORL(i.As32(), i.As32())
		Label(name)
		body()
		ADDQ(U8(8), i)
		CMPQ(i, count)
		JB(LabelRef(name))
	}

	keys := Load(f.Field("padded").Base(), GP64())
	ADDQ(address(Param("first")), keys)
	SUBQ(address(t.Field("keySize")), keys)
	multiplier, width, positions := spread(address(t.Field("multiplier"))), spread(address(t.Field("width"))), spread(address(f.Field("positions")))
	shift, eight, one, position := spread(U32(32)), spread(U32(8)), spread(U32(1)), spread(Load(Param("first"), GP64()).(reg.GPVirtual).As32())
	VPSUBD(width, shift, shift)
	lanes := spread(U32(0xFF))
	VPAND(starts, lanes, lanes)
	VPADDD(lanes, position, position)
	eachGroup("hash", func() {
		hash, slot := YMM(), YMM()
		VBROADCASTI128(Mem{Base: keys, Index: i, Scale: 1, Disp: reach + 1}, hash)
		VPSHUFB(starts, hash, hash)
		VPMULLD(multiplier, hash, hash)
		VPADDD(array("hashes"), hash, hash)
		VMOVDQU(hash, array("hashes"))
		VPSRLVD(shift, hash, slot)
		VMOVDQU(slot, array("slots"))
		VPSLLVD(width, hash, hash)
		VPANDN(hash, positions, hash)
		VPOR(position, hash, hash)
		VMOVDQU(hash, array("entered"))
		VPADDD(eight, position, position)
	})

	entries := Load(t.Field("entries").Base(), GP64())
	eachGroup("swap", func() {
		for k := range 8 {
			slot, entered, evicted := GP64(), GP32(), GP32()
			MOVL(array("slots").Offset(4*k), slot.As32())
			MOVL(array("entered").Offset(4*k), entered)
			MOVL(Mem{Base: entries, Index: slot, Scale: 4}, evicted)
			MOVL(entered, Mem{Base: entries, Index: slot, Scale: 4})
			MOVL(evicted, array("evicted").Offset(4*k))
		}
	})

	distances := Mem{Base: Load(Param("distances").Base(), GP64()), Index: i, Scale: 4}
	eachGroup("choose", func() {
		distance, other := YMM(), YMM()
		VMOVDQU(array("entered"), distance)
		VPSUBD(array("evicted"), distance, distance)
		VPSUBD(one, distance, other)
		bounded := YMM()
		VPMAXUD(positions, other, bounded)
		VPCMPEQD(bounded, other, other)
		VPBLENDVB(other, distances, distance, distance)
		VMOVDQU(distance, distances)
	})
	VZEROUPPER()
	RET()
}

// relaxFast takes the repeat last, since that waits on the nodes just before.
func relaxFast() {
	const unrolled, ahead = 4, 24
	Implement("relaxFast")
	Attributes(NOSPLIT)
	s := Dereference(Param("s"))
	literal, match := address(s.Field("weights").Field("literal")), address(s.Field("weights").Field("match").Index(0))
	// The byte of the next node is reach after here.
	here, node, best := Load(Param("padded").Base(), GP64()), GP64(), GP64()
	ADDQ(address(s.Field("start")), here)
	LEAQ(address(s.Field("labels")).Offset(8*origin), node)
	MOVQ(Mem{Base: node}, best)
	next, stop := Load(s.Field("distances").Base(), GP64()), Load(s.Field("distances").Len(), GP64())
	LEAQ(Mem{Base: next, Index: stop, Scale: 4}, stop)
	pathMask, notDistance := GP64(), GP32()
	MOVQ(U64(1<<weightShift-1), pathMask)
	MOVL(I32(-1<<lengthShift), notDistance)
	take := func(arrival reg.GPVirtual) {
		CMPQ(arrival, best)
		CMOVQCS(arrival, best)
	}

	Label("nodes")
	for k := range unrolled {
		back, ours, symbol := Mem{Base: node, Disp: -8 * (k + 1)}, YMM(), GP64()
		// measure returns a match's length, and where its weight is.
		measure := func(distance reg.GPVirtual) (reg.GPVirtual, Mem) {
			length, row, equal := GP64(), GP64(), YMM()
			MOVQ(here, row)
			SUBQ(distance, row)
			VPCMPEQB(Mem{Base: row, Disp: k + 1}, ours, equal)
			VPMOVMSKB(equal, length.As32())
			NOTL(length.As32())
			LZCNTL(length.As32(), length.As32())
			LZCNTL(distance.As32(), row.As32())
			SHLL(U8(rowShift+3), row.As32())
			ADDQ(match.Base, row)
			return length, Mem{Base: row, Index: length, Scale: 8, Disp: match.Disp}
		}
		if k%2 == 0 { // neighbours mostly share a distance
			later := GP64()
			MOVL(Mem{Base: next, Disp: 4 * (k + ahead)}, later.As32())
			NEGQ(later)
			PREFETCHT0(Mem{Base: here, Index: later, Scale: 1, Disp: k + ahead + reach/2})
		}
		MOVBLZX(Mem{Base: here, Disp: reach + k}, symbol.As32())
		VMOVDQU(Mem{Base: here, Disp: k + 1}, ours)
		ADDQ(literal.Idx(symbol, 8), best)

		arrival := GP64()
		MOVL(Mem{Base: next, Disp: 4 * k}, arrival.As32())
		length, weight := measure(arrival)
		ADDQ(weight, arrival)
		ANDNQ(back.Idx(length, 8), pathMask, length)
		ADDQ(length, arrival)
		take(arrival)

		repeat, from, before, price := GP64(), GP64(), GP64(), GP64()
		ANDNL(back.Offset(8*lag), notDistance, repeat.As32())
		length, weight = measure(repeat)
		MOVQ(back.Idx(length, 8), from)
		CMPL(length.As32(), U8(reach))
		CMOVQEQ(back.Offset(8*lag), from)
		ANDNL(from.As32(), notDistance, before.As32())
		CMPL(before.As32(), repeat.As32())
		MOVQ(weight, price)
		CMOVQEQ(weight.Offset(8*repeatRows<<rowShift), price)
		ANDNQ(from, pathMask, from)
		ADDQ(from, repeat)
		ADDQ(price, repeat)
		take(repeat)
		MOVQ(best, back)
	}
	ADDQ(U8(unrolled), here)
	SUBQ(U8(8*unrolled), node)
	ADDQ(U8(4*unrolled), next)
	CMPQ(next, stop)
	JB(LabelRef("nodes"))
	VZEROUPPER()
	RET()
}
