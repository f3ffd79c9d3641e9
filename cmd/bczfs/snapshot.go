package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/schedule"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newSnapshotCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "snapshot",
		Short: "Take, compare, restore and delete snapshots",
		Long: `A snapshot is the whole store at one instant. It copies nothing, and takes no
space until something changes. Each is a read-only directory:
MNT/.bczfs/snapshots/NAME.

MNT is any place on a mount, or a store's DATA. Only root and the user who
mounted it may create, delete and schedule snapshots, and restore in place.`,
		Example: `  bczfs snapshot create /mnt/bcz before-upgrade
  bczfs snapshot diff /mnt/bcz before-upgrade
  bczfs snapshot restore /mnt/bcz/etc before-upgrade`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newSnapshotCreateCommand(), newSnapshotListCommand(), newSnapshotDiffCommand(), newSnapshotHistoryCommand(),
		newSnapshotRestoreCommand(), newSnapshotDeleteCommand(), newSnapshotScheduleCommand())
	return command
}

// warnOfTrouble leaves standard output to programs.
func warnOfTrouble(command *cobra.Command, opened *fs.Client) error {
	trouble, err := opened.SnapshotTrouble(command.Context())
	warnOf(command, trouble)
	return err
}

func warnOf(command *cobra.Command, trouble store.SnapshotTrouble) {
	for _, warning := range report.Warnings(trouble) {
		command.PrintErrln("bczfs: warning:", warning)
	}
}

// optional returns the argument at an index, or "".
func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

func newSnapshotCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "create MNT [NAME]",
		Short: "Take a snapshot of the whole store",
		Long: `Take a snapshot with everything written so far, and print its name once it is
durable. NAME is by default the time in UTC.`,
		Example: `  bczfs snapshot create /mnt/bcz
  bczfs snapshot create /mnt/bcz before-upgrade`,
		Args: needs("MNT", "[NAME]"),
		RunE: func(command *cobra.Command, args []string) error {
			return withStore(command.Context(), args[0], false, func(opened *fs.Client) error {
				snapshot, err := opened.CreateSnapshot(command.Context(), optional(args, 1))
				if err != nil {
					return err
				}
				if command.Println(text.Name(snapshot.Name)); opened.IsPart() {
					command.PrintErrf("bczfs: the snapshot is of the whole store, and not only of %s\n", text.Name(args[0]))
				}
				return nil
			})
		},
	}
}

func newSnapshotListCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "list [flags] MNT",
		Short: "List snapshots, and what deleting each would free",
		Long: `List the snapshots, oldest first. SIZE is that of their files. FREES is the
stored data that only that one has, so deleting several may free more than
their sum.`,
		Example: "  bczfs snapshot list /mnt/bcz",
		Args:    needs("MNT"),
		RunE: func(command *cobra.Command, args []string) error {
			return withStore(command.Context(), args[0], true, func(opened *fs.Client) error {
				list, err := opened.Snapshots(command.Context())
				if err == nil && !asJSON {
					err = warnOfTrouble(command, opened)
				}
				switch {
				case err != nil:
					return err
				case asJSON:
					return report.WriteSnapshotsJSON(command.OutOrStdout(), list)
				case len(list) == 0:
					command.Println("there are no snapshots; bczfs snapshot create takes one")
					return nil
				}
				command.Print(report.SnapshotTable(list))
				return nil
			})
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}

func newSnapshotDiffCommand() *cobra.Command {
	var asJSON, verbose bool
	command := &cobra.Command{
		Use:   "diff [flags] MNT NAME [NAME]",
		Short: "List the paths that were added, changed or removed",
		Long: `List the paths that differ between a snapshot and a second one, or the present.
A path has changed if its type, owner, permissions, attributes or policy have,
or, unless it is a directory, its contents or modification time. With --verbose
or --json, a further field says whether its contents differ, or only metadata.`,
		Example: `  bczfs snapshot diff /mnt/bcz monday
  bczfs snapshot diff --json /mnt/bcz monday tuesday`,
		Args: needs("MNT", "NAME", "[NAME]"),
		RunE: func(command *cobra.Command, args []string) error {
			changes := []store.Change{}
			err := withStore(command.Context(), args[0], true, func(opened *fs.Client) error {
				return opened.Diff(command.Context(), args[1], optional(args, 2), func(change store.Change) error {
					changes = append(changes, change)
					return nil
				})
			})
			if err != nil {
				return err
			}
			slices.SortFunc(changes, func(a, b store.Change) int { return strings.Compare(a.Path, b.Path) })
			if asJSON {
				return report.WriteChangesJSON(command.OutOrStdout(), changes)
			}
			return report.WriteChanges(command.OutOrStdout(), changes, verbose)
		},
	}
	command.Flags().BoolVarP(&verbose, "verbose", "v", false, "tell changed contents from changed metadata")
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}

