package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
)

func newQuotaCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "quota",
		Short: "Limit the size and the number of files in a directory",
		Long: `A quota limits all that is under a directory: the sizes of the files, before
compression, and the number of names. Whatever would add past it fails with
"Disk quota exceeded". Deleting always works, and df of the directory shows it.

Quotas may be nested. Only root and the user who mounted the store may set them.`,
		Example: `  bczfs quota set /mnt/bcz/home/ann 20GiB --files 500000
  bczfs quota list /mnt/bcz`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newQuotaSetCommand(), newQuotaUnsetCommand(), newQuotaListCommand())
	return command
}

// noLimit is typed for a limit that is not to be set.
const noLimit = "none"

// parseLimits returns 0 for a limit that is not set.
func parseLimits(size, files string) (maxBytes, maxFiles int64, err error) {
	isSet := func(typed string) bool { return !strings.EqualFold(strings.TrimSpace(typed), noLimit) }
	if !isSet(size) && !isSet(files) {
		return 0, 0, errors.New("that limits nothing; give a SIZE or --files, or run bczfs quota unset")
	}
	if isSet(size) {
		bytes, err := text.ParseBytes("SIZE", size)
		if err != nil {
			return 0, 0, fmt.Errorf("%w, or %s", err, noLimit)
		} else if bytes >= math.MaxInt64 {
			return 0, 0, fmt.Errorf("SIZE %q is too large; give less than 8EiB, or %s", size, noLimit)
		}
		maxBytes = int64(bytes)
	}
	if isSet(files) {
		if maxFiles, err = strconv.ParseInt(strings.TrimSpace(files), 10, 63); err != nil || maxFiles <= 0 {
			return 0, 0, fmt.Errorf("--files %q is not a count; give a number above 0 in digits alone, as in 500000, or %s", files, noLimit)
		}
	}
	return maxBytes, maxFiles, nil
}

func newQuotaSetCommand() *cobra.Command {
	var files string
	command := &cobra.Command{
		Use:   "set [flags] PATH SIZE",
		Short: "Give a directory a quota, or replace the one that it has",
		Long: `Limit the sizes of the files under the directory PATH to SIZE, and with --files
the number of names there, those of directories and links included. SIZE may be
none. PATH may also be a store's DATA, for its whole tree.

A limit may be less than is used already. Nothing is then deleted, and nothing
can be added.`,
		Example: `  bczfs quota set /mnt/bcz/home/ann 20GiB
  bczfs quota set /mnt/bcz/spool none --files 10000`,
		Args: needs("PATH", "SIZE"),
		RunE: func(command *cobra.Command, args []string) error {
			maxBytes, maxFiles, err := parseLimits(args[1], files)
			if err != nil {
				return usageError{err}
			}
			return withStore(command.Context(), args[0], false, func(opened *fs.Client) error {
				quota, err := opened.SetQuota(command.Context(), maxBytes, maxFiles)
				if err != nil {
					return err
				}
				command.Printf("%s uses %s\n", text.Name(args[0]), report.QuotaUse(quota))
				if report.IsOver(quota) {
					command.PrintErrln("bczfs: warning: that is over the limit, so nothing can be added until some is deleted")
				}
				return nil
			})
		},
	}
	command.Flags().StringVar(&files, "files", noLimit, "allow at most `N` names")
	return command
}

func newQuotaUnsetCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unset PATH",
		Short:   "Take a directory's quota away",
		Long:    "Take the quota of the directory PATH away. Those above it and under it stay.",
		Example: "  bczfs quota unset /mnt/bcz/home/ann",
		Args:    needs("PATH"),
		RunE: func(command *cobra.Command, args []string) error {
			return withStore(command.Context(), args[0], false, func(opened *fs.Client) error { return opened.UnsetQuota(command.Context()) })
		},
	}
}

func newQuotaListCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "list [flags] PATH",
		Short: "List quotas, and how much of each is used",
		Long: `List the quotas above PATH, on it and under it, by their paths from there. PATH
is any place on a mount, or a store's DATA. Other users see only those of the
directories that they may list, and the tightest limits in force at PATH.`,
		Example: `  bczfs quota list /mnt/bcz
  bczfs quota list --json .`,
		Args: needs("PATH"),
		RunE: func(command *cobra.Command, args []string) error {
			return withStore(command.Context(), args[0], true, func(opened *fs.Client) error {
				list, err := opened.Quotas(command.Context())
				switch {
				case err != nil:
					return err
				case asJSON:
					return report.WriteQuotasJSON(command.OutOrStdout(), list)
				case len(list) == 0:
					command.Println("there are no quotas here; bczfs quota set makes one")
				default:
					command.Print(report.QuotaTable(list))
				}
				return nil
			})
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}
