package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/target"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newCloneCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "clone SOURCE DEST",
		Short: "Copy a file or a tree without copying its data",
		Long: `Make a writable copy of SOURCE that shares its data, and keeps what cp -a
keeps. The copy is of one instant, and appears whole or not at all. If DEST is
a directory, the copy goes into it. Nothing is replaced.

Both are in one store: on its mount, or DATA/PATH if it is not mounted. SOURCE
may be in a snapshot, under .bczfs/snapshots or on the snapshot's own mount.
You need the rights that cp would.`,
		Example: `  bczfs clone /mnt/bcz/project /mnt/bcz/experiment
  bczfs clone /mnt/bcz/.bczfs/snapshots/monday/project /mnt/bcz/old`,
		Args: needs("SOURCE", "DEST"),
		RunE: func(command *cobra.Command, args []string) error {
			from, rest, mounted := findInStore(args[0])
			info, err := os.Lstat(from)
			if mounted && (err != nil || !info.Mode().IsRegular() && !info.IsDir()) {
				from, rest = target.Split(from)
			}
			source, data, findErr := findSource(command.Context(), from, rest)
			if findErr != nil {
				return fmt.Errorf("clone %q: %w", args[0], findErr)
			}
			if data != "" {
				if from, mounted = fs.PointOf(data); !mounted {
					from = data
				}
			}
			to, toRest, _ := findInStore(args[1])
			if err == nil && !info.IsDir() && strings.HasSuffix(args[1], "/") {
				if _, err := os.Stat(to); err != nil {
					return fmt.Errorf("the destination's directory: %w", err)
				}
			}
			if _, _, inData := fs.SplitData(from); !mounted && !inData {
				return fmt.Errorf("%q is neither on a bczfs mount nor under a store's DATA; bczfs import copies from elsewhere", args[0])
			} else if _, _, inData := fs.SplitData(to); !mounted && !inData {
				return fmt.Errorf("%q is not in the source's store; name it as %s", args[1], text.Word(filepath.Join(from, "PATH")))
			}
			var copied store.Copied
			err = withStore(command.Context(), from, false, func(opened *fs.Client) (err error) {
				if toRest != "" {
					to = filepath.Join(to, toRest)
				}
				copied, err = opened.Clone(command.Context(), source, to)
				return err
			})
			if err != nil {
				return fmt.Errorf("clone %q: %w", args[0], err)
			}
			command.Printf("cloned %s, %s, to %s\n", text.Count(copied.Files, "file", "files"), text.Bytes(copied.Bytes), text.Name(copied.Path))
			warnOfStripped(command, copied)
			return nil
		},
	}
}

// findSource returns a DATA too if the place is on a snapshot's own mount, which cannot write. The source is then from that store's root.
func findSource(ctx context.Context, place, rest string) (source fs.CloneSource, data string, err error) {
	// Whoever opens the place next meets any failure.
	if client, dialErr := fs.Dial(place); dialErr == nil {
		defer client.Close()
		if past, found, err := client.InMountedSnapshot(ctx, rest); found || err != nil {
			return past, client.Mount.Data, err
		}
	}
	return fs.CloneSource{Path: rest}, "", nil
}

// findInStore returns a path on a mount, or else a DATA and a path in its store. DATA/PATH of a store that is mounted is on that mount.
func findInStore(path string) (place, rest string, mounted bool) {
	data, rest, inData := fs.SplitData(path)
	if point, found := fs.PointOf(data); inData && found {
		return filepath.Join(point, rest), "", true
	}
	dir, _ := target.Split(path)
	if client, err := fs.Dial(dir); err == nil {
		_ = client.Close() // It has only read.
	} else if inData {
		return data, rest, false
	} else if errors.Is(err, fs.ErrNotMounted) || dir == path && errors.Is(err, os.ErrNotExist) {
		return path, "", false
	}
	return path, "", true
}

func warnOfStripped(command *cobra.Command, copied store.Copied) {
	if copied.Stripped > 0 {
		command.PrintErrf("bczfs: %s did not get all extended attributes or ACLs: they are malformed, or only root may set them\n", text.Count(copied.Stripped, "file", "files"))
	}
}
