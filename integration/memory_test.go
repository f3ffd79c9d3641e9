package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func (s *site) expectPeakWithin(mebibytes int64) {
	s.Helper()
	peak, err := s.daemon.Proc("status", "VmHWM")
	s.must(err)
	// The race detector's own memory is several times the program's.
	if s.Logf("peak %d MiB of %d", peak>>10, mebibytes); peak>>10 >= mebibytes && len(buildFlags) == 0 {
		s.Errorf("the daemon took %d MiB under a ceiling of %d", peak>>10, mebibytes)
	}
}

func TestMemoryCeilingHoldsTheOptimiserAndWriters(t *testing.T) {
	s := mounted(t, "-o", "memory=96MiB", "--policy", "hot,extent=64MiB")
	s.must(os.WriteFile(s.path("text"), text(1, 12<<20), 0o644))
	s.sh(`head -c 40M /dev/urandom >random; cp -r "$SRC/go" text mnt
		bczfs optimize mnt & for n in 1 2 3 4 5 6 7 8; do cp --reflink=never random mnt/$n & done; wait
		bczfs optimize mnt; equal "$(bczfs stats --json mnt | grep -m1 pending_bytes | tr -dc 0-9)" 0
		for n in 1 2 3 4 5 6 7 8; do dd if=mnt/$n bs=1M iflag=direct status=none | cmp - random & done; wait`)
	s.expectPeakWithin(96)
	if log := s.daemon.Log(); !strings.Contains(log, "extents are smaller than a policy asks") {
		t.Errorf("the log does not tell of the smaller extents:\n%s", log)
	}
	s.remount()
	s.sh(`cmp text mnt/text; diff -r "$SRC/go" mnt/go`)
}

func TestMemoryCeilingHoldsReadersOfLargeExtents(t *testing.T) {
	const files, extentBytes = 6, 32 << 20
	s := mounted(t, "-o", "memory=8GiB", "--policy", "level=0,extent=32MiB")
	for n := range files {
		// Long repeats are quick to encode.
		s.must(os.WriteFile(s.path(fmt.Sprint(n)), []byte(strings.Repeat(string(text(uint64(n), 1<<16)), extentBytes>>16)), 0o644))
	}
	s.sh(`cp [0-9] mnt; bczfs optimize mnt`)
	if slices := s.stats("mnt/0").File.Slices; len(slices) != 1 {
		t.Fatalf("the file has the slices %+v, want one", slices)
	}
	s.flags = []string{"-o", "memory=128MiB,cache=16MiB"}
	s.remount()
	s.sh(`for file in [0-9]; do cmp $file mnt/$file & readers+=($!); done; for reader in "${readers[@]}"; do wait $reader; done`)
	// They are encoded anew in smaller extents, beside more readers.
	s.sh(`bczfs policy set mnt hot; bczfs optimize mnt/0 & for file in [0-9]; do dd if=mnt/$file bs=1M iflag=direct status=none | cmp - $file; done; wait $!`)
	s.expectPeakWithin(128)
}

func TestTooLittleMemoryIsRefused(t *testing.T) {
	s := newSite(t)
	s.sh(`fails 'too little.*at least 96MiB' bczfs mount -o memory=20MiB data mnt
		fails 'at least [0-9]+MiB for a cache of 1.0 GiB' bczfs mount -o memory=512MiB --cache 1GiB data mnt
		fails 'memory' bczfs mount -o memory=1,5GiB data mnt; fails 'memory' bczfs mount -o memory=0 data mnt
		exits 2 bczfs mount -o memory=500 data mnt; [ ! -e data ]`)
}
