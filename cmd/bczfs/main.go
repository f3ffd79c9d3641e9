// Command bczfs mounts and manages a transparent compressed filesystem.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/daemon"
	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

// Exit codes. fsck and scrub have their own.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitUnsent      = 3
	exitInterrupted = 130
)

// exitError ends the program with a code, and prints its cause if it has one.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }

func (e exitError) Unwrap() error { return e.cause }

// usageError marks a fault in the command line that cobra could not see.
type usageError struct{ error }

var commands = []func() *cobra.Command{
	newMountCommand, newUmountCommand, newPolicyCommand, newStatsCommand, newOptimizeCommand, newSnapshotCommand, newRemoteCommand,
	newImportCommand, newCloneCommand, newQuotaCommand, newKeyCommand, newEncryptCommand,
	newScrubCommand, newFsckCommand, newExportCommand, newCompressCommand, newDecompressCommand, newBenchCommand, newCalibrateCommand,
}

// openNoStore are the commands that have no use for a passphrase.
var openNoStore = []string{"umount", "compress", "decompress", "bench", "calibrate"}

const passfileFlag = "passfile"

// version is set by the linker for a package.
var version string

func currentVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return strings.Trim(info.Main.Version, "()")
	}
	return version
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "bczfs",
		Short: "A transparent compressed filesystem",
		Long: `bczfs is a transparent compressed filesystem. Each directory's policy names a
decode time, and its files are stored as small as they can be within it.

Exit codes: 0 success, 1 failure, 2 wrong usage, 3 the bucket could not be
updated or checked, 130 interrupted. fsck and scrub have their own.`,
		Example: `  bczfs mount ./data ./mnt
  mkdir mnt/old && bczfs policy set mnt/old archive
  bczfs stats mnt
  bczfs umount mnt`,
		Version:       currentVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetOut(os.Stdout)
	for _, build := range commands {
		command := build()
		_ = command.RegisterFlagCompletionFunc("policy", completeSpec) // Most have no such flag.
		if !slices.Contains(openNoStore, command.Name()) {
			command.PersistentFlags().String(passfileFlag, "", "read an encrypted store's passphrase from `FILE`")
		}
		root.AddCommand(command)
	}
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		describeCompletion(completion)
	}
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), "FlagUsages |", "FlagUsagesWrapped 80 |"))
	return root
}

// describeCompletion replaces cobra's help, which is wide and speaks of other systems.
func describeCompletion(completion *cobra.Command) {
	completion.Short, completion.Long = "Print a completion script for bash, zsh or fish", ""
	completion.Example = "  source <(bczfs completion bash)"
	for _, shell := range completion.Commands() {
		shell.Short, shell.Long = "Print the completion script for "+shell.Name(), ""
		shell.Example = "  bczfs completion " + shell.Name() + " > bczfs." + shell.Name()
	}
}

func main() {
	ctx, stop := daemon.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the program at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:]))
}

func run(ctx context.Context, args []string) int {
	root := newRootCommand()
	// What fails before a command's own code starts is wrong usage.
	started := false
	root.PersistentPreRun = func(command *cobra.Command, _ []string) {
		started = true
		source := &passphrase.Source{Flag: "--passfile FILE"}
		source.Path, _ = command.Flags().GetString(passfileFlag) // Some have no such flag.
		ctx := store.OnWait(ctx, func(what string) { command.PrintErrln("bczfs: waiting for", what) })
		command.SetContext(passphrase.NewContext(ctx, source.Unlocker(ctx)))
	}
	root.SetArgs(asMountHelper(root, args))
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}

	code := exitFailure
	exit, hasCode := errors.AsType[exitError](err)
	_, misused := errors.AsType[usageError](err)
	switch {
	case errors.Is(err, context.Canceled):
		code, err = exitInterrupted, errors.New("interrupted")
	case hasCode:
		code, err = exit.code, exit.cause
	case misused || !started:
		code, err = usageCode(command), fmt.Errorf("%w\nusage: %s\nsee: %s --help", err, command.UseLine(), command.CommandPath())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bczfs:", text.Message(err.Error()))
	}
	return code
}

// asMountHelper accepts "bczfs DATA MNT -o OPTS", which is how mount(8) runs it.
func asMountHelper(root *cobra.Command, args []string) []string {
	if len(args) < 4 || strings.HasPrefix(args[0], "-") || !slices.Contains(args, "-o") {
		return args
	}
	if _, _, err := root.Find(args[:1]); err == nil || args[0] == cobra.ShellCompRequestCmd || args[0] == cobra.ShellCompNoDescRequestCmd {
		return args
	}
	return append([]string{"mount", "--" + helperFlag}, args...)
}

// needs requires the named arguments, of which those in brackets may be left out.
func needs(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %q; quote a name or a policy that has spaces in it", args[len(names)])
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return fmt.Errorf("%s is missing", names[len(args)])
		case slices.Contains(args, ""):
			return fmt.Errorf("%s is empty", strings.Trim(names[slices.Index(args, "")], "[]"))
		}
		return nil
	}
}
