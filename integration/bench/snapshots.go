package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// A btrfs snapshot is of a subvolume, so there the tree is one, and the snapshots are beside it.

func (s *system) takeSnapshot(name string) {
	if s.daemon != nil {
		sh(`bczfs snapshot create "$1" "$2"`, s.point, name)
	} else {
		sh(`btrfs subvolume snapshot -r "$1/live" "$1/$2"`, s.point, name)
	}
}

func (s *system) inSnapshot(snapshot, name string) string {
	if s.daemon != nil {
		return s.path(filepath.Join(".bczfs/snapshots", snapshot, "live", name))
	}
	return s.path(filepath.Join(snapshot, name))
}

func (b *bench) snapshotted(makeSystem func() *system) *system {
	s := makeSystem()
	if s.daemon != nil {
		check(os.Mkdir(s.path("live"), 0o755))
	} else {
		sh(`btrfs subvolume create "$1"`, s.path("live"))
	}
	return s
}

func (b *bench) pausedStore() *system { return b.bczfs("balanced", "-o", "paused") }

func (b *bench) zstdBtrfs() *system { return b.btrfs("zstd:3") }

func (b *bench) snapshots() {
	b.snapshotSpace()
	b.manySnapshots()
}

func (b *bench) snapshotSpace() {
	heading("Optimised", "DATA", "Against the same without snapshots")
	plain, s := b.pausedStore(), b.pausedStore()
	for _, each := range []*system{plain, s} {
		b.untar(each, "tree")
		writeFile(each.path("large"), b.large[:32<<20], 1<<20)
	}
	s.takeSnapshot("pending")
	against := func(name string) {
		size := s.settledSize()
		row(name, megabytes(size), times(size, plain.settledSize()))
	}
	against("After a snapshot of pending data")

	s.mount()
	for round := range 10 {
		b.churn(s.path("tree"), s.path("large"), round, 200)
		s.takeSnapshot(fmt.Sprint(round))
	}
	deleteNineInTen(s.path("tree"))
	sh(`ls "$1/.bczfs/snapshots" | xargs bczfs snapshot delete "$1"`, s.point)
	plain = b.pausedStore()
	sh(`tar -C "$1" --sort=name -cf - . | tar -C "$2" -xf -`, s.point, plain.point)
	against("After changes under 11 snapshots, and deleting those")
}

// churn overwrites random pages of a large file, and adds to as many files of a tree.
func (b *bench) churn(tree, large string, seed, count int) {
	if b.treeFiles == nil {
		b.treeFiles = strings.Split(sh(`cd "$1"; find . -type f | sort`, b.tree), "\n")
	}
	random, file := rand.New(rand.NewPCG(uint64(seed), 4)), must(os.OpenFile(large, os.O_WRONLY, 0))
	for range count {
		must(file.WriteAt(b.large[random.IntN(len(b.large)-4096):][:4096], random.Int64N(must(file.Stat()).Size())&^4095))
		appendTo(filepath.Join(tree, b.treeFiles[random.IntN(len(b.treeFiles))]), logLines(random, 1))
	}
	check(file.Close())
}

