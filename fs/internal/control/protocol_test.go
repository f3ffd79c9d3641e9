package control

import (
	"bytes"
	"testing"
)

func FuzzFeed(f *testing.F) {
	f.Add([]byte("\x01\x00\x00\x00\x00\x00\x00\x00\xff\xff"))
	f.Fuzz(func(t *testing.T, start []byte) {
		input := make([]byte, feedBytes)
		copy(input, start)
		if _, data, ok := decodeFeed(input); ok && len(data) != int(input[8])|int(input[9])<<8 {
			t.Errorf("it took %d bytes", len(data))
		}
	})
}

func FuzzControlPacket(f *testing.F) {
	seed := make([]byte, packetBytes)
	packet{payload: []byte(`{"Operation":"stats","Top":3}`)}.encode(seed)
	f.Add(seed[:64])
	f.Fuzz(func(t *testing.T, start []byte) {
		buffer := make([]byte, packetBytes)
		copy(buffer, start)
		first, err := decodePacket(buffer)
		if err != nil || len(first.payload) > payloadBytes {
			return
		}
		again := make([]byte, packetBytes)
		first.encode(again)
		if second, err := decodePacket(again); err != nil || second.job != first.job || second.proof != first.proof || second.last != first.last || !bytes.Equal(second.payload, first.payload) {
			t.Fatalf("%+v is read back as %+v, %v", first, second, err)
		}
		if r, err := decodeRequest(first.payload); err == nil && (r.Top > MaxTop || r.Top < 0 || r.Depth < 0) {
			t.Fatalf("accepted %+v", r)
		}
	})
}
