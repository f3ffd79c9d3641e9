package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"bczfs/cmd/bczfs/internal/outfile"
	"bczfs/cmd/bczfs/internal/report"
	"bczfs/cmd/bczfs/internal/target"
	"bczfs/fs"
	"bczfs/store"
)

// pageDepth is how many levels of directories the page shows, unless it is told.
const pageDepth = 5

func newStatsCommand() *cobra.Command {
	var query store.StatsQuery
	var asJSON, asPrometheus, verbose, byOwner bool
	var htmlPath string
	command := &cobra.Command{
		Use:   "stats [flags] [PATH]",
		Short: "Show the space, speed and health of a store, and what to do",
		Long: `Show what is stored at PATH: a file or directory on a mount, or a store's DATA,
mounted or not. With no PATH it is the mount you stand in, or else every mount.

It says how much space the files take and save, how fast they read, whether the
store is healthy, and what you should do. --verbose adds the figures behind
that: each policy's sizes and decode times, a file's extents, the most read
places, and the cache. Programs should read --json or --prometheus.`,
		Example: `  bczfs stats
  bczfs stats --depth 2 --top 10 /mnt/bcz
  bczfs stats --verbose /mnt/bcz/logs/app.log
  bczfs stats --json ./data
  bczfs stats --html report.html /mnt/bcz`,
		Args: needs("[PATH]"),
		RunE: func(command *cobra.Command, args []string) error {
			if query.Depth < 0 || query.Top < 0 || query.Top > 10000 {
				return usageError{errors.New("--depth must be 0 or more, and --top from 0 to 10000")}
			}
			write, formats := report.WriteText, 0
			if verbose {
				write = report.WriteVerboseText
			}
			if asJSON {
				write, formats = report.WriteJSON[report.Report], formats+1
			}
			if asPrometheus {
				write, formats = report.WritePrometheus, formats+1
			}
			if htmlPath != "" {
				write, formats = report.WriteHTML, formats+1
				query.Depth, query.Top = cmp.Or(query.Depth, pageDepth), cmp.Or(query.Top, 10)
			}
			if formats > 1 {
				return usageError{errors.New("give only one of --json, --prometheus and --html")}
			}
			reports, err := gatherReports(command.Context(), args, query, byOwner)
			if len(reports) == 0 {
				return err
			}
			fill := func(w io.Writer) error { return write(w, reports...) }
			if htmlPath == "" || htmlPath == "-" {
				return errors.Join(err, fill(command.OutOrStdout()))
			}
			return errors.Join(err, writePage(htmlPath, fill))
		},
	}
	flags := command.Flags()
	flags.BoolVarP(&verbose, "verbose", "v", false, "add the figures behind the answers")
	flags.BoolVar(&asJSON, "json", false, "print one JSON object for each path")
	flags.BoolVar(&asPrometheus, "prometheus", false, "print metrics in Prometheus's text format")
	flags.StringVar(&htmlPath, "html", "", "write a self-contained page to `FILE`")
	flags.IntVar(&query.Depth, "depth", 0, "list directories down to `N` levels")
	flags.IntVar(&query.Top, "top", 0, "list the `N` files that take the most space")
	flags.BoolVar(&byOwner, "owners", false, "list how much each user's files take")
	return command
}

// writePage replaces only an earlier page, since "stats --html PATH" is an easy slip.
func writePage(path string, fill func(io.Writer) error) error {
	err := outfile.Write(path, outfile.Options{Mode: 0o666, Replace: report.IsPage(path)}, fill)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%q exists and is no report; name another file after --html", path)
	}
	return err
}

// eachTarget opens the path in args, or the defaults, for reading, and goes on past a failure.
func eachTarget(ctx context.Context, args []string, visit func(*fs.Client, target.Place) error) (err error) {
	if len(args) == 0 {
		args, err = target.Defaults()
	}
	for _, path := range args {
		opened, place, openErr := target.Open(ctx, path, store.Options{ReadOnly: true})
		if err = errors.Join(err, openErr); openErr == nil {
			err = errors.Join(err, visit(opened, place), opened.Close())
		}
	}
	return err
}

func gatherReports(ctx context.Context, args []string, query store.StatsQuery, byOwner bool) (reports []report.Report, err error) {
	err = eachTarget(ctx, args, func(opened *fs.Client, place target.Place) error {
		stats, err := opened.Stats(ctx, query)
		if err != nil {
			return err
		}
		found := report.Report{Place: place, Stats: stats}
		// It fails for a daemon that is older than quotas.
		found.Quotas, _ = opened.Quotas(ctx)
		if byOwner {
			owners, err := opened.Owners(ctx)
			if err != nil {
				return err
			}
			found.Owners = report.NameOwners(owners)
		}
		found.Live, _ = fs.PointOf(place.Data)
		if stats.Disk != nil {
			// It fails for a local store.
			if status, err := opened.RemoteStatus(ctx); err == nil {
				found.Remote = &status
			}
		}
		reports = append(reports, found)
		return nil
	})
	return reports, err
}
