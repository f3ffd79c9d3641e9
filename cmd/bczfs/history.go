package main

import (
	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/fs"
)

func newSnapshotHistoryCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "history [flags] PATH",
		Short: "List the versions of a file or a directory",
		Long: `List each version of PATH with the first snapshot that has it, oldest first, and
then the present. CHANGE says how it differs from the one before: in contents,
or only in metadata. A directory's contents are all that is under it.

PATH need not be there any more. In a store that is not mounted, write it as
DATA/PATH.`,
		Example: `  bczfs snapshot history /mnt/bcz/notes.txt
  bczfs snapshot history --json /srv/data/notes.txt`,
		Args: needs("PATH"),
		RunE: func(command *cobra.Command, args []string) error {
			dir, rest := splitInStore(args[0])
			return withStore(command.Context(), dir, true, func(opened *fs.Client) error {
				versions, err := opened.History(command.Context(), rest)
				switch {
				case err != nil:
					return err
				case asJSON:
					return report.WriteVersionsJSON(command.OutOrStdout(), versions)
				}
				command.Print(report.VersionTable(versions))
				return nil
			})
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}

// splitInStore is target.Split that also takes DATA/PATH for a path in the store.
func splitInStore(path string) (dir, rest string) {
	dir, rest, mounted := findInStore(path)
	if mounted {
		return target.Split(dir)
	}
	return dir, rest
}
