//go:build !purego

package ans

//go:generate go run -C ../asmgen . -for ans -out ../ans/decode_amd64.s

// decodeRounds decodes from 1 to bandSize symbols of every lane, with no checks
// of its own. It needs BMI2.
//
//go:noescape
func decodeRounds(c *cursor, entries *uint32, band *[lanes][bandSize]byte, src *byte, rounds int)
