// Command bench measures bczfs through real mounts beside its peers, and prints Markdown tables.
//
//	go run ./integration/bench [flags] [PART]...
//
// It needs root, and the packages btrfs-progs, erofs-utils, squashfs-tools, sqlite3, git, zstd, borgbackup, gocryptfs, restic and rclone.
// The parts named remote-* also need the S3 server that test.sh installs.
package main

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"bczfs/integration/internal/harness"
)

// bench holds what the parts share.
type bench struct {
	scratch string
	runs    int
	// spread shows the best and the worst run too. only is what a row's name must contain.
	spread bool
	only   string
	// size is a number of small files, and duration how long update lasts for each file.
	size     int
	duration time.Duration
	// tree is a directory of small files, and treeTar an archive of it.
	tree, treeTar string
	// against is another build of bczfs, or empty.
	against string
	// large is the bytes of a tar of the Go toolchain.
	large []byte
	// data is what read, small-reads and auto store, and overCache how many times the daemon's cache that is.
	data      []byte
	overCache int
	// preset is the only one to use, and svg the file for a plot. Both may be empty.
	preset, svg string
}

var parts = map[string]func(*bench){
	"space":           (*bench).space,
	"versions":        (*bench).versions,
	"update":          (*bench).updating,
	"write":           (*bench).write,
	"read":            (*bench).read,
	"small-reads":     (*bench).smallReads,
	"auto":            (*bench).auto,
	"shared":          (*bench).shared,
	"meanwhile":       (*bench).meanwhile,
	"copies":          (*bench).copies,
	"encrypted":       (*bench).encrypted,
	"files":           (*bench).manyFiles,
	"snapshot-scale":  (*bench).snapshotScale,
	"stalls":          (*bench).stalls,
	"parity":          (*bench).parity,
	"scrub":           (*bench).scrub,
	"quota-writes":    (*bench).quotaWrites,
	"quota-counts":    (*bench).quotaCounts,
	"remote-read":     withBucket(bucket.reads),
	"remote-tree":     withBucket(bucket.trees),
	"remote-recovery": withBucket(bucket.recovery),
}

func main() {
	b := &bench{}
	flag.IntVar(&b.runs, "runs", 5, "alternating runs to take the median of")
	flag.BoolVar(&b.spread, "spread", false, "show the best and the worst run beside each median")
	flag.StringVar(&b.only, "only", "", "of the rows with medians, run only those whose name contains this")
	flag.StringVar(&b.tree, "tree", "", "tree of small files (default: Go's src)")
	flag.IntVar(&b.size, "size", 100_000, "files in the stores of files, snapshot-scale, stalls and remote-recovery")
	flag.DurationVar(&b.duration, "for", time.Minute, "how long update changes each file")
	flag.StringVar(&b.against, "against", "", "another build of bczfs, for space, write, read, small-reads and files to run beside this one")
	dataFile := flag.String("data", "", "the file that read, small-reads and auto store (default: a tar of the Go toolchain)")
	limit := flag.Uint("limit", 0, "use only this many MiB of that file, in eight evenly spaced stretches (default: all)")
	flag.IntVar(&b.overCache, "over-cache", 8, "how many times the daemon's cache that data is, for random reads")
	flag.StringVar(&b.svg, "svg", "", "the file in which small-reads plots size against time")
	flag.Func("preset", "the one preset that space, write, read, small-reads and auto are to use", func(name string) error {
		if name != "auto" && !slices.Contains(presets, name) {
			return fmt.Errorf("use one of %s, auto", strings.Join(presets, ", "))
		}
		b.preset, presets = name, []string{name}
		return nil
	})
	flag.Parse()
	if b.size < sampleFiles {
		check(fmt.Errorf("a size of %d is too small; use %d or more", b.size, sampleFiles))
	}
	if b.runs < 1 {
		check(fmt.Errorf("%d runs have no median; use 1 or more", b.runs))
	}
	chosen, names := flag.Args(), slices.Sorted(maps.Keys(parts))
	if len(chosen) == 0 {
		chosen = names
	}
	for _, name := range chosen {
		if parts[name] == nil {
			check(fmt.Errorf("unknown part %q; use one of %s", name, strings.Join(names, ", ")))
		}
	}

	root, goRoot := must(harness.Isolate()), must(harness.GoRoot())
	if b.tree == "" {
		b.tree = filepath.Join(goRoot, "src")
	}
	b.treeTar = filepath.Join(root, "tree.tar")
	sh(`tar -C "$1" --sort=name -cf "$2" .; tar -C "$3" --sort=name -cf "$2.large" .`, b.tree, b.treeTar, goRoot)
	b.large = must(os.ReadFile(b.treeTar + ".large"))
	if b.data = b.large; *dataFile != "" {
		b.data = must(os.ReadFile(*dataFile))
	}
	b.data = sample(b.data, int(*limit)<<20)
	if b.overCache < 1 || len(b.data)/b.overCache < 1<<20 {
		check(fmt.Errorf("%d bytes of data cannot be %d times a cache of 1 MiB or more; change -data, -limit or -over-cache", len(b.data), b.overCache))
	}
	fmt.Println(sh(`echo "$(nproc) cores of$(grep -m1 'model name' /proc/cpuinfo | cut -d: -f2), Linux $(uname -r | cut -d- -f1), $(go env GOVERSION)"`))
	for _, name := range chosen {
		b.scratch = filepath.Join(root, name)
		check(os.Mkdir(b.scratch, 0o755))
		parts[name](b)
		check(os.RemoveAll(b.scratch))
	}
}

// sample cuts data down to a limit, if there is one, and keeps it mixed.
func sample(data []byte, limit int) (part []byte) {
	const stretches = 8
	if limit == 0 || limit >= len(data) {
		return data
	}
	for i := range stretches {
		part = append(part, data[len(data)/stretches*i:][:limit/stretches]...)
	}
	return part
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func sh(script string, args ...string) string {
	return must(harness.Shell("", time.Hour, script, args...))
}

func number(text string) (n int64) {
	must(fmt.Sscan(strings.TrimSpace(text), &n))
	return n
}
