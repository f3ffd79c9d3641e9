package huffman

func (d *Decoder) decodeFast(_, _ []byte) int { return 0 }
