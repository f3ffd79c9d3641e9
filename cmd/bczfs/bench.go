package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/bench"
	"bczfs/cmd/bczfs/internal/hostmodel"
	"bczfs/cmd/bczfs/internal/outfile"
	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/sample"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/policies"
)

var defaultBenchPolicies = []string{
	"level=0", "level=0.1", "level=0.2", "level=0.4", "level=0.6", "level=0.8", "level=1", "hot", "balanced", "archive",
}

type benchFlags struct {
	specs       []string
	first, svg  string
	json, force bool
}

func newBenchCommand() *cobra.Command {
	var f benchFlags
	command := &cobra.Command{
		Use:   "bench [flags] FILE...",
		Short: "Show the trade-off between size and decode speed for your files",
		Long: `Encode each FILE in memory under each policy, and time its decoding on one
core. The default policies are levels from 0 to 1 and the presets. Encoding runs
at a few MB/s a core for each policy, so use --first on large files. A FILE
that is a directory stands for a sample of up to 16 MiB of the files under it.
Extents are encoded whole, with no dictionary; bczfs policy set --dry-run tells
what a store would take.`,
		Example: `  bczfs bench access.log
  bczfs bench --first 16MiB --svg curve.svg dump.sql disk.img
  bczfs bench --json --policy speed=5GB/s --policy size=30% index.bin`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("FILE is missing")
			}
			return nil
		},
		RunE: func(command *cobra.Command, paths []string) error {
			if f.svg == "" {
				_, err := runBench(command, paths, f)
				return err
			}
			// Opening the plot first finds a bad path before the long work.
			err := outfile.Write(f.svg, outfile.Options{Replace: f.force, Mode: 0o666}, func(w io.Writer) error {
				results, err := runBench(command, paths, f)
				if err == nil {
					_, err = io.WriteString(w, bench.Chart(results).SVG())
				}
				return err
			})
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists; choose another name, or replace it with --force", f.svg)
			}
			return err
		},
	}
	flags := command.Flags()
	flags.StringArrayVarP(&f.specs, "policy", "p", nil, "measure `SPEC`; may be repeated")
	flags.StringVar(&f.first, "first", "", "use only the first `SIZE` of each file")
	flags.BoolVar(&f.json, "json", false, "print JSON, an object for each file and policy")
	flags.StringVar(&f.svg, "svg", "", "also plot size against decode speed in `FILE`")
	flags.BoolVarP(&f.force, "force", "f", false, "replace the plot if it exists")
	return command
}

func runBench(command *cobra.Command, paths []string, f benchFlags) ([][]bench.Result, error) {
	runner, err := newBenchRunner(f.specs)
	if err != nil {
		return nil, err
	}
	inputs, total, err := benchInputs(command.Context(), paths, f.first, runner.Policies)
	if err != nil {
		return nil, err
	}
	if runner.Model, err = commandModel(command, slices.ContainsFunc(runner.Policies, policies.Policy.Absolute)); err != nil {
		return nil, err
	}
	bar, done := progress.New("measuring"), int64(0)
	defer bar.Clear()
	runner.Progress = func(bytes int64) {
		done += bytes
		bar.Set(done/int64(len(runner.Policies)), total)
	}
	results := make([][]bench.Result, len(paths))
	for i, input := range inputs {
		if results[i], err = input.measure(command.Context(), runner); err != nil {
			return nil, err
		}
	}
	bar.Clear()

	if f.json {
		return results, report.WriteJSON(command.OutOrStdout(), slices.Concat(results...))
	}
	table := bench.Table(results)
	if _, err := hostmodel.Load(); err != nil {
		table += "MODEL is another machine's; \"bczfs calibrate\" fits it to this one.\n"
	}
	_, err = io.WriteString(command.OutOrStdout(), table)
	return results, err
}

func newBenchRunner(specs []string) (*bench.Runner, error) {
	if len(specs) == 0 {
		specs = defaultBenchPolicies
	}
	runner := new(bench.Runner)
	for _, spec := range specs {
		policy, err := policies.Parse(spec)
		if err != nil {
			return nil, usageError{err}
		}
		runner.Policies = append(runner.Policies, policy)
	}
	return runner, nil
}

// benchInput is the first bytes of a file, or of a directory's sample.
type benchInput struct {
	path   string
	size   int64
	sample io.Reader
}

func (in benchInput) measure(ctx context.Context, runner *bench.Runner) ([]bench.Result, error) {
	if in.sample != nil {
		return runner.File(ctx, in.path, in.sample, in.size)
	}
	file, err := os.Open(in.path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return runner.File(ctx, in.path, file, in.size)
}

// benchInputs also returns the sum of their sizes.
func benchInputs(ctx context.Context, paths []string, first string, compared []policies.Policy) (inputs []benchInput, total int64, err error) {
	limit := ^uint64(0)
	if first != "" {
		if limit, err = text.ParseBytes("--first", first); err != nil {
			return nil, 0, usageError{err}
		}
	}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return nil, 0, err
		}
		input := benchInput{path: path, size: info.Size()}
		if info.IsDir() {
			if err := checkNotData(path); err != nil {
				return nil, 0, err
			}
			taken, err := sample.Take(ctx, path, compared, sample.Everything)
			if err != nil {
				return nil, 0, err
			}
			input.size, input.sample = int64(len(taken.Data)), bytes.NewReader(taken.Data)
		} else if !info.Mode().IsRegular() {
			return nil, 0, fmt.Errorf("%s is neither a regular file nor a directory; save its data in a file first", path)
		}
		input.size = int64(min(uint64(input.size), limit))
		inputs, total = append(inputs, input), total+input.size
	}
	return inputs, total, nil
}
