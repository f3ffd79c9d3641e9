package main

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"bczfs/bicrit"
)

// Each file gives blocks from all over it, up to these many and this many bytes.
const maxLevelBlocks, maxLevelBytes = 32, 1 << 20

// checkLevels prints the quick encoder's predicted time over the time that the
// optimal one allows, block by block.
func checkLevels(paths []string, extent string) error {
	type block struct {
		file string
		data []byte
		time float64
	}
	var blocks []block
	for _, path := range paths {
		in, err := readInput([]string{path}, extent)
		if err != nil {
			return err
		}
		count := min(len(in.blocks), maxLevelBlocks, max(maxLevelBytes/in.extent, 1))
		for i := range count {
			blocks = append(blocks, block{file: filepath.Base(path), data: in.blocks[i*len(in.blocks)/count]})
		}
	}
	fmt.Printf("%d blocks of %s: Quick's time over Optimal's bound\n\n", len(blocks), extent)
	fmt.Println("| Level | All together | Median | Blocks over 1.1, % | Under 0.9, % | Least | Most | Size over Optimal's |")
	fmt.Println("| --- | ---: | ---: | ---: | ---: | ---: | --- | ---: |")
	e := bicrit.NewEncoder(bicrit.Options{})
	for _, level := range []float64{0, 0.2, 0.4, 0.6, 0.8, 1} {
		var time, bound, size, least, over, under int64
		for i := range blocks {
			b := &blocks[i]
			_, quick, err := e.Quick(context.Background(), nil, b.data, bicrit.Level(level))
			if err != nil {
				return err
			}
			_, best, err := e.Optimal(context.Background(), nil, b.data, bicrit.Level(level))
			if err != nil {
				return err
			}
			time, bound = time+quick.Predicted.Nanoseconds(), bound+best.Bound.Nanoseconds()
			size, least = size+int64(quick.Size), least+int64(best.Size)
			if b.time = ratio(quick.Predicted.Nanoseconds(), best.Bound.Nanoseconds()); b.time > 1.1 {
				over++
			} else if b.time < 0.9 {
				under++
			}
		}
		slices.SortStableFunc(blocks, func(a, b block) int { return cmp.Compare(a.time, b.time) })
		count, worst := int64(len(blocks)), blocks[len(blocks)-1]
		fmt.Printf("| %v | %.2f | %.2f | %.0f | %.0f | %.2f | %.2f, %q | %+.1f%% |\n", level, ratio(time, bound), blocks[count/2].time,
			100*ratio(over, count), 100*ratio(under, count), blocks[0].time, worst.time, worst.file, 100*ratio(size, least)-100)
	}
	fmt.Println()
	return nil
}
