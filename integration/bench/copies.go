package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// copies times import and clone beside btrfs, and then alone with ten times the files and little memory.
func (b *bench) copies() {
	files := int(number(sh(`find "$1" ! -type d | wc -l`, b.tree)))
	if b.only != "scale" {
		b.copiesBesideBtrfs(files)
	}
	if b.only == "" || b.only == "scale" {
		b.copiesAtScale(files)
	}
}

func (b *bench) copiesBesideBtrfs(files int) {
	heading("Work", "Time", "For each file")
	report := func(name string, measure func() time.Duration) {
		if !strings.Contains(name, b.only) {
			return
		}
		runs := make([]time.Duration, b.runs)
		for i := range runs {
			runs[i] = measure()
		}
		row(name, b.cell(runs, milliseconds), each(files)(median(runs)))
	}
	own := func() *system { return b.bczfs("balanced") }
	// Each starts from a filesystem that is new but for what prepare has put in it, and with the source in the page cache.
	timeOn := func(create func() *system, prepare, work string) func() time.Duration {
		return func() time.Duration {
			s := create()
			defer s.discard()
			sh(`cd "$1"; `+prepare, s.point, b.tree)
			s.chill()
			sh(`tar -C "$1" -cf - . | cat - "$2" >/dev/null`, b.tree, b.treeTar)
			return timed(func() { sh(`cd "$1"; `+work, s.point, b.tree, b.treeTar) })
		}
	}
	report("btrfs zstd:3, `cp -a` and sync", timeOn(b.btrfs, ":", `cp -a "$2" tree; sync -f .`))
	report("`bczfs import` of the directory", timeOn(own, ":", `bczfs import "$2" tree`))
	report("`bczfs import` of a tar file", timeOn(own, ":", `bczfs import "$3" tree`))
	report("bczfs, `cp -a` and sync", timeOn(own, ":", `cp -a "$2" tree; sync .`))
	report("btrfs zstd:3, `cp -a --reflink` and sync", timeOn(b.btrfs, `cp -a "$2" tree`, `cp -a --reflink tree copy; sync -f .`))
	const fill = `bczfs import "$2" tree; bczfs optimize .`
	quick := func() *system { return b.bczfs("balanced,effort=quick") }
	report("`bczfs clone`", timeOn(quick, fill, `bczfs clone tree copy`))
	report("bczfs, `cp -a` within the mount and sync", timeOn(quick, fill, `cp -a tree copy; sync .`))
}

func (b *bench) copiesAtScale(files int) {
	heading("With `memory=128M`", "Files", "For each file", "DATA grows, for each file", "Slowest other request", "Peak heap")
	for _, copies := range []int{1, 10} {
		source := filepath.Join(b.scratch, fmt.Sprint("source", copies))
		sh(`mkdir "$2"; for i in $(seq "$3"); do cp -a "$1" "$2/$i"; done; sync -f "$2"`, b.tree, source, fmt.Sprint(copies))
		s := b.bczfs("balanced", "-o", "paused,memory=128M")
		measure := func(command, from, to string) {
			before := s.bytesAtRest()
			sh(`tar -C "$1" -cf - . | cat >/dev/null`, source)
			peak, slowest := s.watchHeap(), s.watchRequests()
			took := timed(func() { sh(`bczfs "$@"`, command, from, s.path(to)) })
			longest, heap := slowest(), peak()
			row(command, fmt.Sprint(copies*files), each(copies*files)(took), fmt.Sprint((s.bytesAtRest()-before)/int64(copies*files), " bytes"), milliseconds(longest), heap)
		}
		measure("import", source, "tree")
		measure("clone", s.path("tree"), "copy")
		s.discard()
		check(os.RemoveAll(source))
	}
}

// bytesAtRest returns the disk that DATA takes while it is not mounted.
func (s *system) bytesAtRest() int64 {
	s.unmount()
	defer s.chill()
	defer s.mount()
	return number(sh(`du -sB1 "$1" | cut -f1`, s.backing))
}

// watchRequests makes, writes and deletes a file every few milliseconds, until it is asked for the slowest of those calls.
func (s *system) watchRequests() (slowest func() time.Duration) {
	done := make(chan struct{})
	var longest time.Duration
	var watcher sync.WaitGroup
	// A mount's first new file costs a commit.
	check(os.MkdirAll(s.path(fmt.Sprint("other/", time.Now().UnixNano())), 0o755))
	watcher.Go(func() {
		for name := s.path("other/file"); ; {
			select {
			case <-done:
				return
			case <-time.After(5 * time.Millisecond):
			}
			var file *os.File
			longest = max(longest, timed(func() { file = must(os.Create(name)) }), timed(func() { must(file.WriteString(name)) }),
				timed(func() { check(file.Close()) }), timed(func() { check(os.Remove(name)) }))
		}
	})
	return func() time.Duration {
		close(done)
		watcher.Wait()
		return longest
	}
}