func newSnapshotRestoreCommand() *cobra.Command {
	var to string
	command := &cobra.Command{
		Use:   "restore [flags] PATH NAME",
		Short: "Put a file, a directory or everything back",
		Long: `Make PATH what it was in the snapshot NAME, by sharing its data. PATH is a file
or a directory, there or not, or MNT for the whole tree. In a store that is not
mounted, write it as DATA/PATH. What has been added under it since is removed.

It first takes a snapshot of the present, so nothing is lost, and changes under
PATH wait until it ends. If it is interrupted, the mount goes on with it, or the
next mount does. A file that is damaged in the snapshot is left as it is.

With --to, PATH stays as it is, and what it was appears at DEST in the same
store, or in DEST if that is a directory. That is a clone: it replaces nothing,
takes no snapshot, and needs only the rights that cp would.`,
		Example: `  bczfs snapshot restore /mnt/bcz/notes.txt monday
  bczfs snapshot restore /mnt/bcz/notes.txt monday --to /mnt/bcz/notes.old
  bczfs snapshot restore /mnt/bcz monday`,
		Args: needs("PATH", "NAME"),
		RunE: func(command *cobra.Command, args []string) error {
			// An empty DEST, as from a variable that is not set, must not mean a restore in place.
			if command.Flags().Changed("to") {
				return restoreTo(command, args[0], args[1], to)
			}
			dir, rest := splitInStore(args[0])
			return withStore(command.Context(), dir, false, func(opened *fs.Client) error {
				begun := false
				err := opened.Restore(command.Context(), rest, args[1], func(saved store.Snapshot) {
					begun = true
					command.Printf("saved the present state as the snapshot %s\n", text.Name(saved.Name))
				})
				if err == nil {
					command.Printf("restored %s from %s\n", text.Name(args[0]), text.Name(args[1]))
				} else if begun && command.Context().Err() != nil {
					command.PrintErrf("%s is partly restored; the mount goes on with it, or else the next one finishes it\n", text.Name(args[0]))
				}
				return err
			})
		},
	}
	command.Flags().StringVar(&to, "to", "", "put the old version at `DEST`, and leave PATH alone")
	return command
}

func restoreTo(command *cobra.Command, path, name, dest string) error {
	// To a clone, no snapshot means the present.
	if name == "" || dest == "" {
		return usageError{errors.New("NAME or DEST is empty; name the snapshot, and where its version is to go")}
	}
	dir, rest := splitInStore(path)
	to, toRest, mounted := findInStore(dest)
	if _, _, inData := fs.SplitData(to); !mounted && !inData {
		return fmt.Errorf("%q is not in the store; name a place on its mount, or DATA/PATH. To copy a version out, use cp -a on MNT/.bczfs/snapshots", dest)
	}
	if toRest != "" {
		to = filepath.Join(to, toRest)
	}
	var copied store.Copied
	err := withStore(command.Context(), dir, false, func(opened *fs.Client) (err error) {
		copied, err = opened.Clone(command.Context(), fs.CloneSource{Path: rest, Snapshot: name}, to)
		return err
	})
	if err != nil {
		return fmt.Errorf("restore %q from the snapshot %q: %w", path, name, err)
	}
	command.Printf("restored %s from %s to %s\n", text.Name(path), text.Name(name), text.Name(copied.Path))
	warnOfStripped(command, copied)
	return nil
}

func newSnapshotDeleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete MNT NAME...",
		Short: "Delete snapshots, and free their space",
		Long: `Delete snapshots, and return once the extents that only they used are free. It
works on a full disk. If it is interrupted, the mount goes on with it.`,
		Example: "  bczfs snapshot delete /mnt/bcz monday tuesday",
		Args: func(command *cobra.Command, args []string) error {
			return needs(append([]string{"MNT"}, slices.Repeat([]string{"NAME"}, max(len(args)-1, 1))...)...)(command, args)
		},
		RunE: func(command *cobra.Command, args []string) error {
			return withStore(command.Context(), args[0], false, func(opened *fs.Client) error { return opened.DeleteSnapshots(command.Context(), args[1:]...) })
		},
	}
}

func newSnapshotScheduleCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "schedule MNT [COUNTS]",
		Short: "Take snapshots regularly, and delete old ones",
		Long: `Keep the first snapshot of each of the last so many hours, days, weeks and
months in UTC. COUNTS has any of hourly=N, daily=N, weekly=N and monthly=N,
separated by commas, or is off. Without it, print the schedule.

The store remembers it. None is taken while nothing changes, and only those
that the schedule took are deleted. With off, they all stay.`,
		Example: `  bczfs snapshot schedule /mnt/bcz hourly=24,daily=7
  bczfs snapshot schedule /mnt/bcz off`,
		Args: needs("MNT", "[COUNTS]"),
		RunE: func(command *cobra.Command, args []string) error {
			if len(args) == 1 {
				return withStore(command.Context(), args[0], true, func(opened *fs.Client) error {
					current, err := opened.Schedule(command.Context())
					if err != nil {
						return err
					}
					command.Println(schedule.String(current))
					return warnOfTrouble(command, opened)
				})
			}
			next, err := schedule.Parse(args[1])
			if err != nil {
				return usageError{err}
			}
			return withStore(command.Context(), args[0], false, func(opened *fs.Client) error {
				if err := opened.SetSchedule(command.Context(), next); err != nil {
					return err
				}
				return warnOfTrouble(command, opened)
			})
		},
	}
}
