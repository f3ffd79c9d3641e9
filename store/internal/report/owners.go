package report

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
)

// OwnerStats sums one user's regular files.
type OwnerStats struct {
	UID          uint32 `json:"uid"`
	Files        int64  `json:"files"`
	LogicalBytes int64  `json:"logical_bytes"`
	StoredBytes  int64  `json:"stored_bytes"`
}

// Owners sums the files that Stats does by their owners, the largest first. No sums are kept by owner, so it reads each file's record.
func (s *Source) Owners(ctx context.Context, ino uint64, viewer acl.Viewer) ([]OwnerStats, error) {
	owners := map[uint32]OwnerStats{}
	add := func(_ *catalog.Tx, _ string, file *catalog.Node) {
		sum := owners[file.UID]
		sum.UID, sum.Files = file.UID, sum.Files+1
		sum.LogicalBytes += min(file.Size, math.MaxInt64-sum.LogicalBytes)
		sum.StoredBytes += file.Usage.Shown(file.Vetting).Stored
		owners[file.UID] = sum
	}
	var isDir bool
	err := s.Catalog.ViewNode(ino, func(tx *catalog.Tx, node *catalog.Node) error {
		if isDir = node.IsDir(); node.IsFile() {
			add(tx, "", node)
		}
		return nil
	})
	if err == nil && isDir {
		err = s.walkDirs(ctx, ino, viewer.Rights(), func(dir *walkedDir) {
			if len(dir.folder) > 0 {
				dir.eachFile(add)
			}
		})
	}
	return slices.SortedFunc(maps.Values(owners), func(a, b OwnerStats) int {
		return cmp.Or(cmp.Compare(b.LogicalBytes, a.LogicalBytes), cmp.Compare(a.UID, b.UID))
	}), err
}
