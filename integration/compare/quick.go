package main

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"bczfs/bicrit"
	"bczfs/policies"
)

//go:embed rivals/rivals.c
var rivalsSource []byte

// quickRounds is how often the codecs take turns. Each block keeps its least times.
const quickRounds = 5

// timing is one block's size, and its nanoseconds of thread CPU time. A block is
// decoded once, straight after it is encoded, so the CPU cannot learn its branches.
type timing struct{ size, encode, decode int64 }

// timed is a codec that times each of some blocks.
type timed struct {
	name string
	run  func(blocks [][]byte) ([]timing, error)
}

// compareQuick prints the quick encoder beside its rivals, under two presets.
func compareQuick(paths []string) error {
	dir, err := os.MkdirTemp("", "compare")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	rivals := filepath.Join(dir, "rivals")
	compile := exec.Command("cc", "-O2", "-o", rivals, "-x", "c", "-", "-l:libzstd.so.1", "-l:liblz4.so.1")
	compile.Stdin, compile.Stderr = bytes.NewReader(rivalsSource), os.Stderr
	if err := compile.Run(); err != nil {
		return fmt.Errorf("compile the rivals' timer, which needs cc, libzstd and liblz4: %w", err)
	}
	runtime.LockOSThread()
	if err := quickTable(paths, "balanced", library(rivals, "zstd", 3), library(rivals, "zstd", 7), library(rivals, "zstd", 9)); err != nil {
		return err
	}
	return quickTable(paths, "hot", library(rivals, "lz4", 4), library(rivals, "lz4", 9))
}

func quickTable(paths []string, preset string, rivals ...timed) error {
	policy, err := policies.Parse(preset)
	if err != nil {
		return err
	}
	in, err := readInput(paths, strconv.Itoa(policy.ExtentSize()))
	if err != nil {
		return err
	}
	codecs := append([]timed{quickCodec(policy)}, rivals...)
	best := make([][]timing, len(codecs))
	for range quickRounds {
		for i, codec := range codecs {
			timings, err := codec.run(in.blocks)
			if err != nil {
				return fmt.Errorf("%s: %w", codec.name, err)
			}
			for block, t := range best[i] {
				timings[block].encode, timings[block].decode = min(t.encode, timings[block].encode), min(t.decode, timings[block].decode)
			}
			best[i] = timings
		}
	}

	fmt.Printf("%s: %s extents, %s\n\n", preset, humanize.IBytes(uint64(in.extent)), humanize.IBytes(uint64(in.size)))
	fmt.Println("| Rival | Its size, % | Quick's size | Encode speed | Decode speed |\n| --- | ---: | ---: | ---: | ---: |")
	ours := total(best[0])
	for i, rival := range rivals {
		theirs := total(best[i+1])
		fmt.Printf("| %s | %.2f | %+.1f%% | %.2f× | %.2f× |\n", rival.name, 100*ratio(theirs.size, int64(in.size)),
			100*ratio(ours.size, theirs.size)-100, ratio(theirs.encode, ours.encode), ratio(theirs.decode, ours.decode))
	}
	fmt.Printf("\nQuick: %.2f%%, encoding at %.0f MB/s and decoding at %.0f MB/s.\n\n",
		100*ratio(ours.size, int64(in.size)), 1e3*ratio(int64(in.size), ours.encode), 1e3*ratio(int64(in.size), ours.decode))
	return nil
}

func ratio(a, b int64) float64 { return float64(a) / float64(b) }

func total(timings []timing) (sum timing) {
	for _, t := range timings {
		sum = timing{sum.size + t.size, sum.encode + t.encode, sum.decode + t.decode}
	}
	return sum
}

func threadNanos() int64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // Linux has this clock
	return t.Nano()
}

func quickCodec(policy policies.Policy) timed {
	e, back := bicrit.NewEncoder(bicrit.Options{}), make([]byte, policy.ExtentSize())
	var data, block []byte
	return timed{"bicrit quick", func(blocks [][]byte) (timings []timing, err error) {
		for _, original := range blocks {
			// The rivals too have just read theirs into a buffer.
			data = append(data[:0], original...)
			start := threadNanos()
			if block, _, err = e.Quick(context.Background(), block[:0], data, policy.Bound(int64(len(data)), int64(len(data)))); err != nil {
				return nil, err
			}
			middle := threadNanos()
			err = bicrit.Decode(back[:len(data)], block)
			timings = append(timings, timing{int64(len(block)), middle - start, threadNanos() - middle})
			if err != nil || !bytes.Equal(back[:len(data)], data) {
				return nil, fmt.Errorf("block %d does not decode to its input", len(timings))
			}
		}
		return timings, nil
	}}
}

// library runs the compiled rivals.c.
func library(program, name string, level int) timed {
	return timed{fmt.Sprintf("%s -%d", name, level), func(blocks [][]byte) ([]timing, error) {
		command := exec.Command(program, name, strconv.Itoa(level))
		for _, data := range blocks {
			command.Args = append(command.Args, strconv.Itoa(len(data)))
		}
		command.Stdin = bytes.NewReader(slices.Concat(blocks...))
		output, err := command.Output()
		timings, lines := make([]timing, len(blocks)), bytes.NewReader(output)
		for i := 0; err == nil && i < len(timings); i++ {
			_, err = fmt.Fscan(lines, &timings[i].size, &timings[i].encode, &timings[i].decode)
		}
		return timings, err
	}}
}
