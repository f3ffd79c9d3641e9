package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newUmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount MNT",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until all is durable",
		Long: `Unmount MNT, and return once all data is durable and the daemon has gone.
If the data cannot be saved or the mount is busy, it stays mounted.
A bind mount, or a copy in another mount namespace, keeps the daemon serving.

It waits for a store's bucket to have everything. If the bucket cannot be
reached, it unmounts, says what is only in DATA, and exits with 3.`,
		Example: "  bczfs umount /mnt/bcz",
		Args:    needs("MNT"),
		RunE: func(command *cobra.Command, args []string) error {
			bar := progress.New("uploading")
			err := fs.Unmount(command.Context(), args[0], bar.Set)
			bar.Clear()
			if unsent, ok := errors.AsType[*fs.UnsentError](err); ok {
				return exitError{exitUnsent, explainUnsent(args[0], unsent)}
			}
			if errors.Is(err, store.ErrUnsent) {
				return exitError{exitUnsent, fmt.Errorf("%q is unmounted, but %w", args[0], err)}
			}
			if errors.Is(err, fs.ErrMountedElsewhere) {
				return exitError{code: 0, cause: err}
			}
			return err
		},
	}
}

func explainUnsent(point string, unsent *fs.UnsentError) error {
	status, changes := unsent.Status, "the last changes"
	if status.UnsentSince.IsZero() && (status.Loss != "" || !status.FailingSince.IsZero()) {
		return fmt.Errorf("%q is unmounted, but %w", point, unsent)
	}
	if !status.UnsentSince.IsZero() {
		changes = "the changes since " + status.UnsentSince.Local().Format(time.DateTime)
	}
	cure := "the next mount tries again, and so does bczfs remote sync on that directory"
	if errors.Is(unsent.Cause, store.ErrTakenOver) {
		cure = "mount it with -o ro to copy them out"
	}
	return fmt.Errorf("%q is unmounted, but %s, with %s of data, are not in %s\n%w\nkeep %q, which has them: %s",
		point, changes, text.Bytes(status.UnsentBytes), status.URL, unsent.Cause, unsent.Data, cure)
}
