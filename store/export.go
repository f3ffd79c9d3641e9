package store

import (
	"context"
	"errors"
	"fmt"

	"bczfs/store/internal/blobs"
	"bczfs/store/internal/check"
	"bczfs/store/internal/export"
	"bczfs/store/internal/remains"
)

// ExportReport is what Export did.
type ExportReport = export.Report

// ExportOptions configure Export.
type ExportOptions struct {
	// Snapshot, unless empty, is copied in place of the present.
	Snapshot string
	Progress Progress
	Unlocker *Unlocker
}

// Export copies the tree of the store at path, with its metadata, into the new or empty directory target.
// It goes on past damage, and changes nothing in the store.
// If the bucket cannot be reached, it copies the files that DATA has whole, and then fails with ErrUnavailable.
func Export(ctx context.Context, path, target string, options ExportOptions) (report ExportReport, err error) {
	s, err := openPath(path, Options{ReadOnly: true, Unlocker: options.Unlocker}, openMode{salvage: true})
	if err != nil {
		return ExportReport{}, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	source := s.exportSource(ctx, path)
	if options.Snapshot == "" {
		changed, err := check.NameLaterChanges(s.index)
		if err != nil {
			return ExportReport{}, err
		}
		source.Problems = append(source.Problems, changed...)
		if from := s.snapshots.Restoring(); from != nil {
			loss := fmt.Sprintf("%q is partly restored from the snapshot %q; mount the store writable to finish that, or export a snapshot", from.Restoring.Path, from.Name)
			source.Problems = append(source.Problems, check.Problem{Detail: loss, Remedy: "some changes or files may be missing"})
		}
		// Progress does without a total that damage has taken.
		if stats, err := s.Stats(ctx, Root, StatsQuery{}); err == nil {
			source.DataBytes = stats.DataBytes
		}
	} else {
		snapshot, err := s.snapshots.Find(options.Snapshot)
		if err != nil {
			return ExportReport{}, err
		}
		source.Taken, source.Root, source.DataBytes = snapshot.Time, snapshot.ID.Ino(Root), snapshot.Logical
	}
	return export.Run(ctx, source, target, options.Progress)
}

func (s *Store) exportSource(ctx context.Context, path string) *export.Source {
	problems := check.DescribeLosses(s.index.Losses())
	for _, damage := range s.skipped {
		problems = append(problems, check.Problem{Detail: damage.Error(), Remedy: "some changes or files may be missing"})
	}
	return &export.Source{
		Path: path, Root: Root, Catalog: s.catalog, Losses: s.index.Losses(), Problems: problems,
		Read: s.exportReader(ctx), Xattrs: s, WithoutPrivileges: withoutPrivileges,
		Extents: s.reads.Extents, Judge: remains.Verifier(ctx, s.reads.Extents),
	}
}

// exportReader waits out an outage only once, and reads only what DATA has for as long as that lasts.
func (s *Store) exportReader(ctx context.Context) func(ino uint64, offset int64, into []byte) (int, error) {
	hasWaited := false
	return func(ino uint64, offset int64, into []byte) (int, error) {
		if hasWaited {
			if trouble := s.blobs.Remote().Trouble(); trouble != nil {
				n, err := s.Read(blobs.Impatient, ino, offset, into)
				if errors.Is(err, context.Canceled) {
					err = trouble
				}
				return n, err
			}
		}
		n, err := s.Read(ctx, ino, offset, into)
		hasWaited = errors.Is(err, ErrUnavailable)
		return n, err
	}
}
