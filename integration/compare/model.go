package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// checkModel prints measured over predicted decode time for each file and
// policy, after a fresh calibration that leaves the user's own alone.
func checkModel(program string, paths []string) error {
	config, err := os.MkdirTemp("", "compare")
	if err != nil {
		return err
	}
	defer os.RemoveAll(config)
	run := func(args ...string) ([]byte, error) {
		command := exec.Command(program, args...)
		command.Env, command.Stderr = append(os.Environ(), "XDG_CONFIG_HOME="+config), os.Stderr
		return command.Output()
	}
	if _, err := run("calibrate"); err != nil {
		return fmt.Errorf("calibrate: %w", err)
	}
	args, header, rule := []string{"bench", "--json"}, "| File |", "| --- |"
	for _, spec := range []string{"level=0", "level=0.2", "level=0.4", "level=0.6", "level=0.8", "level=1", "hot", "archive"} {
		args, header, rule = append(args, "--policy", spec), header+" "+spec+" |", rule+" ---: |"
	}
	fmt.Printf("Measured over predicted decode time\n\n%s\n%s\n", header, rule)

	var timeErrors []float64
	for _, path := range paths {
		output, err := run(append(args, "--", path)...)
		var results []struct {
			Predicted float64 `json:"predicted_ns"`
			Measured  float64 `json:"measured_ns"`
		}
		if err == nil {
			err = json.Unmarshal(output, &results)
		}
		if err != nil {
			return fmt.Errorf("bench %s: %w", path, err)
		}
		fmt.Printf("| %s |", filepath.Base(path))
		for _, r := range results {
			fmt.Printf(" %.2f |", r.Measured/r.Predicted)
			timeErrors = append(timeErrors, 100*math.Abs(r.Measured/r.Predicted-1))
		}
		fmt.Println()
	}
	if len(timeErrors) == 0 {
		return errors.New("the files are empty")
	}
	slices.Sort(timeErrors)
	fmt.Printf("\nMedian error %.1f%%, worst %.1f%%.\n", timeErrors[len(timeErrors)/2], timeErrors[len(timeErrors)-1])
	return nil
}
