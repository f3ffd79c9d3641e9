//go:build !purego

package huffman

import "slices"

//go:generate go run -C ../asmgen . -for huffman -out ../huffman/decode_amd64.s

// decodeRounds decodes symbolsPerLoad symbols of every lane, rounds times,
// with no checks of its own. It needs BMI2.
//
//go:noescape
func decodeRounds(d *Decoder, dst, src *byte, rounds int)

// decodeFast decodes for as long as no lane can pass the end of src, even a
// damaged one, and returns the number of symbols.
func (d *Decoder) decodeFast(dst, src []byte) int {
	const roundBytes = (symbolsPerLoad*MaxBits + 7) / 8
	done := 0
	for {
		// A round loads eight bytes from where the round before stopped.
		room := len(src) - slices.Max(d.position[:])/8 - (8 - roundBytes)
		rounds := min((len(dst)-done)/roundSymbols, room/roundBytes)
		if rounds <= 0 {
			return done
		}
		decodeRounds(d, &dst[done], &src[0], rounds)
		done += rounds * roundSymbols
	}
}
