//go:build !purego

package huffman

//go:generate go run -C ../asmgen . -for huffman -out ../huffman/decode_amd64.s

// decodeRounds decodes symbolsPerLoad symbols of every lane, rounds times,
// with no checks of its own. It needs BMI2.
//
//go:noescape
func decodeRounds(d *Decoder, dst, src *byte, rounds int)
