//go:build !amd64 || purego

package ans

func decodeRounds(*cursor, *uint32, *[lanes][bandSize]byte, *byte, int) { panic("no assembly") }
