package store

import (
	"context"
	"errors"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/record"
	"bczfs/store/internal/report"
)

// Viewer says whom a report is for. The zero value sees everything.
type Viewer = acl.Viewer

// The reports and their parts.
type (
	StatsQuery     = report.StatsQuery
	Stats          = report.Stats
	Totals         = report.Totals
	PolicyStats    = report.PolicyStats
	Decodes        = report.Decodes
	PathStats      = report.PathStats
	FileStats      = report.FileStats
	SliceStats     = report.SliceStats
	HeatStats      = report.HeatStats
	HotPlace       = report.HotPlace
	AutoStats      = report.AutoStats
	MoreSlack      = report.MoreSlack
	Suggestion     = report.Suggestion
	DiskStats      = report.DiskStats
	SnapshotStats  = report.SnapshotStats
	CacheStats     = report.CacheStats
	OptimiserStats = report.OptimiserStats
	PolicyInForce  = report.PolicyInForce
	Assignment     = report.Assignment
	OwnerStats     = report.OwnerStats
)

// The actions of a Suggestion.
const (
	SuggestOptimize = report.Optimize
	SuggestPolicy   = report.SetPolicy
)

// Stats reports on a file, or on a directory and all under it.
// Unless Top is asked for, its time grows with the number of directories and of counts of reads, not of files.
func (s *Store) Stats(ctx context.Context, ino uint64, query StatsQuery) (Stats, error) {
	if err := checkLive(ino); err != nil {
		return Stats{}, err
	}
	// Data that cannot be flushed is left out, and its writer is told.
	_ = s.buffers.FlushAll()
	if err := s.optimiser.LoadHeat(ctx); err != nil {
		return Stats{}, err
	}
	stats, err := s.reports().Stats(ctx, ino, query)
	if err == nil {
		stats.SnapshotTrouble, err = s.SnapshotTrouble(query.Viewer)
	}
	if err != nil || query.Viewer.Restricted {
		return stats, err
	}
	space, err := s.Space()
	if err != nil {
		return stats, err
	}
	stats.DiskFull = !s.options.ReadOnly && space.FreeBytes < min(space.CapacityBytes/100, 1<<30)
	health, err := s.health.Status(ctx)
	if stats.Health = &health; stats.Disk != nil {
		stats.Disk.TotalBytes += health.ParityBytes
		stats.Disk.OtherBytes += health.ParityBytes
	}
	return stats, err
}

// Owners sums the files that Stats does by their owners. Its time grows with the number of files.
func (s *Store) Owners(ctx context.Context, ino uint64, viewer Viewer) ([]OwnerStats, error) {
	if err := checkLive(ino); err != nil {
		return nil, err
	}
	_ = s.buffers.FlushAll() // As in Stats.
	return s.reports().Owners(ctx, ino, viewer)
}

// Policy returns the policy in force for an inode. A file with several names follows the directory of the oldest.
func (s *Store) Policy(ino uint64, viewer Viewer) (PolicyInForce, error) {
	return s.reports().Policy(ino, viewer)
}

// Policies lists, by path, the policies set on an inode and under it.
func (s *Store) Policies(ctx context.Context, ino uint64, viewer Viewer) ([]Assignment, error) {
	if err := checkLive(ino); err != nil {
		return nil, err
	}
	return s.reports().Policies(ctx, ino, viewer)
}

func (s *Store) reports() *report.Source {
	source := &report.Source{Catalog: s.catalog, Data: s.dir, Segments: s.segments, Extents: s.reads.Extents, Heat: s.optimiser.Heat}
	if !s.options.ReadOnly {
		source.Optimiser = s.optimiser
	}
	return source
}

// checkLive refuses work that goes by the sums of directories, which snapshots do not keep.
func checkLive(ino uint64) error {
	if record.IsPast(ino) {
		return &Refusal{Errno: syscall.EINVAL, Reason: errors.New("that is in a snapshot; name the mount or a place in the live tree, or run bczfs snapshot list")}
	}
	return nil
}
