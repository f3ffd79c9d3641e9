package bicrit_test

import (
	"bytes"
	"io"
	"testing"

	"bczfs/bicrit"
	"bczfs/bicrit/internal/sample"
)

// openPipe fails a test where a pipe would keep it waiting.
type openPipe struct {
	bytes.Buffer
	t *testing.T
}

func (p *openPipe) Read(buf []byte) (int, error) {
	if p.Len() == 0 {
		p.t.Fatal("the Reader waits for input that it does not need")
	}
	return p.Buffer.Read(buf)
}

func TestEachFrameIsReturnedWithoutMoreInput(t *testing.T) {
	pipe := &openPipe{t: t}
	reader := bicrit.NewReader(pipe)
	for blocks := range 12 {
		want := sample.Text(sample.Source(1), 1000*blocks)
		pipe.Write(compress(t, want, bicrit.WriterOptions{BlockSize: 1000}, 1000))
		got := make([]byte, len(want))
		if _, err := io.ReadFull(reader, got); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("a frame of %d blocks: other bytes, or %v", blocks, err)
		}
	}
}
