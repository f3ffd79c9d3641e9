package main

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/assign"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/policies"
)

// onePath returns the path in args, or the only mount that no path can mean.
func onePath(args []string) (path string, err error) {
	if len(args) == 0 {
		if args, err = target.Defaults(); err != nil {
			return "", err
		}
	}
	if len(args) > 1 {
		return "", usageError{fmt.Errorf("%d stores are mounted; name the PATH of one", len(args))}
	}
	return args[0], nil
}

func newPolicyExportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export [PATH]",
		Short: "Print the policies under a path as TOML",
		Long: `Print the policies set at and under PATH as TOML, which policy apply restores.
With no PATH it is the mount you stand in, or else the only mount.`,
		Example: "  bczfs policy export /mnt/bcz > policies.toml",
		Args:    needs("[PATH]"),
		RunE: func(command *cobra.Command, args []string) error {
			path, err := onePath(args)
			if err != nil {
				return err
			}
			return eachTarget(command.Context(), []string{path}, func(opened *fs.Client, _ target.Place) error {
				list, err := opened.Policies(command.Context())
				if err != nil {
					return err
				}
				file, err := assign.Export(list)
				if err == nil {
					_, err = command.OutOrStdout().Write(file.Encode())
				}
				return err
			})
		},
	}
}

func newPolicyApplyCommand() *cobra.Command {
	var create bool
	command := &cobra.Command{
		Use:   "apply [flags] FILE [PATH]",
		Short: "Set the policies in a TOML file",
		Long: `Set the policies in FILE ("-" is stdin), whose paths start at PATH. Every rule
is checked before anything changes. With no PATH it is the mount you stand in,
or else the only mount. A file looks like this:

  replace = false   # true also removes the policies that are not listed

  [policies]
  "." = "balanced"
  "logs/old" = "archive"`,
		Example: "  bczfs policy apply policies.toml /mnt/bcz",
		Args:    needs("FILE", "[PATH]"),
		RunE: func(command *cobra.Command, args []string) error {
			file, err := readPolicyFile(args[0], command.InOrStdin())
			if err != nil {
				return fmt.Errorf("%q: %w", args[0], err)
			}
			top, err := onePath(args[1:])
			if err != nil {
				return err
			}
			changes, err := assign.Apply(command.Context(), top, file, create)
			if err != nil {
				return fmt.Errorf("%q: %w", args[0], err)
			}
			for _, change := range changes {
				command.Printf("%s: %s -> %s\n", text.Name(change.Path), cmp.Or(change.From, "inherited"), cmp.Or(change.To, "inherited"))
			}
			command.Println(text.Count(int64(len(changes)), "policy", "policies"), "changed")
			return nil
		},
	}
	command.Flags().BoolVar(&create, "create", false, "create the directories that are missing")
	return command
}

func readPolicyFile(path string, stdin io.Reader) (policies.File, error) {
	source := stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return policies.File{}, err
		}
		defer file.Close()
		source = file
	}
	data, err := io.ReadAll(io.LimitReader(source, policies.MaxFileBytes+1))
	if err != nil {
		return policies.File{}, err
	}
	return policies.ParseFile(data)
}
