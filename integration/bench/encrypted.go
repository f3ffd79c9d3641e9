package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const syncedCommits = 1000

// passfile returns a file with a passphrase, another for each number.
func (b *bench) passfile(number int) string {
	path := filepath.Join(b.scratch, fmt.Sprint("passphrase", number))
	check(os.WriteFile(path, fmt.Appendln(nil, "passphrase", number), 0o600))
	return path
}

func (b *bench) gocryptfs() *system {
	s, passfile := b.newSystem("gocryptfs"), b.passfile(1)
	sh(`mkdir "$1"; gocryptfs -q -init -passfile "$2" "$1"`, s.backing, passfile)
	s.mount = func() {
		sh(`gocryptfs -q -nosyslog -passfile "$3" "$1" "$2" >"$1.log" 2>&1`, s.backing, s.point, passfile)
	}
	s.unmount = func() { sh(`umount "$1"`, s.point) }
	s.mount()
	return s
}

// besideEncrypted mounts an encrypted store, one that is not, and gocryptfs.
func (b *bench) besideEncrypted() []*system {
	policy := "balanced"
	if b.preset != "" {
		policy = b.preset
	}
	sealed, open := b.bczfs(policy, "-o", "paused", "--encrypt", "--passfile", b.passfile(1)), b.bczfs(policy, "-o", "paused")
	sealed.name, open.name = "encrypted", "not encrypted"
	return []*system{sealed, open, b.gocryptfs()}
}

func growth[T ~int64](from, to T) string {
	return fmt.Sprintf("%+.1f%%", 100*(float64(to)/float64(from)-1))
}

// encrypted shows what encryption costs in time and in size.
func (b *bench) encrypted() {
	random := make([]byte, len(b.data))
	must(rand.NewChaCha8([32]byte{}).Read(random))
	files := []namedData{{"compressible", b.data}, {"incompressible", random}}
	b.encryptedSpeed(files)
	b.encryptedSize(files)
	b.unlocking()
}

type namedData struct {
	name string
	data []byte
}

func (b *bench) encryptedSpeed(files []namedData) {
	all := b.besideEncrypted()
	defer unmountAll(all)
	heading("Work", all[0].name, all[1].name, all[2].name, "Time that encryption adds")
	compare := func(name string, format func(time.Duration) string, measure func(*system) time.Duration) {
		if !strings.Contains(name, b.only) {
			return
		}
		runs := b.alternate(all, measure)
		row(name, b.cell(runs[0], format), b.cell(runs[1], format), b.cell(runs[2], format), growth(median(runs[1]), median(runs[0])))
	}
	fresh := func(work func(*system)) func(*system) time.Duration {
		return func(s *system) time.Duration {
			s.chill()
			defer sh(`rm -rf "$1"/*`, s.point)
			return timed(func() { work(s) })
		}
	}
	for _, f := range files {
		compare("Write and fsync, "+f.name, speed(len(f.data)), fresh(func(s *system) { writeFile(s.path("file"), f.data, 1<<20) }))
	}
	compare("Untar the tree and sync", milliseconds, fresh(func(s *system) {
		b.untar(s, "tree")
		s.syncAll("tree")
	}))
	compare("Append 4 KiB and fsync", each(syncedCommits), fresh(func(s *system) {
		file := must(os.Create(s.path("log")))
		for i := range syncedCommits {
			must(file.Write(b.data[i*pageBytes%(len(b.data)-pageBytes):][:pageBytes]))
			check(file.Sync())
		}
		check(file.Close())
	}))

	for _, s := range all {
		for _, f := range files {
			writeFile(s.path(f.name), f.data, 1<<20)
		}
		b.untar(s, "tree")
		s.optimize()
	}
	cold := func(read func(string), name string, flags ...string) func(*system) time.Duration {
		return func(s *system) time.Duration {
			s.chillWith(flags...)
			return timed(func() { read(s.path(name)) })
		}
	}
	for _, f := range files {
		compare("Sequential read, cold, "+f.name, speed(len(f.data)), cold(readFile, f.name))
		compare("Random 4 KiB read, cold, "+f.name, each(randomReads), cold(readRandomly, f.name, "-o", b.smallCache()))
	}
	compare("Read the tree, cold", milliseconds, cold(readTree, "tree"))
}

func (b *bench) encryptedSize(files []namedData) {
	heading("Size of", "encrypted", "not encrypted", "gocryptfs", "What encryption adds")
	compare := func(name string, fill func(*system)) {
		var sizes []int64
		for _, s := range b.besideEncrypted() {
			fill(s)
			sizes = append(sizes, s.settledSize())
			check(os.RemoveAll(s.backing))
		}
		row(name, megabytes(sizes[0]), megabytes(sizes[1]), megabytes(sizes[2]), growth(sizes[1], sizes[0]))
	}
	for _, f := range files {
		compare(fmt.Sprintf("A file of %s, %s", megabytes(int64(len(f.data))), f.name), func(s *system) { writeFile(s.path("file"), f.data, 1<<20) })
	}
	compare("The tree", func(s *system) { b.untar(s, "tree") })
}

// unlocking times the mount of an empty store. Of several keys it gives the one that is tried last.
func (b *bench) unlocking() {
	const mostKeys = 8
	all, full := b.besideEncrypted(), b.bczfs("balanced", "--encrypt", "--passfile", b.passfile(1))
	for number := 2; number <= mostKeys; number++ {
		sh(`bczfs key add --passfile "$2" --new-passfile "$3" "$1"`, full.backing, b.passfile(1), b.passfile(number))
	}
	full.name, full.flags = fmt.Sprintf("encrypted, %d keys", mostKeys), []string{"-o", "paused", "--passfile", b.passfile(mostKeys)}
	all = slices.Insert(all, 1, full)
	defer unmountAll(all)
	headingOf(all)
	b.compare("Unlock and mount", all, milliseconds, func(s *system) time.Duration {
		s.unmount()
		return timed(s.mount)
	})
}
