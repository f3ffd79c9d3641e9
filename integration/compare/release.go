package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// releaseRounds is how often the two builds take turns on a file. Each keeps its least time.
const releaseRounds = 2

// compareRelease prints the optimal encoder beside that of a release, under each
// preset. The programs are ./meter, built from either source.
func compareRelease(release, current string, paths []string) error {
	for _, preset := range []string{"hot", "balanced", "archive"} {
		fmt.Printf("%s: the optimal encoder against the release's\n\n", preset)
		fmt.Println("| File | Encode, MB/s | Encode speed | Size | Predicted decode time |\n| --- | ---: | ---: | ---: | ---: |")
		var theirs, ours []timing
		var allBytes int64
		for _, path := range paths {
			data, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			best, err := takeTurns([]string{release, current}, preset, data)
			if err != nil {
				return err
			}
			printAgainst(fmt.Sprintf("%q", filepath.Base(path)), int64(len(data)), best[0], best[1])
			theirs, ours, allBytes = append(theirs, best[0]), append(ours, best[1]), allBytes+int64(len(data))
		}
		printAgainst("all", allBytes, total(theirs), total(ours))
		fmt.Println()
	}
	return nil
}

func takeTurns(meters []string, preset string, data []byte) ([]timing, error) {
	best := make([]timing, len(meters))
	for round := range releaseRounds {
		for i, meter := range meters {
			command := exec.Command(meter, preset)
			command.Stdin, command.Stderr = bytes.NewReader(data), os.Stderr
			output, err := command.Output()
			var t timing
			if err == nil {
				_, err = fmt.Sscan(string(output), &t.size, &t.decode, &t.encode)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", meter, err)
			}
			if round == 0 || t.encode < best[i].encode {
				best[i] = t
			}
		}
	}
	return best, nil
}

func printAgainst(name string, input int64, theirs, ours timing) {
	fmt.Printf("| %s | %.1f | %.2f× | %+.2f%% | %+.1f%% |\n", name, 1e3*ratio(input, ours.encode), ratio(theirs.encode, ours.encode),
		100*ratio(ours.size, theirs.size)-100, 100*ratio(ours.decode, theirs.decode)-100)
}
