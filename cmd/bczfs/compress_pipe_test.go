package main

import (
	"bytes"
	"io"
	"testing"
	"time"
)

func TestDecompressAnswersEachFrameOfAnOpenPipe(t *testing.T) {
	want := codecDir(t)
	frame, _, err := runCodec(t, nil, "compress", "in", "-")
	if err != nil {
		t.Fatal(err)
	}
	stdin, sender := io.Pipe()
	receiver, stdout := io.Pipe()
	defer time.AfterFunc(time.Minute, func() { receiver.Close() }).Stop()
	root := newRootCommand()
	root.SetArgs([]string{"decompress", "-", "-"})
	root.SetIn(stdin)
	root.SetOut(stdout)
	go func() {
		err := root.ExecuteContext(t.Context())
		stdin.Close()
		stdout.CloseWithError(err)
	}()
	for range 2 {
		go io.WriteString(sender, frame) //nolint:errcheck // The frame comes out, or the test fails.
		got := make([]byte, len(want))
		if _, err := io.ReadFull(receiver, got); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("other bytes, or %v", err)
		}
	}
	sender.Close()
	if rest, err := io.ReadAll(receiver); len(rest) > 0 || err != nil {
		t.Errorf("%d more bytes, and %v", len(rest), err)
	}
}
