//go:build !amd64 || purego

package huffman

func (d *Decoder) decodeFast(_, _ []byte) int { return 0 }
