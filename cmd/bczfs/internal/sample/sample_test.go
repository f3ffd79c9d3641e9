package sample

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestHolesAreNotSampled(t *testing.T) {
	dir, data := t.TempDir(), bytes.Repeat([]byte("data"), 64<<10)
	file, err := os.Create(filepath.Join(dir, "image"))
	if err != nil {
		t.Fatal(err)
	}
	_, firstErr := file.WriteAt(data, 1<<30)
	_, secondErr := file.WriteAt(data, 7<<30)
	if err := errors.Join(firstErr, secondErr, file.Truncate(50<<30), file.Close()); err != nil {
		t.Fatal(err)
	}
	taken, err := Take(t.Context(), dir, nil, Everything)
	if err != nil || taken.Bytes != int64(2*len(data)) || !bytes.Equal(taken.Data, bytes.Repeat(data, 2)) {
		t.Errorf("a sample of %d bytes stands for %d: %v", len(taken.Data), taken.Bytes, err)
	}
}
