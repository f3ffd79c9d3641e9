package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"bczfs/cmd/bczfs/internal/progress"
	"bczfs/cmd/bczfs/internal/source"
	"bczfs/cmd/bczfs/internal/text"
	"bczfs/fs"
	"bczfs/store"
)

func newImportCommand() *cobra.Command {
	var replace bool
	command := &cobra.Command{
		Use:   "import [flags] SOURCE DEST",
		Short: "Copy a directory or a tar archive in, in bulk",
		Long: `Copy what is in SOURCE into the directory DEST, and keep what cp -a keeps.
SOURCE is a directory, a tar archive, or - for one on standard input. An archive
may be compressed with gzip, zstd or bzip2. DEST is on a mount, or DATA or
DATA/PATH for a store that is not mounted, and is made if it is missing.

A file appears only once it is whole. Run the same command again to go on after
an interruption: files that have the same size and time, and for an archive the
same contents, are passed over. Others that exist, and those that are known to
be damaged, are skipped and named, and the exit code is then 1. With 0, all is
there and durable.`,
		Example: `  bczfs import ~/projects /mnt/bcz/projects
  bczfs import backup.tar.zst /mnt/bcz/restored
  ssh old tar -C /srv -c . | bczfs import - /mnt/bcz/srv`,
		Args: needs("SOURCE", "DEST"),
		RunE: func(command *cobra.Command, args []string) error {
			if args[0] == "-" && term.IsTerminal(syscall.Stdin) {
				return usageError{errors.New("standard input is a terminal; pipe a tar archive in")}
			}
			from, err := source.Open(args[0])
			if err != nil {
				return err
			}
			defer from.Close()
			return runImport(command, from, args[1], replace)
		},
	}
	command.Flags().BoolVar(&replace, "replace", false, "replace what exists and differs or is damaged; from an archive, all that exists")
	return command
}

func runImport(command *cobra.Command, from *source.Source, dest string, replace bool) error {
	place, rest, mounted := findInStore(dest)
	if _, _, inData := fs.SplitData(place); !mounted && !inData {
		return fmt.Errorf("%q is neither on a bczfs mount nor under a store's DATA; bczfs mount DATA MNT makes a store", dest)
	}
	if err := os.Mkdir(place, 0o777); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	id := source.IDOf(place)
	if id == from.ID() {
		return fmt.Errorf("%q is the source itself; name another destination", dest)
	}
	umask := syscall.Umask(0)
	syscall.Umask(umask)
	// Archives that are built to be reproducible give all files one time, and a damaged one may have left files that look right.
	options := store.ImportOptions{Replace: replace, DoubtsTimes: !from.IsDir(), Umask: uint32(umask)}
	if mounted && id.Device == from.ID().Device {
		options.Source = from.ID().Ino
	}
	started, shown := time.Now(), &importDisplay{command: command, bar: progress.New("importing")}
	var copied store.Copied
	err := withStore(command.Context(), place, false, func(opened *fs.Client) (err error) {
		from.Avoid[source.IDOf(opened.Mount.Data)], from.Avoid[id] = "it is left out, since it is the store's DATA", "it is left out, since it is the destination"
		from.Hear = shown.hear
		defer shown.follow(from)()
		defer from.Conclude()
		copied, err = opened.Import(command.Context(), rest, options, from.Send, from.HearStore)
		return err
	})
	if err != nil {
		if shown.mu.Lock(); from.Done.Load() > 0 && !errors.As(err, new(source.BadArchive)) {
			command.PrintErrln("bczfs: the import is unfinished; the same command goes on with it")
		}
		shown.mu.Unlock()
		return fmt.Errorf("import into %q: %w", dest, err)
	}
	command.Printf("imported %s, %s, in %s", text.Count(copied.Files, "file", "files"), text.Bytes(copied.Bytes), text.Duration(time.Since(started).Nanoseconds()))
	if copied.Present > 0 {
		command.Printf("; %s there already", text.Count(copied.Present, "was", "were"))
	}
	command.Println()
	if warnOfStripped(command, copied); shown.skipped > 0 {
		return fmt.Errorf("%s not imported as the source has it; see above", text.Count(shown.skipped, "path was", "paths were"))
	}
	return nil
}

// importDisplay keeps the bar and the messages apart.
type importDisplay struct {
	command *cobra.Command
	mu      sync.Mutex
	bar     *progress.Bar
	skipped int64
}

func (d *importDisplay) hear(news store.ImportNews) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bar.Clear(); !news.Minor {
		d.skipped++
	}
	d.command.PrintErrf("bczfs: %s: %s\n", text.Name(cmp.Or(news.Path, ".")), text.Message(news.Reason))
}

func (d *importDisplay) follow(from *source.Source) (stop func()) {
	if !d.bar.Visible() {
		return func() {}
	}
	go from.Measure()
	ticker, stopping := time.NewTicker(progress.Interval), make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for {
			select {
			case <-stopping:
				return
			case <-ticker.C:
			}
			if d.mu.Lock(); from.Total.Load() > 0 {
				d.bar.Set(from.Done.Load(), from.Total.Load())
			} else {
				d.bar.Count(from.Done.Load())
			}
			d.mu.Unlock()
		}
	})
	return func() {
		close(stopping)
		drawing.Wait()
		d.mu.Lock()
		defer d.mu.Unlock()
		d.bar.Clear()
	}
}
