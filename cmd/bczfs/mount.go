package main

import (
	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/daemon"
	"bczfs/cmd/bczfs/internal/mountopts"
	"bczfs/fs"
)

func init() {
	register(newMountCommand)
	register(newUmountCommand)
}

func newMountCommand() *cobra.Command {
	var foreground bool
	var lists []string
	var cache, policy string
	command := &cobra.Command{
		Use:   "mount [flags] DATA MNT",
		Short: "Mount the store in DATA at MNT",
		Long: `Mount the store in the directory DATA at MNT, and return once it is usable.
A missing or empty DATA becomes a new store, and a missing MNT is created.
After a crash, run the same command again.

Options for -o:
  ro            change nothing in DATA
  allow_other   let other users in, as the files' permissions allow
  cache=SIZE    the same as --cache
  policy=SPEC   the same as --policy
  workers=N     cores for the background optimiser (at most half, the default)
  paused        start with the background optimiser paused
  log=FILE      where to log; the default is /var/log/bczfs.log for root,
                ~/.local/state/bczfs/bczfs.log for others, stderr with -f
  suid, dev, noexec, sync and the other usual options of mount and fstab`,
		Example: `  bczfs mount ./data /mnt/bcz
  bczfs mount --policy archive --cache 1GiB ./data /mnt/bcz
  bczfs mount -o ro,allow_other ./data /mnt/bcz`,
		Args: needs("DATA", "MNT"),
		RunE: func(command *cobra.Command, args []string) error {
			options, err := mountopts.Parse(lists...)
			if err == nil && command.Flags().Changed("cache") {
				err = options.SetCache(cache)
			}
			if err == nil && command.Flags().Changed("policy") {
				err = options.SetPolicy(policy)
			}
			if err != nil {
				return usageError{err}
			}
			if foreground || daemon.IsChild() {
				return daemon.Serve(command.Context(), args[0], args[1], options, modelSource)
			}
			code, err := daemon.Spawn(command.Context())
			if err == nil && code != 0 {
				return exitError{code: code}
			}
			return err
		},
	}
	flags := command.Flags()
	flags.BoolVarP(&foreground, "foreground", "f", false, "stay in front and log to stderr")
	flags.StringArrayVarP(&lists, "options", "o", nil, "mount `OPTS`, separated by commas")
	flags.StringVar(&cache, "cache", "256MiB", "`SIZE` of the cache of decoded data")
	flags.StringVar(&policy, "policy", "", "set the root directory's policy to `SPEC`; it is kept")
	return command
}

func newUmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount MNT",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until all is durable",
		Long: `Unmount MNT, and return once all data is durable and the daemon has gone.
If the data cannot be saved or the mount is busy, it stays mounted.`,
		Example: "  bczfs umount /mnt/bcz",
		Args:    needs("MNT"),
		RunE:    func(command *cobra.Command, args []string) error { return fs.Unmount(command.Context(), args[0]) },
	}
}
