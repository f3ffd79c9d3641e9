package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/hostmodel"
	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newOptimizeCommand() *cobra.Command {
	var pause, resume bool
	var workers int
	command := &cobra.Command{
		Use:     "optimize [flags] PATH",
		Aliases: []string{"optimise"},
		Short:   "Encode pending data and free dead space now",
		Long: `Do now, on all cores, what the background would do: encode the pending data at
PATH under its policy, and free dead space. PATH is a file or directory on a
mount, or a store's DATA. It is safe to interrupt.

The flags steer the mount's background optimiser instead, until it is unmounted.`,
		Example: `  bczfs optimize /mnt/bcz
  bczfs optimize --pause /mnt/bcz
  bczfs optimize --resume --workers 1 /mnt/bcz`,
		Args: needs("PATH"),
		RunE: func(command *cobra.Command, args []string) (err error) {
			steer := pause || resume || command.Flags().Changed("workers")
			if pause && resume || command.Flags().Changed("workers") && workers < 1 {
				return usageError{errors.New("give either --pause or --resume, and --workers from 1")}
			}
			log := commandLog(command)
			opened, _, err := target.Open(command.Context(), args[0], store.Options{ReadOnly: steer, Paused: true, Log: log, Model: modelSource(&hostmodel.Source{Log: log})})
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, opened.Close()) }()
			before, err := opened.Stats(command.Context(), store.StatsQuery{})
			switch {
			case err != nil:
				return err
			case steer:
				return steerOptimiser(command.Context(), opened, before.Optimiser, workers, pause, resume)
			}
			return optimize(command, opened, before)
		},
	}
	flags := command.Flags()
	flags.BoolVar(&pause, "pause", false, "pause the background optimiser")
	flags.BoolVar(&resume, "resume", false, "resume the background optimiser")
	flags.IntVar(&workers, "workers", 0, "let the background optimiser use `N` cores, at most half")
	return command
}

func steerOptimiser(ctx context.Context, opened *fs.Client, now *store.OptimiserStats, workers int, pause, resume bool) error {
	if now == nil {
		return errors.New("there is no background optimiser to steer here; name a writable mount of your own")
	}
	if workers == 0 {
		workers = now.Workers
	}
	return opened.SetOptimiser(ctx, workers, pause || now.Paused && !resume)
}

func optimize(command *cobra.Command, opened *fs.Client, before store.Stats) error {
	ctx, started := command.Context(), time.Now()
	finished := make(chan error, 1)
	go func() { finished <- opened.Optimize(ctx) }()
	bar := progress.New("optimising")
	bar.Set(0, before.PendingBytes)
	var err error
	for running := true; running; {
		select {
		case err = <-finished:
			running = false
		case <-time.After(progress.Interval):
			if !bar.Visible() {
				continue
			}
			if now, err := opened.Stats(ctx, store.StatsQuery{}); err == nil {
				bar.Set(before.PendingBytes-now.PendingBytes, before.PendingBytes)
			}
		}
	}
	bar.Clear()
	if err != nil {
		return fmt.Errorf("optimize: %w", err)
	}
	after, err := opened.Stats(ctx, store.StatsQuery{})
	if err != nil {
		return err
	}
	command.Printf("optimised %s in %s: %s now stored in %s, was %s\n", text.Bytes(before.PendingBytes), text.Duration(time.Since(started).Nanoseconds()),
		text.Bytes(after.LogicalBytes), text.Bytes(after.StoredBytes), text.Bytes(before.StoredBytes))
	if after.MissedBytes > 0 {
		command.Printf("the bound could not be met for %s, which is stored as near to it as it can be\n", text.Bytes(after.MissedBytes))
	}
	if after.PendingBytes > 0 {
		command.Printf("%s changed meanwhile and is still pending\n", text.Bytes(after.PendingBytes))
	}
	return nil
}
