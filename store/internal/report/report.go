// Package report works out a store's statistics and lists its policies, as a given viewer may see them. It changes nothing.
package report

import (
	"bczfs/store/internal/cache"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/extents"
	"bczfs/store/internal/optimiser"
	"bczfs/store/internal/record"
	"bczfs/store/internal/segments"
)

// Source is what reports read.
type Source struct {
	Catalog *catalog.Catalog
	// View runs read on an inode, or fails if there is none.
	View func(ino uint64, read func(*catalog.Tx, *catalog.Node) error) error
	// Denied is the error for a viewer who may not list the directory asked about.
	Denied error

	Data       Lister
	Segments   func() ([]segments.Usage, error)
	Timings    func() map[record.PolicyID]extents.Timing
	CacheStats func() cache.Stats
	// OptimiserStatus is nil for a read-only store.
	OptimiserStatus func() optimiser.Status
}

// Lister is the part of disk.Dir that says what DATA holds.
type Lister interface {
	List(dir string) ([]string, error)
	Stat(name string) (disk.Info, error)
}
