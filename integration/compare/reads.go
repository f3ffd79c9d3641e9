package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"bczfs/bicrit"
)

// timeReads prints the mean time to decode a block up to a random page, and to its end.
func timeReads(paths []string) error {
	const page = 4 << 10
	randomPage := func(size int) int { return (rand.IntN(size)/page + 1) * page }
	fmt.Println("| Preset | Up to a random 4 KiB, µs | Whole block, µs |\n| --- | ---: | ---: |")
	for _, p := range coldPresets {
		blocks, err := p.encode(bicrit.NewEncoder(bicrit.Options{}), paths...)
		if err != nil {
			return err
		}
		fmt.Printf("| `%s` |", p.name)
		for _, want := range []func(int) int{randomPage, whole} {
			if err := timeCold(blocks, want); err != nil {
				return err
			}
			fmt.Printf(" %.0f |", float64(meanTime(blocks))/float64(time.Microsecond)/float64(len(blocks)))
			for _, b := range blocks {
				b.times = nil
			}
		}
		fmt.Println()
	}
	return nil
}
