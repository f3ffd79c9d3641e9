package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newRemoteCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "remote",
		Short: "Watch, sync and detach a store's S3 bucket",
		Long: `bczfs mount --remote keeps a store in an S3 bucket, and DATA then holds its
index, what is not uploaded yet, and a cache.

MNT is any place on a mount, or a store's DATA. These commands are for root and
the user who mounted it.`,
		Example: `  bczfs mount --remote s3://bucket/logs -o local=20GiB ./data ./mnt
  bczfs remote status ./mnt
  bczfs remote sync ./mnt`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newRemoteStatusCommand(), newRemoteSyncCommand(), newRemoteDetachCommand())
	return command
}

func newRemoteStatusCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "status [flags] [MNT]",
		Short: "Show what is here, what is there and what awaits upload",
		Long: `Show the bytes here and in the bucket, what awaits upload and for how long, the
requests since mounting, and the last error. It makes no request itself.
With no MNT it is the mount you stand in, or else every mount with a bucket.`,
		Example: `  bczfs remote status /mnt/bcz
  bczfs remote status --json ./data`,
		Args: needs("[MNT]"),
		RunE: func(command *cobra.Command, args []string) error {
			remotes, err := gatherRemotes(command.Context(), args)
			if asJSON {
				return errors.Join(err, report.WriteJSON(command.OutOrStdout(), remotes...))
			}
			return errors.Join(err, report.WriteRemotes(command.OutOrStdout(), remotes...))
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print one JSON object for each store")
	return command
}

func gatherRemotes(ctx context.Context, args []string) (remotes []report.Remote, err error) {
	paths := args
	if len(args) == 0 {
		paths, err = target.Defaults()
	}
	for _, path := range paths {
		status, place, statusErr := target.RemoteStatus(ctx, path)
		if statusErr == nil {
			remotes = append(remotes, report.Remote{Place: place, RemoteStatus: status})
		} else if len(args) > 0 || !errors.Is(statusErr, store.ErrNoRemote) {
			err = errors.Join(err, statusErr)
		}
	}
	if err == nil && len(remotes) == 0 {
		err = fmt.Errorf("%q: %w", paths[0], store.ErrNoRemote)
	}
	return remotes, err
}

func newRemoteSyncCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "sync MNT",
		Short: "Wait until the bucket has everything written so far",
		Long: `Upload now, and return once the bucket alone is enough to recover everything
written so far. On a read-only mount that follows the writer, catch up now.

It fails if the bucket cannot be reached for the mount's wait=. It is safe to
interrupt, and a mount goes on uploading.`,
		Example: "  bczfs remote sync /mnt/bcz",
		Args:    needs("MNT"),
		RunE: func(command *cobra.Command, args []string) error {
			status, err := transfer(command.Context(), args[0], "syncing", (*fs.Client).SyncRemote)
			switch {
			case err != nil:
				return err
			case status.Role == store.RoleFollower:
				command.Printf("caught up with %s\n", text.Name(status.URL))
			default:
				command.Printf("%s has everything written so far\n", text.Name(status.URL))
			}
			return nil
		},
	}
}

func newRemoteDetachCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "detach MNT",
		Short: "Bring all data home, and stop using the bucket",
		Long: `Download whatever DATA lacks, and make the store a local one. The mount stays
usable meanwhile. If it is interrupted or fails, the store stays attached.

The bucket's objects are left as they are, for you to keep or delete.`,
		Example: "  bczfs remote detach /mnt/bcz",
		Args:    needs("MNT"),
		RunE: func(command *cobra.Command, args []string) error {
			status, err := transfer(command.Context(), args[0], "downloading", (*fs.Client).Detach)
			if err == nil {
				command.Printf("all data is now in DATA; the objects under %s/ are yours to keep or delete\n", text.Name(status.URL))
			}
			return err
		},
	}
}

// transfer runs a job under a progress bar, and returns the status from before it.
func transfer(ctx context.Context, path, label string, job func(*fs.Client, context.Context, store.Progress) error) (store.RemoteStatus, error) {
	status, _, err := target.RemoteStatus(ctx, path)
	if err != nil {
		return status, err
	}
	if status.Role == store.RoleReadOnly {
		return status, fmt.Errorf("%q is a writer's DATA that is mounted read-only; mount it writable, or unmount it and name DATA", path)
	}
	return status, withStore(ctx, path, status.Role == store.RoleFollower, func(opened *fs.Client) error {
		bar := progress.New(label)
		defer bar.Clear()
		return job(opened, ctx, bar.Set)
	})
}
