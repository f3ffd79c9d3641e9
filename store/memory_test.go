package store

import (
	"testing"
)

func TestCeilingOfAGibibyteLetsArchiveHaveItsExtents(t *testing.T) {
	t.Parallel()
	// This is about the default on a machine of 4 GB.
	s, err := Open(t.Context(), t.TempDir(), Options{MemoryBytes: 960 << 20, Unlocker: unlockerFor(t)})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if got := s.optimiser.Budget.MaxExtent(); got != 4<<20 {
		t.Errorf("extents of up to %d bytes, want 4 MiB", got)
	}
}
