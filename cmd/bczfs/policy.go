package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/assign"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/policies"
)

const specHelp = `SPEC is any of a preset, a bound, an extent size and an effort, with commas:
  hot          fast to read, in 64 KiB extents
  balanced     the default, in 512 KiB extents
  archive      as small as can be, in 4 MiB extents
  auto         as archive, but as balanced where it is read
  none         not compressed
  level=0.4    between fastest (0) and smallest (1)
  speed=2GB/s  smallest that decodes at least this fast
  time=5ms     smallest that decodes each file within this time
  size=40%     fastest within this share of the original size
  extent=1MiB  the most that one small read decodes (4KiB to 64MiB)
  effort=quick stop after the quick pass; the default is best
  slack=5%     the space over archive's that auto may spend`

var completeSpec = cobra.FixedCompletions([]string{"hot", "balanced", "archive", "auto", "none"}, cobra.ShellCompDirectiveNoFileComp)

func newPolicyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "policy",
		Short: "Set and show how directories are compressed",
		Long: `A policy says how the files under a directory are compressed. A file follows
its own policy if it has one, and else that of the nearest directory above it.

` + specHelp,
		Example: `  bczfs policy set /mnt/bcz/old archive
  bczfs policy list /mnt/bcz`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newPolicySetCommand(), newPolicyGetCommand(), newPolicyUnsetCommand(), newPolicyListCommand(), newPolicyExportCommand(), newPolicyApplyCommand())
	return command
}

func newPolicySetCommand() *cobra.Command {
	var dryRun bool
	command := &cobra.Command{
		Use:   "set [flags] DIR SPEC",
		Short: "Give a directory or a file a policy",
		Long: `Give a directory or a file a policy. Its data is encoded again in the
background; bczfs optimize does it now. --dry-run changes nothing, and compares
SPEC, which may then be left out, with the presets on a sample of the data.

` + specHelp,
		Example: `  bczfs policy set /mnt/bcz/src hot
  bczfs policy set /mnt/bcz/datasets speed=2GB/s
  bczfs policy set /mnt/bcz/old archive,extent=16MiB
  bczfs policy set --dry-run /mnt/bcz/old`,
		Args: func(command *cobra.Command, args []string) error {
			if dryRun {
				return needs("DIR", "[SPEC]")(command, args)
			}
			return needs("DIR", "SPEC")(command, args)
		},
		ValidArgsFunction: func(command *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return nil, cobra.ShellCompDirectiveDefault
			}
			return completeSpec(command, args, typed)
		},
		RunE: func(command *cobra.Command, args []string) error {
			if len(args) == 1 {
				return estimate(command, args[0])
			}
			policy, err := policies.Parse(args[1])
			if err != nil {
				return usageError{err}
			}
			if dryRun {
				return estimate(command, args[0], policy)
			}
			return assign.Set(args[0], policy)
		},
	}
	command.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "only compare sizes, speeds and work, for any DIR")
	return command
}

func newPolicyUnsetCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unset DIR",
		Short:   "Let a directory or a file inherit its policy again",
		Example: "  bczfs policy unset /mnt/bcz/src",
		Args:    needs("DIR"),
		RunE:    func(_ *cobra.Command, args []string) error { return assign.Unset(args[0]) },
	}
}

func newPolicyGetCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "get PATH",
		Short:   "Print the policy in force for a path",
		Long:    "Print the policy in force for a path, its own or inherited, as a SPEC.",
		Example: "  bczfs policy get /mnt/bcz/src/main.go",
		Args:    needs("PATH"),
		RunE: func(command *cobra.Command, args []string) error {
			return eachTarget(command.Context(), args, func(opened *fs.Client, _ target.Place) error {
				inForce, err := opened.Policy(command.Context())
				if err == nil {
					_, err = fmt.Fprintln(command.OutOrStdout(), inForce.Policy)
				}
				return err
			})
		},
	}
}

func newPolicyListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list [PATH]",
		Short: "List the policies set at and under a path",
		Long: `List the policy in force at PATH and those set under it. With no PATH it is
the mount you stand in, or else every mount.`,
		Example: "  bczfs policy list /mnt/bcz",
		Args:    needs("[PATH]"),
		RunE: func(command *cobra.Command, args []string) error {
			return eachTarget(command.Context(), args, func(opened *fs.Client, place target.Place) error {
				inForce, err := opened.Policy(command.Context())
				if err != nil {
					return err
				}
				list, err := opened.Policies(command.Context())
				width := len(inForce.Policy)
				for _, assignment := range list {
					width = max(width, len(assignment.Policy))
				}
				if !inForce.Own {
					command.Printf("%-*s  %s (inherited)\n", width, inForce.Policy, text.Name(place.Path))
				}
				for _, assignment := range list {
					command.Printf("%-*s  %s\n", width, assignment.Policy, text.Name(filepath.Join(place.Path, assignment.Path)))
				}
				return err
			})
		},
	}
}
