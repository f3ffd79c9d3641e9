package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/daemon"
	"bczfs/cmd/bczfs/internal/mountopts"
	"bczfs/fs"
	"bczfs/store"
)

// helperFlag says that mount(8) is the caller.
const helperFlag = "as-helper"

func newMountCommand() *cobra.Command {
	var foreground, asHelper, encrypt bool
	var lists []string
	var cache, policy, remote string
	command := &cobra.Command{
		Use:   "mount [flags] DATA MNT",
		Short: "Mount the store in DATA at MNT",
		Long: `Mount the store in the directory DATA at MNT, and return once it is usable.
A missing or empty DATA becomes a new store, and a missing MNT is created.
After a crash, run the same command again.

Options for -o:
  ro            change nothing in DATA
  allow_other   let other users in, as the files' permissions allow
  allow_root    let root in too, and no one else
  cache=SIZE    the same as --cache
  memory=SIZE   the daemon's ceiling, cache included, from 96MiB; by default a
                quarter of the machine's memory or half of the cgroup's
  policy=SPEC   the same as --policy
  encrypt       the same as --encrypt
  passfile=FILE the same as --passfile; without it the terminal is asked
  lognames      let an encrypted store's log name files, not just inodes
  parity=PERCENT  parity to mend damage with, 2 by default, or off; remembered
  workers=N     cores for the background optimiser (at most half, the default)
  paused        start with the background optimiser paused
  log=FILE      where to log; the default is /var/log/bczfs.log for root,
                ~/.local/state/bczfs/bczfs.log for others, stderr with -f
  handles       give out file handles, for NFS; the default before Linux 6.16,
                and from then on bad for overlayfs
  nohandles     give out none
  writeback     let the kernel hold written data: faster small writes, weaker
                guarantees
  nocreate      refuse a missing or empty DATA, whose disk may be absent
  create        make a store even where /etc/fstab expects a disk
  remount       change ro, rw, sync and the like on MNT; DATA may be left out
  snapshot=NAME with ro: show that snapshot, with the live inode numbers, also
                while DATA is mounted; it cannot be deleted meanwhile
  suid, dev, noexec, nosymfollow, sync, dirsync and the other usual options
  of mount and fstab

With --remote the store is kept in an S3 bucket, and DATA remembers that.
An existing store is uploaded, and an empty DATA recovers the bucket's.
With ro, an empty DATA becomes a cache, and the mount follows the writer.
The key comes from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or
a profile in ~/.aws. Options for -o:
  remote=URL    the same as --remote
  endpoint=URL  the server, if it is not Amazon's
  region=NAME   by default the one that the server names
  addressing=   path or virtual: where requests name the bucket
  sse=KIND      ask the server to encrypt: AES256, or aws:kms with sse_key=ID
  local=SIZE    the most data to keep in DATA; by default half its free space
  lag=TIME      how far the bucket may be behind; 60s by default
  grace=TIME    how long dead objects are kept for readers; 1h by default
  wait=TIME     how long a program waits in an outage; 30s by default
  takeover      become the writer, though another holds the store
  trustserver   write to a server that ignores or refuses conditional writes
  profile=NAME  take the key and the settings from that profile
  anonymous     with ro: read a public bucket without a key
  instance_role take the key from the machine's or the container's role`,
		Example: `  bczfs mount ./data /mnt/bcz
  bczfs mount --policy archive --cache 1GiB ./data /mnt/bcz
  bczfs mount --encrypt ./secret /mnt/bcz
  bczfs mount -o ro,allow_other ./data /mnt/bcz
  bczfs mount -o ro,snapshot=nightly ./data /mnt/nightly
  bczfs mount -o remount,ro /mnt/bcz
  bczfs mount --remote s3://bucket/logs -o local=20GiB ./data /mnt/bcz
  bczfs mount --remote s3://bucket/logs -o ro ./cache /mnt/bcz`,
		Args: func(command *cobra.Command, args []string) error {
			if options, err := mountopts.Parse(lists...); err == nil && options.Remount && len(args) < 2 {
				return needs("MNT")(command, args)
			} else if err != nil {
				return err
			}
			return needs("DATA", "MNT")(command, args)
		},
		RunE: func(command *cobra.Command, args []string) error {
			options, err := mountopts.Parse(lists...)
			if err == nil && command.Flags().Changed("cache") {
				options.Fixed, err = append(options.Fixed, "cache"), options.SetCache(cache)
			}
			if err == nil && command.Flags().Changed("policy") {
				options.Fixed, err = append(options.Fixed, "policy"), options.SetPolicy(policy)
			}
			if err == nil && command.Flags().Changed("remote") {
				options.Fixed, err = append(options.Fixed, "remote"), options.SetRemote(remote)
			}
			if err == nil && command.Flags().Changed(passfileFlag) {
				options.Fixed, err = append(options.Fixed, passfileFlag), options.SetPassfile(command.Flag(passfileFlag).Value.String())
			}
			if err == nil && encrypt {
				options.Fixed, options.Encrypt = append(options.Fixed, "encrypt"), true
			}
			if err == nil {
				options.Store, err = options.Store.Resolve()
			}
			if err != nil {
				return usageError{err}
			}
			if asHelper {
				options.DropUnasked(args[len(args)-1])
			}
			if options.Remount {
				return remount(command.Context(), args[len(args)-1], options, asHelper)
			}
			if foreground || daemon.IsChild() {
				err := daemon.Serve(command.Context(), args[0], args[1], options, daemonModels)
				if errors.Is(err, store.ErrUnsent) {
					return exitError{exitUnsent, err}
				}
				return err
			}
			code, err := daemon.Spawn(command.Context(), options.Passfile)
			if err == nil && code != 0 {
				return exitError{code: code}
			}
			return err
		},
	}
	flags := command.Flags()
	flags.BoolVarP(&foreground, "foreground", "f", false, "stay in front and log to stderr")
	flags.StringArrayVarP(&lists, "options", "o", nil, "mount `OPTS`, separated by commas")
	flags.StringVar(&cache, "cache", "256MiB", "`SIZE` of the cache of decoded data; less by default if memory is short")
	flags.StringVar(&policy, "policy", "", "set the root directory's policy to `SPEC`; it is kept")
	flags.StringVar(&remote, "remote", "", "keep the store at `URL`, which is s3://BUCKET/PREFIX")
	flags.BoolVar(&encrypt, "encrypt", false, "encrypt a new store, and refuse one that is not encrypted")
	flags.BoolVar(&asHelper, helperFlag, false, "")
	flags.Lookup(helperFlag).Hidden = true
	return command
}

func remount(ctx context.Context, point string, options *mountopts.Options, asHelper bool) error {
	flags := options.RemountFlags()
	if asHelper {
		// mount(8) passes all that is to hold, the whole line of fstab too, and leaves out the flags that are to be off.
		flags = append([]string{"exec", "symfollow", "async"}, flags...)
	} else if len(options.Fixed) > 0 {
		return usageError{fmt.Errorf("a remount cannot change %s; leave it out, or unmount and mount again", options.Fixed[0])}
	}
	return fs.Remount(ctx, point, flags...)
}
