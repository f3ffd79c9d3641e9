package store

import (
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/space"
)

// Space describes the disk that holds DATA, as far as this store may use it.
type Space struct {
	// UsedBytes is taken by any file on the disk. What is neither used nor free is set aside, by the disk or the store.
	CapacityBytes, FreeBytes, UsedBytes int64
	// Inodes counts the files, directories and other inodes in the store.
	Inodes int64
	// MaxInodes is a quota's limit on them, or 0.
	MaxInodes int64
}

// bucketFreeBytes stands in for a bucket's room, which nothing tells.
const bucketFreeBytes = 1 << 50

// Space reports how much more can be reserved, and so written even if it does not compress.
// With a remote it describes the bucket, and has 1 PiB free unless the disk is full.
func (s *Store) Space() (Space, error) {
	backing, err := s.dir.Space()
	if err != nil {
		return Space{}, err
	}
	// What reservations are about to give back is there for any writer that needs it.
	surplus := max(-s.room.Reservations.Unbacked(), 0)
	free := min(s.space.Room(space.Writer), backing.Free) + surplus
	counters, err := s.catalog.Counters()
	report := Space{CapacityBytes: backing.Capacity, UsedBytes: max(backing.Used-surplus, 0), Inodes: counters.Inodes}
	if status, attached := s.RemoteStatus(); !attached {
		report.FreeBytes = s.room.Reservations.Grantable(counters.Reserved, free)
	} else {
		// Programs that ask first would otherwise refuse what does not fit on the disk all at once.
		if free > 0 || status.LocalBytes > status.UnsentBytes {
			report.FreeBytes = bucketFreeBytes
		}
		report.UsedBytes = status.RemoteBytes + status.UnsentBytes
		report.CapacityBytes = report.UsedBytes + bucketFreeBytes
	}
	return report, err
}

// SpaceAt is Space under the tightest of the quotas that apply at an inode.
func (s *Store) SpaceAt(ino uint64) (Space, error) {
	s.settleQuotas()
	report, err := s.Space()
	// Only a follower can be asked about an inode that has gone, and that is in no quota.
	over, _ := s.catalog.QuotasOver(ino)
	quota := catalog.Tightest(over)
	if limit, used := quota.Limit.Bytes, quota.Used.Bytes; limit != record.NoLimit {
		report.CapacityBytes, report.UsedBytes, report.FreeBytes = limit, min(used, limit), min(max(limit-used, 0), report.FreeBytes)
	}
	if limit := quota.Limit.Files; limit != record.NoLimit {
		report.MaxInodes, report.Inodes = limit, min(quota.Used.Files, limit)
	}
	return report, err
}
