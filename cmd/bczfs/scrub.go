package main

import (
	"errors"
	"log/slog"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/store"
)

func newScrubCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "scrub [flags] PATH",
		Short: "Check all stored data, and mend it from parity",
		Long: `Read all that a store has, snapshots and any bucket included, and mend damage
from parity, the bucket or the index's copy. It gives nothing up. PATH is a
mount, which stays in use, or a store's DATA. If it is interrupted, the next
scrub goes on where it was.

A mount does this by itself once a month, without downloading from a bucket.

Exit codes: 0 no damage, 1 damage was mended, 4 damage is left, 8 the check
could not be made, 16 wrong usage.`,
		Example: `  bczfs scrub /mnt/bcz
  bczfs scrub --json ./data`,
		Args: needs("PATH"),
		RunE: func(command *cobra.Command, args []string) error {
			// The report has the damage, so the log need not.
			log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError + 1}))
			opened, _, err := target.Open(command.Context(), args[0], store.Options{Paused: true, Log: log})
			if err != nil {
				return exitError{fsckFailed, err}
			}
			bar := progress.New("scrubbing")
			found, err := opened.Scrub(command.Context(), bar.Set)
			bar.Clear()
			closeErr := opened.Close()
			if err == nil && asJSON {
				err = report.WriteScrubJSON(command.OutOrStdout(), found)
			} else if err == nil {
				command.Print(report.Scrub(found))
			}
			switch {
			case err != nil || closeErr != nil && !errors.Is(closeErr, store.ErrLost):
				return exitError{fsckFailed, errors.Join(err, closeErr)}
			case len(found.Losses) > 0:
				return exitError{code: fsckDamaged}
			case closeErr != nil || slices.ContainsFunc(found.Mends, func(mend store.Mend) bool { return !mend.Done }):
				return exitError{fsckDamaged, closeErr}
			case len(found.Mends) > 0:
				return exitError{code: fsckRepaired}
			}
			return nil
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}
