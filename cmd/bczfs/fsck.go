package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// The exit codes of fsck(8).
const (
	fsckRepaired = 1
	fsckDamaged  = 4
	fsckFailed   = 8
	fsckUsage    = 16
)

func usageCode(command *cobra.Command) int {
	if command.Name() == "fsck" || command.Name() == "scrub" {
		return fsckUsage
	}
	return exitUsage
}

func newFsckCommand() *cobra.Command {
	var repair bool
	var remote fromBucket
	command := &cobra.Command{
		Use:   "fsck [flags] DATA",
		Short: "Verify a store, and repair it if asked to",
		Long: `Verify the index, its copy, all reference counts and every extent of a store
that is not mounted, and name each damaged file. Only --repair changes anything.

A repair mends what bczfs scrub would, and rebuilds the index. It moves a file
that has lost data to the same path under /lost+found, with holes where the
data was, so that no program takes it for whole. If commits are lost, it goes
back to the state before them, and names the later changes.` + fromBucketHelp + `

Exit codes: 0 no damage, 1 damage was repaired, 4 damage was found and left,
8 the check could not be made, 16 wrong usage.`,
		Example: `  bczfs fsck ./data
  bczfs fsck --repair ./data
  bczfs fsck --remote s3://bucket/logs ./scratch`,
		Args: needs("DATA"),
		RunE: func(command *cobra.Command, args []string) error {
			if repair && remote.url != "" {
				return usageError{errors.New("only the writer's DATA can be repaired; name that, and leave out --remote")}
			}
			if err := remote.fetchIndex(command, args[0]); errors.As(err, new(usageError)) {
				return err
			} else if err != nil {
				return exitError{fsckFailed, explainOffline(err)}
			}
			bar := progress.New("verifying")
			found, err := store.Check(command.Context(), args[0], store.CheckOptions{Repair: repair, Progress: bar.Set, Unlocker: passphrase.UnlockerIn(command.Context())})
			bar.Clear()
			report.WriteProblems(command.OutOrStdout(), found.Problems, repair && err == nil)
			if err != nil {
				return exitError{fsckFailed, explainOffline(err)}
			}
			warnOf(command, found.SnapshotTrouble)
			if found.EarlierLoss != nil && len(found.Problems) == 0 {
				command.Print(report.Loss(*found.EarlierLoss))
			}
			command.Printf("checked %s and %s: ", text.Count(found.Inodes, "inode", "inodes"), text.Count(found.Extents, "extent", "extents"))
			switch {
			case len(found.Problems) == 0 && found.EarlierLoss != nil:
				command.Println("nothing to repair, but that loss stays until its snapshots are deleted")
				return exitError{code: fsckDamaged}
			case len(found.Problems) == 0:
				command.Println("no damage")
				return nil
			case repair:
				command.Println(report.Repaired(found.Problems))
				return exitError{code: fsckRepaired}
			}
			command.Println(report.Unrepaired(found.Problems))
			return exitError{code: fsckDamaged}
		},
	}
	command.Flags().BoolVar(&repair, "repair", false, "make the store consistent, and say what was lost")
	remote.addFlags(command)
	return command
}

func newExportCommand() *cobra.Command {
	var snapshot string
	var remote fromBucket
	command := &cobra.Command{
		Use:   "export [flags] DATA DIR",
		Short: "Copy everything out of a store, without FUSE",
		Long: `Copy the whole tree of a store that is not mounted into the new or empty
directory DIR, with owners, modes, times, links, holes and extended attributes.

It goes on past damage, and then exits with 1. What is left of a damaged file
is written as NAME.damaged. The store is not changed.` + fromBucketHelp,
		Example: `  bczfs export ./data ./recovered
  bczfs export --snapshot monday ./data ./monday
  bczfs export --remote s3://bucket/logs ./scratch ./recovered`,
		Args: needs("DATA", "DIR"),
		RunE: func(command *cobra.Command, args []string) error {
			if snapshot == "" && command.Flags().Changed("snapshot") {
				return usageError{errors.New("the snapshot's NAME is empty")}
			}
			if err := remote.fetchIndex(command, args[0]); err != nil {
				return explainOffline(err)
			}
			bar := progress.New("exporting")
			exported, err := store.Export(command.Context(), args[0], args[1], store.ExportOptions{
				Snapshot: snapshot, Progress: bar.Set, Unlocker: passphrase.UnlockerIn(command.Context()),
			})
			bar.Clear()
			report.WriteProblems(command.OutOrStdout(), exported.Problems, true)
			if err != nil {
				return explainOffline(err)
			}
			command.Printf("exported %s to %s\n", text.Count(exported.Entries, "entry", "entries"), text.Name(args[1]))
			if len(exported.Problems) > 0 {
				return fmt.Errorf("the export is incomplete: see the %s above", text.Count(int64(len(exported.Problems)), "problem", "problems"))
			}
			return nil
		},
	}
	command.Flags().StringVar(&snapshot, "snapshot", "", "copy the snapshot `NAME`, not the present")
	remote.addFlags(command)
	return command
}

func explainOffline(err error) error {
	if errors.Is(err, store.ErrInUse) {
		return fmt.Errorf("%w; run bczfs umount on its mount point first", err)
	}
	return err
}
