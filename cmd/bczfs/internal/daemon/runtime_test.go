package daemon

import (
	"debug/elf"
	"os"
	"testing"
)

func TestCodeBytesCoverAllOfTheProgramThatIsMapped(t *testing.T) {
	path, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	program, err := elf.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	var loaded int64
	for _, part := range program.Progs {
		if part.Type == elf.PT_LOAD {
			loaded += int64(part.Filesz)
		}
	}
	// The rest is for whole pages, and for the C library under the race detector.
	if got := codeBytes(); got < loaded || got > loaded+4<<20 {
		t.Errorf("%d bytes are counted for a program of %d", got, loaded)
	}
}
