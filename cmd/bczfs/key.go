package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/fs"
	"bczfs/store"
)

func newKeyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "key",
		Short: "List and change the keys that open an encrypted store",
		Long: `An encrypted store has up to 8 keys, and any of them opens it. A key is a
passphrase, or a recovery key that bczfs makes up. DATA may be mounted. If it
has a bucket, a change needs that to be reachable, and is made there too.`,
		Example: `  bczfs key list ./data
  bczfs key add --recovery ./data
  bczfs key change ./data
  bczfs key remove ./data 2`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newKeyListCommand(), newKeyAddCommand(), newKeyChangeCommand(), newKeyRemoveCommand())
	return command
}

func newKeyListCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:     "list [flags] DATA",
		Short:   "List the keys, which takes no passphrase",
		Example: "  bczfs key list ./data",
		Args:    needs("DATA"),
		RunE: func(command *cobra.Command, args []string) error {
			keys, err := store.ListKeys(target.DataOf(args[0]))
			if err != nil {
				return err
			} else if asJSON {
				return json.NewEncoder(command.OutOrStdout()).Encode(keys)
			}
			command.Println("NUMBER  KIND          ADDED")
			for _, key := range keys {
				kind := "passphrase"
				if key.IsRecovery {
					kind = "recovery key"
				}
				command.Printf("%-6d  %-12s  %s\n", key.Number, kind, key.Added.Format(time.DateTime))
			}
			return nil
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return command
}

func addNewPassfileFlag(command *cobra.Command) *passphrase.Source {
	source := &passphrase.Source{Flag: "--new-passfile FILE"}
	command.Flags().StringVar(&source.Path, "new-passfile", "", "read the new passphrase from `FILE`")
	return source
}

func newKeyAddCommand() *cobra.Command {
	var recovery bool
	command := &cobra.Command{
		Use:   "add [flags] DATA",
		Short: "Add a passphrase or a recovery key",
		Example: `  bczfs key add ./data
  bczfs key add --passfile ./first --new-passfile ./second ./data
  bczfs key add --recovery ./data`,
		Args: needs("DATA"),
	}
	source := addNewPassfileFlag(command)
	command.Flags().BoolVar(&recovery, "recovery", false, "make up a recovery key, and print it")
	command.MarkFlagsMutuallyExclusive("recovery", "new-passfile")
	command.RunE = func(command *cobra.Command, args []string) error {
		return changeKeys(command, args[0], func(keys *store.Keys) error {
			if recovery {
				return addRecoveryKey(command, keys)
			}
			return withNewPassphrase(command, source, keys.Add)
		})
	}
	return command
}

func addRecoveryKey(command *cobra.Command, keys *store.Keys) error {
	number, text, err := keys.AddRecovery()
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(command.OutOrStdout(), "%s\n", text); err != nil {
		return errors.Join(err, keys.Remove(number))
	}
	command.PrintErrf("That is key %d. %s\n", number, passphrase.RecoveryAdvice)
	return nil
}

func withNewPassphrase(command *cobra.Command, source *passphrase.Source, add func([]byte) (uint64, error)) error {
	typed, err := source.Get(command.Context(), true)
	defer clear(typed)
	if err != nil {
		return err
	}
	number, err := add(typed)
	if err == nil {
		command.Printf("the new passphrase is key %d\n", number)
	}
	return err
}

const removalHelp = `
That does not shut out one who has opened the store before, or who has an older
copy of DATA or the bucket. bczfs encrypt makes a copy that does.`

func newKeyChangeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "change [flags] DATA [NUMBER]",
		Short:   "Replace a key with a new passphrase",
		Long:    "Replace the passphrase that you give, or the key NUMBER, with a new one." + removalHelp,
		Example: "  bczfs key change ./data",
		Args:    needs("DATA", "[NUMBER]"),
	}
	source := addNewPassfileFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		number, err := keyNumber(args)
		if err != nil {
			return err
		}
		return changeKeys(command, args[0], func(keys *store.Keys) error {
			if number == 0 && keys.Used.IsRecovery {
				return errors.New("that is a recovery key; add the NUMBER of the passphrase to replace, which bczfs key list shows")
			}
			return withNewPassphrase(command, source, func(typed []byte) (uint64, error) { return keys.Replace(cmp.Or(number, keys.Used.Number), typed) })
		})
	}
	return command
}

func newKeyRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "remove [flags] DATA [NUMBER]",
		Short:   "Remove a key, unless it is the last",
		Long:    "Remove the key NUMBER, or else the one that you give." + removalHelp,
		Example: "  bczfs key remove ./data 2",
		Args:    needs("DATA", "[NUMBER]"),
		RunE: func(command *cobra.Command, args []string) error {
			number, err := keyNumber(args)
			if err != nil {
				return err
			}
			return changeKeys(command, args[0], func(keys *store.Keys) error {
				number = cmp.Or(number, keys.Used.Number)
				err := keys.Remove(number)
				if err == nil {
					command.Printf("removed key %d\n", number)
				}
				return err
			})
		},
	}
}

// keyNumber returns 0 if none is given.
func keyNumber(args []string) (uint64, error) {
	if len(args) < 2 {
		return 0, nil
	}
	number, err := strconv.ParseUint(args[1], 10, 64)
	if err != nil || number == 0 {
		return 0, usageError{errors.New("NUMBER is not a key's; give one that bczfs key list shows")}
	}
	return number, nil
}

// changeKeys first takes any change that another writer has left in the bucket, and last sends its own.
func changeKeys(command *cobra.Command, path string, change func(*store.Keys) error) error {
	ctx, data := command.Context(), target.DataOf(path)
	edit := func() error {
		keys, err := store.OpenKeys(data, passphrase.UnlockerIn(ctx))
		if err != nil {
			return err
		}
		return change(keys)
	}
	if hasBucket, err := store.KeysHaveBucket(data); err != nil {
		return err
	} else if !hasBucket {
		return edit()
	}
	return withStore(ctx, path, false, func(opened *fs.Client) error {
		if err := opened.SyncKeys(ctx); err != nil {
			return fmt.Errorf("the keys are unchanged, since the bucket must have them too: %w", err)
		}
		if err := edit(); err != nil {
			return err
		}
		if err := opened.SyncKeys(ctx); err != nil {
			return exitError{exitUnsent, fmt.Errorf("the keys are changed in DATA, but not in the bucket; run bczfs remote sync: %w", err)}
		}
		return nil
	})
}
