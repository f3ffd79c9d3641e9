package main

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"
)

func diskUsage(path string) int64 { return number(sh(`du -sB1 "$1" | cut -f1`, path)) }

// settledSize optimises and unmounts, and returns all that DATA takes.
func (s *system) settledSize() int64 {
	s.optimize()
	s.unmount()
	return diskUsage(s.backing)
}

func (b *bench) space() {
	fmt.Println("\nThe tree:", sh(`find "$1/" -type f -printf '%s\n' | awk '{n++; s+=$1} END {printf "%d files, %.2f MB", n, s/1e6}'`, b.tree))
	heading("Store", "Size", "Against its peer")
	image := filepath.Join(b.scratch, "squashfs")
	sh(`mksquashfs "$1" "$2" -comp zstd -b 1M -quiet -no-progress`, b.tree, image)
	squashfs, zstd, lzo := diskUsage(image), b.btrfsSize("zstd:3"), b.btrfsSize("lzo")
	row("SquashFS (zstd, 1 MiB blocks)", megabytes(squashfs), "")
	row("btrfs zstd:3", megabytes(zstd), "")
	row("btrfs lzo", megabytes(lzo), "")
	against := func(name string, size int64, peerName string, peer int64) {
		row(name, megabytes(size), times(size, peer)+" "+peerName)
	}

	peers := map[string]struct {
		name string
		size int64
	}{"hot": {"btrfs lzo", lzo}, "balanced": {"btrfs zstd:3", zstd}, "archive": {"SquashFS", squashfs}}
	for _, policy := range presets {
		s := b.bczfs(policy)
		b.untar(s, "first")
		one := s.settledSize()
		against(policy, one, peers[policy].name, peers[policy].size)
		s.mount()
		b.untar(s, "second")
		against(policy+", two copies", s.settledSize(), "one copy", one)

		s.mount()
		check(os.RemoveAll(s.path("second")))
		deleteNineInTen(s.path("first"))
		fresh := b.bczfs(policy)
		sh(`tar -C "$1" --sort=name -cf - first | tar -C "$2" -xf -`, s.point, fresh.point)
		against(policy+", 9 files in 10 deleted", s.settledSize(), "a fresh store of the rest", fresh.settledSize())
	}
}

// btrfsSize counts data and one copy of the metadata.
func (b *bench) btrfsSize(compression string) int64 {
	s := b.btrfs(compression)
	b.untar(s, "first")
	return s.btrfsBytes()
}

// btrfsBytes unmounts a btrfs, and returns what its data and one copy of its metadata take.
func (s *system) btrfsBytes() int64 {
	s.chill()
	defer s.unmount()
	return number(sh(`btrfs filesystem df -b "$1" | awk -F used= '/^(Data|Metadata)/ {sum += $2} END {printf "%d", sum}'`, s.point))
}

func deleteNineInTen(dir string) {
	random := rand.New(rand.NewPCG(1, 1))
	check(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || random.IntN(10) == 0 {
			return err
		}
		return os.Remove(path)
	}))
}

// reclaim gives no command after the writes, and watches the background work.
func (b *bench) reclaim() {
	heading("Work", "Result")
	s := b.bczfs("balanced")
	defer s.unmount()
	var peak int64
	for i := range 1000 {
		offset := i * (len(b.large) - 1e6) / 1000
		if writeFile(s.path("file"), b.large[offset:offset+1e6], 1<<20); i%50 == 0 {
			peak = max(peak, s.sizeNow())
		}
	}
	end := time.Now()
	for s.sizeNow() >= 32e6 && time.Since(end) < 5*time.Minute {
		time.Sleep(100 * time.Millisecond)
	}
	under := time.Since(end)
	time.Sleep(20 * time.Second)
	row("Rewrite and fsync a 1 MB file 1,000 times", fmt.Sprintf("DATA peaks at %s, is under 32 MB %.1f s later, and settles at %s",
		megabytes(peak), under.Seconds(), megabytes(s.sizeNow())))

	cpu, written := must(s.daemon.CPUTime()), must(s.daemon.Proc("io", "wchar"))
	time.Sleep(time.Minute)
	row("Then idle for a minute", fmt.Sprintf("%s of CPU, %d bytes written",
		milliseconds(must(s.daemon.CPUTime())-cpu), must(s.daemon.Proc("io", "wchar"))-written))
}

// sizeNow tolerates files that go away while du runs.
func (s *system) sizeNow() int64 {
	return number(sh(`{ du -sB1 "$1" 2>/dev/null || true; } | cut -f1`, s.backing))
}
