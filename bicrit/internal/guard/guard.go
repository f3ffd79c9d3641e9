//go:build unix

// Package guard gives tests memory between two pages that fault on any access.
// Neither the race detector nor Go's bounds checks see what assembly touches.
package guard

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// Region is the memory between the guard pages.
type Region struct{ memory []byte }

// New returns a region of at least size bytes that lasts as long as the test.
func New(tb testing.TB, size int) Region {
	tb.Helper()
	page := os.Getpagesize()
	size = (size/page + 1) * page
	all, err := unix.Mmap(-1, 0, size+2*page, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = unix.Munmap(all) })
	memory := all[page : page+size : page+size]
	if err := unix.Mprotect(memory, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		tb.Fatal(err)
	}
	return Region{memory}
}

// AtStart returns a copy of data that starts right after a guard page.
func (r Region) AtStart(data []byte) []byte {
	return append(r.memory[:0:len(data)], data...)
}

// AtEnd returns a copy of data that ends right before a guard page.
func (r Region) AtEnd(data []byte) []byte {
	return append(r.memory[len(r.memory)-len(data):][:0], data...)
}
