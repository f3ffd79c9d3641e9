package main

import (
	"fmt"
	"os"
	"time"
)

// quotaWrites sets writes under two nested quotas against the same with none.
func (b *bench) quotaWrites() {
	limited := b.bczfs("balanced", "-o", "paused")
	limited.name = "under two quotas"
	all := append([]*system{limited}, b.eachBuild("balanced", "-o", "paused")...)
	for _, s := range all {
		check(os.Mkdir(s.path("dir"), 0o755))
	}
	sh(`bczfs quota set "$1" 1TiB; bczfs quota set "$1/dir" 100GiB --files 1000000`, limited.point)
	headingOf(all)
	fresh := func(work func(*system)) func(*system) time.Duration {
		return func(s *system) time.Duration {
			elapsed := timed(func() { work(s) })
			sh(`rm -rf "$1"/dir/*`, s.point)
			s.chill()
			return elapsed
		}
	}
	b.compare("Write and fsync, 1 MiB writes", all, speed(len(b.data)), fresh(func(s *system) { writeFile(s.path("dir/file"), b.data, 1<<20) }))
	b.compare("Write and fsync, 4 KiB writes", all, speed(len(b.data)), fresh(func(s *system) { writeFile(s.path("dir/file"), b.data, 4096) }))
	b.compare("Untar the tree and sync", all, milliseconds, fresh(func(s *system) {
		b.untar(s, "dir/tree")
		s.syncAll("dir/tree")
	}))
	unmountAll(all)
}

// quotaCounts times the counting of a tree of -size directories, and the longest wait of another program meanwhile.
func (b *bench) quotaCounts() {
	s := b.bczfs("balanced", "-o", "paused")
	defer s.unmount()
	for i := range b.size {
		check(os.MkdirAll(s.path(fmt.Sprint("tree/", i/100, "/", i)), 0o755))
	}
	sh(`cd "$1"; mkdir limited; touch other; bczfs quota set limited 1TiB`, s.point)
	heading(fmt.Sprint(b.size, " directories"), "Time", "Longest chmod meanwhile")
	for _, work := range [][2]string{
		{"Set a quota", "bczfs quota set tree 1TiB; bczfs quota unset tree"},
		{"Move into a quota", "mv tree limited"},
	} {
		s.chill()
		took, longest := make(chan time.Duration, 1), time.Duration(0)
		go func() { took <- timed(func() { sh(`cd "$1"; `+work[1], s.point) }) }()
		for len(took) == 0 {
			longest = max(longest, timed(func() { check(os.Chmod(s.path("other"), 0o644)) }))
		}
		row(work[0], milliseconds(<-took), milliseconds(longest))
	}
}
