package main

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"bczfs/bicrit"
)

// checkModel prints mean over predicted decode time for each file and preset, after a fresh calibration.
func checkModel(paths []string) error {
	model, err := bicrit.Calibrate(context.Background())
	if err != nil {
		return err
	}
	e := bicrit.NewEncoder(bicrit.Options{Model: &model})
	var cells [][]*coldBlock // by file, then by preset
	for _, path := range paths {
		for _, p := range coldPresets {
			blocks, err := p.encode(e, path)
			if err != nil {
				return err
			}
			cells = append(cells, blocks)
		}
	}
	all := slices.Concat(cells...)
	if err := timeCold(all, whole); err != nil {
		return err
	}
	fmt.Println("Measured over predicted decode time\n\n| File | hot | balanced | archive |\n| --- | ---: | ---: | ---: |")
	for i, path := range paths {
		fmt.Printf("| %s |", filepath.Base(path))
		for _, blocks := range cells[i*len(coldPresets):][:len(coldPresets)] {
			fmt.Printf(" %.2f |", overPredicted(blocks))
		}
		fmt.Println()
	}
	fmt.Printf("\nAll together %.2f.\n", overPredicted(all))
	return nil
}

func overPredicted(blocks []*coldBlock) float64 {
	var predicted time.Duration
	for _, b := range blocks {
		predicted += b.predicted
	}
	return float64(meanTime(blocks)) / float64(predicted)
}
