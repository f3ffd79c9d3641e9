package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"time"
)

const (
	sampleFiles = 2000
	fileBytes   = 1000
)

// population is a store of small files.
type population struct {
	*system
	files, perDir int
}

func (p population) file(i int) string {
	return p.path(fmt.Sprintf("%d/%d/f%d", i/p.perDir/100, i/p.perDir%100, i))
}

// sample returns files spread over the whole store, the same at each call.
func (p population) sample() (names []string) {
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(sampleFiles) {
		names = append(names, p.file(i*(p.files/sampleFiles)))
	}
	return names
}

// watchHeap samples the daemon's anonymous memory, which is at least its heap, until the returned function is called.
func (s *system) watchHeap() (peak func() string) {
	daemon, done := s.daemon, make(chan struct{})
	var highest int64
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
				highest = max(highest, must(daemon.Proc("status", "RssAnon")))
			}
		}
	})
	return func() string {
		close(done)
		watcher.Wait()
		return fmt.Sprintf("%d MiB", highest>>10)
	}
}

func (b *bench) manyFiles() {
	heading("Work", "100,000 files", "1,000,000 files", "100,000 in one directory")
	var all []*system
	populations, heaps := map[*system]population{}, []string{"Peak heap while filling and optimising"}
	for _, shape := range []population{{files: 100_000, perDir: 50}, {files: 1_000_000, perDir: 50}, {files: 100_000, perDir: 100_000}} {
		shape.system = b.bczfs("hot")
		peak := shape.watchHeap()
		b.populate(shape)
		shape.optimize()
		heaps = append(heaps, peak())
		shape.flags = []string{"-o", "paused"}
		all, populations[shape.system] = append(all, shape.system), shape
	}
	row(heaps...)

	// Directories are looked up first, so that all stores have the same work left.
	eachSampled := func(name string, work func(file string)) {
		b.compare(name, all, each(sampleFiles), func(s *system) time.Duration {
			s.chill()
			names := populations[s].sample()
			for _, file := range names {
				_, _ = os.Lstat(file + ".absent")
			}
			return timed(func() {
				for _, file := range names {
					work(file)
				}
			})
		})
	}
	eachSampled("stat, cold", func(file string) { must(os.Lstat(file)) })
	eachSampled("Read, cold", func(file string) { must(os.ReadFile(file)) })
	eachSampled("Create, write, rename, delete", func(file string) {
		check(errors.Join(os.WriteFile(file+".a", b.large[:fileBytes], 0o644), os.Rename(file+".a", file+".b"), os.Remove(file+".b")))
	})
	b.compare("Mount", all, milliseconds, func(s *system) time.Duration {
		s.unmount()
		return timed(s.mount)
	})
	b.compare("Mount after kill -9 during writes", all, milliseconds, func(s *system) time.Duration {
		for _, file := range populations[s].sample() {
			writeFile(file, b.large[:fileBytes], fileBytes)
		}
		s.daemon.Kill()
		return timed(s.mount)
	})
	for _, command := range []string{"bczfs stats .", "bczfs policy set . archive"} {
		b.compare(command, all, milliseconds, func(s *system) time.Duration {
			s.chill()
			return timed(func() { sh(`cd "$1"; `+command, s.point) })
		})
	}
	for _, s := range all {
		s.unmount()
	}
}

func (b *bench) populate(p population) {
	for i := range p.files {
		name := p.file(i)
		if i%p.perDir == 0 {
			check(os.MkdirAll(filepath.Dir(name), 0o755))
		}
		// Neighbours overlap, which keeps the optimiser's work short but makes no two files alike.
		offset := i * 101 % (len(b.large) - fileBytes)
		check(os.WriteFile(name, append(fmt.Append(nil, i), b.large[offset:offset+fileBytes]...), 0o644))
	}
}

func (b *bench) manyBytes() {
	heading("Work", "1 GB", "10 GB")
	rows := [][]string{{"Write and fsync"}, {"Sequential read"}, {"Random 4 KiB read"}, {"Peak heap while writing"}, {"Peak heap while reading"}, {"Mount after kill -9"}}
	for _, size := range []int{1e9, 10e9} {
		s := b.bczfs("balanced")
		name := s.path("file")
		peak := s.watchHeap()
		written := timed(func() { b.writeUnique(name, size) })
		writeHeap := peak()
		s.daemon.Kill()
		mounted := timed(s.mount)
		s.chill()
		random := timed(func() { readRandomly(name) })
		peak = s.watchHeap()
		read := timed(func() { readFile(name) })
		for i, cell := range []string{speed(size)(written), speed(size)(read), each(randomReads)(random), writeHeap, peak(), milliseconds(mounted)} {
			rows[i] = append(rows[i], cell)
		}
		s.unmount()
	}
	for _, cells := range rows {
		row(cells...)
	}
}

// writeUnique repeats the toolchain, with a counter in every page so that none is a duplicate.
func (b *bench) writeUnique(name string, size int) {
	file := must(os.Create(name))
	chunk := make([]byte, 1<<20)
	for offset := 0; offset < size; offset += len(chunk) {
		copy(chunk, b.large[offset%(len(b.large)-len(chunk)):])
		for page := 0; page < len(chunk); page += 4096 {
			binary.LittleEndian.PutUint64(chunk[page:], uint64(offset+page))
		}
		must(file.Write(chunk[:min(len(chunk), size-offset)]))
	}
	check(errors.Join(file.Sync(), file.Close()))
}