// manySnapshots gives all stores the same changes, and takes a snapshot after each round in some.
func (b *bench) manySnapshots() {
	const rounds, changes = 500, 4
	heading("Work", "No snapshot", "500 snapshots", "In the oldest", "btrfs zstd:3, none", "btrfs, 500", "btrfs, in the oldest")
	var all []*system
	top := map[*system]func(name string) string{}
	for _, makeSystem := range []func() *system{b.pausedStore, b.zstdBtrfs} {
		without, with := b.snapshotted(makeSystem), b.snapshotted(makeSystem)
		for _, s := range []*system{without, with} {
			writeFile(s.path("live/large"), b.large, 1<<20)
			b.untar(s, "live/tree")
			for round := range rounds {
				if s == with {
					s.takeSnapshot(fmt.Sprint(round))
				}
				b.churn(s.path("live/tree"), s.path("live/large"), round, changes)
			}
			s.optimize()
			top[s] = func(name string) string { return s.path("live/" + name) }
		}
		oldest := &system{point: with.point, backing: with.backing, mount: with.mount, unmount: with.unmount}
		top[oldest], all = func(name string) string { return with.inSnapshot("0", name) }, append(all, without, with, oldest)
	}
	cold := func(read func(string), name string) func(*system) time.Duration {
		return func(s *system) time.Duration {
			s.chill()
			return timed(func() { read(top[s](name)) })
		}
	}
	b.compare("Sequential read, cold", all, speed(len(b.large)), cold(readFile, "large"))
	b.compare("Random 4 KiB read, cold", all, each(randomReads), cold(readRandomly, "large"))
	b.compare("Read the tree, cold", all, milliseconds, cold(readTree, "tree"))

	heading("Work", "No snapshot", "500 snapshots", "btrfs zstd:3, none", "btrfs, 500")
	all, run := []*system{all[0], all[1], all[3], all[4]}, 0
	// Each write comes straight after a further snapshot, when it costs most.
	fresh := func(work func(*system)) func(*system) time.Duration {
		return func(s *system) time.Duration {
			if run++; s == all[1] || s == all[3] {
				s.takeSnapshot(fmt.Sprint("run", run))
			}
			s.chill()
			elapsed := timed(func() { work(s) })
			sh(`rm -rf "$1"/live/new*`, s.point)
			return elapsed
		}
	}
	b.compare("Write and fsync a new file", all, speed(len(b.large)), fresh(func(s *system) { writeFile(s.path("live/new"), b.large, 1<<20) }))
	b.compare("Overwrite and fsync 64 MiB", all, speed(64<<20), fresh(func(s *system) {
		file := must(os.OpenFile(s.path("live/large"), os.O_WRONLY, 0))
		must(file.Write(b.large[run:][:64<<20]))
		check(errors.Join(file.Sync(), file.Close()))
	}))
	b.compare("Untar the tree and sync", all, milliseconds, fresh(func(s *system) {
		b.untar(s, "live/new")
		s.syncAll("live/new")
	}))
	for _, s := range all {
		s.discard()
	}
}

// snapshotScale times the commands in stores of N and 10 N small files, with 100 changes.
func (b *bench) snapshotScale() {
	heading("Files", "Create", "DATA grows", "diff", "restore", "delete")
	for _, shape := range []population{
		{system: b.snapshotted(b.pausedStore), files: b.size}, {system: b.snapshotted(b.pausedStore), files: 10 * b.size},
		{system: b.snapshotted(b.zstdBtrfs), files: b.size},
	} {
		s := shape.system
		shape.system, shape.perDir = &system{point: s.path("live")}, 50
		b.populate(shape)
		s.chill()
		var creating []time.Duration
		// Blocks are set aside ahead of need, so the growth is an average.
		const count = 25
		used := func() int64 {
			if s.daemon == nil {
				defer s.mount()
				return s.btrfsBytes()
			}
			s.chill()
			return diskUsage(s.backing)
		}
		// The first commit after filling gives back blocks, which would hide the growth.
		s.takeSnapshot("first")
		before := used()
		for i := range count {
			creating = append(creating, timed(func() { s.takeSnapshot(fmt.Sprint(i)) }))
		}
		cells := []string{fmt.Sprint(shape.files), milliseconds(median(creating)), fmt.Sprintf("%d bytes", (used()-before)/count)}
		b.changeSample(shape)
		name := fmt.Sprint(count - 1)
		scripts := []string{`bczfs snapshot diff "$1" "$2"`, `bczfs snapshot restore "$1" "$2"`, `bczfs snapshot delete "$1" "$2"`}
		if s.daemon == nil {
			cells[0] += ", btrfs"
			scripts = []string{
				`btrfs subvolume snapshot -r "$1/live" "$1/now"; btrfs send --no-data -p "$1/$2" "$1/now" | btrfs receive --dump`,
				`mv "$1/live" "$1/replaced"; btrfs subvolume snapshot "$1/$2" "$1/live"`,
				`btrfs subvolume delete -c "$1/$2"`,
			}
		}
		for _, script := range scripts {
			s.chill()
			cells = append(cells, milliseconds(timed(func() { sh(script, s.point, name) })))
		}
		row(cells...)
		s.discard()
	}
}

// changeSample edits, deletes, adds and renames 99 files all over a store, and renames a directory of 5,000.
func (b *bench) changeSample(p population) {
	for i, name := range p.sample()[:99] {
		switch i % 4 {
		case 0:
			appendTo(name, []byte("more"))
		case 1:
			check(os.Remove(name))
		case 2:
			appendTo(name+".new", b.large[:fileBytes])
		case 3:
			check(os.Rename(name, name+".moved"))
		}
	}
	check(os.Rename(p.path("0"), p.path("moved")))
}
