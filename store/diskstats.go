package store

import (
	"slices"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/index"
	"bczfs/store/internal/record"
)

// diskStats accounts for DATA, given the sum of all files' shares.
func (s *Store) diskStats(shares int64) (*DiskStats, error) {
	var stats DiskStats
	names, err := s.dir.List(".")
	if err != nil {
		return nil, err
	}
	for _, name := range append(names, ".") {
		info, err := s.dir.Stat(name)
		if err != nil && !disk.IsMissing(err) {
			return nil, err
		}
		if stats.TotalBytes += info.Allocated; index.IsFile(name) {
			stats.IndexBytes += info.Allocated
		}
	}

	list, err := s.segments.List()
	if err != nil {
		return nil, err
	}
	var written, live int64
	for some := range slices.Chunk(list, dirsPerStep) {
		err := s.catalog.View(func(tx *catalog.Tx) error {
			for _, segment := range some {
				stats.TotalBytes += segment.Allocated
				written += min(segment.Allocated, segment.Size)
				live += tx.LiveBytes(segment.ID)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	unused, err := s.unusedExtentBytes()
	stats.SharedBytes = max(shares-(live-unused), 0)
	stats.ReclaimableBytes = max(written-(shares-stats.SharedBytes), 0)
	stats.OtherBytes = stats.TotalBytes - (shares - stats.SharedBytes) - stats.ReclaimableBytes - stats.IndexBytes
	return &stats, err
}

// unusedExtentBytes sums the parts of live extents that no named file needs.
func (s *Store) unusedExtentBytes() (unused int64, err error) {
	err = s.catalog.View(func(tx *catalog.Tx) error {
		for _, orphans := range tx.Folder(0, 0) {
			unused += orphans.Stored
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	err = s.catalog.EachListed(record.ThinnedTable, 64, func(ids []uint64) error {
		return s.catalog.View(func(tx *catalog.Tx) error {
			for _, id := range ids {
				if measured, _ := tx.Listing(record.ThinnedTable, id); len(measured) > 0 {
					unused += int64(measured[0])
				} else {
					unused += tx.DeadBytes(record.ExtentID(id))
				}
			}
			return nil
		})
	})
	return unused, err
}
