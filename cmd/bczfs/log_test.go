package main

import (
	"os"
	"strings"
	"testing"

	"bczfs/cmd/bczfs/internal/hostmodel"
)

func TestACommandLogsInPlainLines(t *testing.T) {
	codecDir(t)
	path, err := hostmodel.Path()
	if err == nil {
		err = os.WriteFile(path, []byte("damaged"), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	if _, said := mustRunCodec(t, "compress", "in", "out"); !strings.HasPrefix(said, "bczfs: warning: ignoring the saved time model") || !strings.Contains(said, path) {
		t.Errorf("it said %q", said)
	}
}
