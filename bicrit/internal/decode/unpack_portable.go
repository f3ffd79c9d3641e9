package decode

import (
	"encoding/binary"
	"unsafe"

	"bczfs/bicrit/internal/format"
)

// tokenForm says what to do with a token's extra bits, in a way that takes no branch.
type tokenForm struct {
	// taken is the extra bits that the token takes, and in the upper half the high bytes.
	taken uint64
	// The distance is the one before under keep, plus the extra bits under lowMask, plus the high byte times scale.
	keep, lowMask, scale uint32
	// The extra bits after lowBits, under countMask, are an index from first on into the counts.
	lowBits, countMask, first uint32
}

// tokenForms is indexed by the token.
type tokenForms struct {
	forms [256]tokenForm
	// counts holds a token's entry in batch.literals, and in the upper half that in batch.length.
	counts [1536]uint16
	layout format.Layout
}

// fixedForms is for a layout of zeros.
var fixedForms = func() (fixed tokenForms) {
	t, first := &fixedTables, uint32(0)
	for token := range fixed.forms {
		high, low := uint8(token>>4), uint8(token&15)
		f := tokenForm{keep: ^uint32(0), first: first}
		if low != format.RunCode {
			f.taken = uint64(t.literalBits[high] + t.lengthBits[low])
			if f.countMask = 1<<f.taken - 1; t.repeat[high] == 0 {
				f.keep, f.scale, f.taken = 0, 1, f.taken|1<<32
			}
		}
		for extra := range uint8(f.countMask + 1) {
			literals, length := t.counts(high, low, extra)
			fixed.counts[first] = uint16(literals) | uint16(length)<<8
			first++
		}
		fixed.forms[token] = f
	}
	return fixed
}()

func (t *tokenForms) setLayout(layout format.Layout) {
	const perClass = len(t.forms) / format.Classes
	for class, width := range layout {
		if width == t.layout[class] {
			continue
		}
		for i := class * perClass; i < (class+1)*perClass; i++ {
			if f := &t.forms[i]; f.scale > 0 {
				f.taken += uint64(width) - uint64(f.lowBits)
				f.lowBits, f.scale, f.lowMask = uint32(width), 1<<width, 1<<width-1
			}
		}
	}
	t.layout = layout
}

// unpackPortably is unpackGroups in Go.
func (d *decoder) unpackPortably() (done int) {
	const tokenBytes, loadSize = 3, 4
	for {
		count := min(d.batch.size-done, len(d.highs.data)-d.highs.next, (len(d.extra.data)-d.extra.next/8-loadSize)/tokenBytes)
		if count <= 0 {
			return done
		}
		d.unpackUnchecked(uint(done), uint(done+count))
		done += count
	}
}

// unpackUnchecked needs room in the streams for tokens that take the most from each.
func (d *decoder) unpackUnchecked(i, end uint) {
	tokens := unsafe.Pointer(&d.tokens.data[d.tokens.next])
	highs, extra := unsafe.Pointer(&d.highs.data[d.highs.next]), unsafe.Pointer(&d.extra.data[d.extra.next/8])
	taken, distance := uint64(d.extra.next%8), d.distance
	for ; i < end; i++ {
		f := &d.forms.forms[*(*uint8)(unsafe.Add(tokens, i))]
		field := binary.LittleEndian.Uint32((*[4]byte)(unsafe.Add(extra, uint32(taken)/8))[:]) >> (taken % 8)
		counts := *(*uint16)(unsafe.Add(unsafe.Pointer(&d.forms.counts), 2*uintptr(field>>(f.lowBits%32)&f.countMask+f.first)))
		*(*uint8)(unsafe.Add(unsafe.Pointer(&d.batch.literals), i)) = uint8(counts)
		*(*uint8)(unsafe.Add(unsafe.Pointer(&d.batch.length), i)) = uint8(counts >> 8)
		distance = distance&f.keep + (field&f.lowMask + uint32(*(*uint8)(unsafe.Add(highs, taken>>32)))*f.scale)
		*(*uint32)(unsafe.Add(unsafe.Pointer(&d.batch.distance), 4*i)) = distance
		taken += f.taken
	}
	d.highs.next += int(taken >> 32)
	d.extra.next, d.distance = d.extra.next&^7+int(uint32(taken)), distance
}
