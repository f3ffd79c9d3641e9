package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const touches = 20

// upkeep measures what a small change costs in stores that give the background much to look through.
func (b *bench) upkeep() {
	heading(fmt.Sprintf("Store, with N = %d", b.size), "Share of a core for a touch a second")
	many := b.size / 10

	s := b.bczfs("none,extent=4KiB")
	s.touchSlowly("Empty")
	file := must(os.Create(s.path("thinned")))
	page := noise(4 << 10)
	for i := range many {
		must(file.Write(page(i)))
	}
	s.optimize()
	for i := range int64(many) {
		check(unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, i*4<<10, 100))
	}
	check(file.Close())
	s.touchSlowly(fmt.Sprintf("%d thinned extents", many))
	s.discard()

	s = b.bczfs("hot", "-o", "paused")
	s.fill(many, 50, distinctText)
	s.touchSlowly(fmt.Sprintf("%d queued files, paused", many))
	s.unmount()
	for _, name := range s.segments() {
		check(os.WriteFile(name, make([]byte, must(os.Stat(name)).Size()), 0o600))
	}
	s.flags = nil
	s.mount()
	s.touchSlowly(fmt.Sprintf("%d queued files, damaged", many))
	s.discard()

	s = b.bczfs("none")
	s.fill(b.size/100, 50, noise(1e6))
	s.optimize()
	s.touchSlowly(fmt.Sprintf("%d segments", len(s.segments())))
	s.discard()
}

func (s *system) segments() []string {
	return must(filepath.Glob(filepath.Join(s.backing, "segments", "*")))
}

func (s *system) touchSlowly(name string) {
	touched := s.path("touched")
	check(os.WriteFile(touched, nil, 0o644))
	// Three seconds are enough for a commit and for the tasks that it wakes.
	rested := time.Duration(-1)
	for used := must(s.daemon.CPUTime()); used != rested; used = must(s.daemon.CPUTime()) {
		rested = used
		time.Sleep(3 * time.Second)
	}
	took := timed(func() {
		for range touches {
			check(os.Chtimes(touched, time.Now(), time.Now()))
			time.Sleep(time.Second)
		}
	})
	row(name, fmt.Sprintf("%.2f%%", 100*(must(s.daemon.CPUTime())-rested).Seconds()/took.Seconds()))
}
