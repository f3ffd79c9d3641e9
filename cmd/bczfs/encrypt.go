package main

import (
	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/store"
)

func newEncryptCommand() *cobra.Command {
	ofOld := &passphrase.Source{Flag: "--old-passfile FILE", Subject: "the old store"}
	command := &cobra.Command{
		Use:   "encrypt [flags] OLD NEW",
		Short: "Make an encrypted copy of a store",
		Long: `Copy the store in OLD, which must not be mounted, with its snapshots into the
new or empty directory NEW, encrypted. Nothing is compressed again, all is
verified, and OLD is not changed. If it is interrupted, run it again.

NEW has no bucket; mount it with --remote and an empty prefix to give it one.
--passfile gives the passphrase of NEW. None of OLD's keys opens NEW.`,
		Example: `  bczfs encrypt ./data ./secret
  bczfs encrypt --passfile ./passphrase ./data ./secret`,
		Args: needs("OLD", "NEW"),
		RunE: func(command *cobra.Command, args []string) error {
			ctx, bar := command.Context(), progress.New("encrypting")
			ofNew := passphrase.UnlockerIn(ctx)
			ofNew.Encrypts = true
			err := store.Encrypt(ctx, args[0], args[1], store.EncryptOptions{Old: ofOld.Unlocker(ctx), New: ofNew, Progress: bar.Set})
			if bar.Clear(); err != nil {
				return explainOffline(err)
			}
			command.Printf("%s is an encrypted copy; %s is as it was, so delete it and any bucket of its own once you have tried the copy\n", text.Name(args[1]), text.Name(args[0]))
			return nil
		},
	}
	command.Flags().StringVar(&ofOld.Path, "old-passfile", "", "read the passphrase of OLD, if it has one, from `FILE`")
	return command
}
