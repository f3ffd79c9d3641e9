package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	randomReads   = 1000
	sqliteCommits = 2000
	// startTime is enough for the optimiser to get going.
	startTime = 3 * time.Second
)

func writeFile(name string, data []byte, chunk int) {
	file := must(os.Create(name))
	for ; len(data) > 0; data = data[min(chunk, len(data)):] {
		must(file.Write(data[:min(chunk, len(data))]))
	}
	check(errors.Join(file.Sync(), file.Close()))
}

func readFile(name string) {
	file := must(os.Open(name))
	defer file.Close()
	for buffer := make([]byte, 1<<20); ; {
		if _, err := file.Read(buffer); err != nil {
			if !errors.Is(err, io.EOF) {
				check(err)
			}
			return
		}
	}
}

// readRandomly reads one page from each of randomReads stretches of a file, in random order.
func readRandomly(name string) {
	file := must(os.Open(name))
	defer file.Close()
	check(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM))
	stride := must(file.Stat()).Size() / randomReads
	page := make([]byte, 4096)
	for _, stretch := range rand.New(rand.NewPCG(1, 1)).Perm(randomReads) {
		must(file.ReadAt(page, int64(stretch)*stride&^4095))
	}
}

func readTree(dir string) { sh(`tar -C "$1" --exclude=./.git -cf - . | cat >/dev/null`, dir) }

func (b *bench) write() {
	writeBack := b.bczfs("balanced", "-o", "paused,writeback")
	writeBack.name += ", `-o writeback`"
	all := b.allSystems(writeBack)
	fresh := func(work func(*system)) func(*system) time.Duration {
		return func(s *system) time.Duration {
			elapsed := timed(func() { work(s) })
			sh(`rm -rf "$1"/*`, s.point)
			s.chill()
			return elapsed
		}
	}
	b.compare("Write and fsync, 1 MiB writes", all, speed(len(b.large)), fresh(func(s *system) { writeFile(s.path("file"), b.large, 1<<20) }))
	b.compare("Write and fsync, 4 KiB writes", all, speed(len(b.large)), fresh(func(s *system) { writeFile(s.path("file"), b.large, 4096) }))
	b.compare("Untar the tree and sync", all, milliseconds, fresh(func(s *system) {
		b.untar(s, "tree")
		s.syncAll("tree")
	}))
	b.compare("SQLite commit (WAL, one fsync)", all, each(sqliteCommits), fresh(func(s *system) {
		sh(`{ echo 'pragma journal_mode=wal; pragma synchronous=full; create table t(n, body);'
			seq "$2" | sed 's/.*/insert into t values (&, hex(randomblob(100)));/'; } | sqlite3 -bail "$1"`, s.path("db"), fmt.Sprint(sqliteCommits))
	}))
	for _, s := range all {
		s.unmount()
	}
}

// coldRead is one of the reads that are measured from empty caches.
type coldRead struct {
	name   string
	format func(time.Duration) string
	// flags are added to those of bczfs.
	flags []string
	run   func(*system)
}

// smallCache holds an eighth of the large file.
var smallCache = []string{"-o", "cache=32MiB"}

func (read coldRead) after(chill func(*system)) func(*system) time.Duration {
	return func(s *system) time.Duration {
		defer func(flags []string) { s.flags = flags }(s.flags)
		s.flags = slices.Concat(s.flags, read.flags)
		chill(s)
		return timed(func() { read.run(s) })
	}
}

func (b *bench) read() {
	all := b.allSystems()
	repository := b.scratch + "/git"
	sh(`git --git-dir="$1" init -q; git --git-dir="$1" config core.bare false; cd "$2"; export GIT_DIR=$1 GIT_WORK_TREE=.
		git add .; git -c user.name=bench -c user.email= -c gc.auto=0 commit -qm all; git gc -q`, repository, b.tree)
	for _, s := range all {
		writeFile(s.path("large"), b.large, 1<<20)
		b.untar(s, "tree")
		sh(`cp -r "$1" "$2"`, repository, s.path("tree/.git"))
		s.optimize()
	}

	reads := []coldRead{
		{"Sequential read", speed(len(b.large)), nil, func(s *system) { readFile(s.path("large")) }},
		{"Random 4 KiB read", each(randomReads), smallCache, func(s *system) { readRandomly(s.path("large")) }},
		{"Read the tree", milliseconds, nil, func(s *system) { readTree(s.path("tree")) }},
	}
	for _, read := range reads {
		b.compare(read.name+", cold", all, read.format, read.after((*system).chill))
	}
	for _, read := range reads {
		b.compare(read.name+", from the disk", all, read.format, read.after((*system).chillToDisk))
	}
	warm := func(work func(*system)) func(*system) time.Duration {
		return func(s *system) time.Duration {
			// The speed depends on which pages the cache was given, so each run gets new ones.
			s.chill()
			work(s)
			work(s)
			// One pass is too short to time well.
			times := make([]time.Duration, 5)
			for i := range times {
				times[i] = timed(func() { work(s) })
			}
			return median(times)
		}
	}
	b.compare("Sequential read, warm", all, speed(len(b.large)), warm(reads[0].run))
	b.compare("Read the tree, warm", all, milliseconds, warm(reads[2].run))
	b.compare("git status, warm", all, milliseconds, warm(func(s *system) { sh(`git -C "$1" status --short`, s.path("tree")) }))

	b.readAsAUser(all[:len(presets)], reads[0], reads[2])
	for _, s := range all {
		s.unmount()
	}
}

// readAsAUser alternates root's read-ahead with an ordinary user's.
func (b *bench) readAsAUser(stores []*system, reads ...coldRead) {
	heading("Cold read", "Root's mount", "With a user's 128 KiB read-ahead")
	root, user := &system{}, &system{}
	for _, s := range stores {
		for _, read := range reads {
			b.compare(read.name+", "+s.name, []*system{root, user}, read.format, func(who *system) time.Duration {
				if s.chill(); who == user {
					s.setReadAhead(128)
				}
				return timed(func() { read.run(s) })
			})
		}
	}
}
