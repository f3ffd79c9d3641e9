package report

import (
	"context"
	"path"
	"slices"
	"strings"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Quota is a directory's limits, and how much of them is used.
type Quota struct {
	// Path is relative to the place that was asked about. It is empty for the
	// tightest of the limits above that, which is all that a restricted viewer is told of them.
	Path string `json:"path"`
	// A limit of 0 is not set.
	LimitBytes int64 `json:"limit_bytes,omitempty"`
	LimitFiles int64 `json:"limit_files,omitempty"`
	UsedBytes  int64 `json:"used_bytes"`
	UsedFiles  int64 `json:"used_files"`
}

// QuotaAt describes a record.
func QuotaAt(path string, q record.Quota) Quota {
	return Quota{path, q.Limit.Bytes % record.NoLimit, q.Limit.Files % record.NoLimit, q.Used.Bytes, q.Used.Files}
}

// Quotas lists the quotas above an inode from the root down, and then by path those on it and under it.
func (s *Source) Quotas(ctx context.Context, ino uint64, viewer acl.Viewer) ([]Quota, error) {
	above, err := s.quotasAbove(ctx, ino, viewer)
	if err != nil {
		return nil, err
	}
	under, err := s.quotasUnder(ctx, ino, viewer.Rights())
	return append(above, under...), err
}

func (s *Source) quotasAbove(ctx context.Context, ino uint64, viewer acl.Viewer) (list []Quota, err error) {
	over, err := s.Catalog.QuotasOver(ino)
	if err != nil || len(over) == 0 || len(over) == 1 && over[0].Dir == ino {
		return nil, err
	}
	if viewer.Restricted {
		// That is what statfs tells anyone.
		tightest := catalog.Tightest(over)
		if over[0].Dir == ino && tightest == catalog.Tightest(over[:1]) {
			return nil, nil
		}
		return []Quota{QuotaAt("", tightest)}, nil
	}
	levels := 0
	err = s.Catalog.EachAbove(ctx, ino, func(node *catalog.Node) bool {
		if node.Ino == over[0].Dir {
			if levels > 0 {
				list = append(list, QuotaAt(path.Clean(strings.Repeat("../", levels)), over[0].Quota))
			}
			over = over[1:]
		}
		levels++
		return len(over) > 0
	})
	slices.Reverse(list)
	return list, err
}

// quotasUnder goes up from each quota, so its time grows with their number and not with the tree.
func (s *Source) quotasUnder(ctx context.Context, top uint64, may acl.May) (list []Quota, err error) {
	w := &walk{ctx: ctx, catalog: s.Catalog}
	w.check(s.Catalog.ViewNode(top, func(tx *catalog.Tx, node *catalog.Node) error {
		if node.IsDir() && !may(tx, node, acl.ToList) {
			return &refusal.Error{Errno: syscall.EACCES}
		}
		return nil
	}))
	all, err := s.Catalog.AllQuotas()
	w.check(err)
	// reached has nil for a directory that is not under top, or not for the viewer to see.
	reached := map[uint64]*walkedDir{0: nil, top: {walk: w, ino: top}}
	for i := 0; i < len(all) && w.err == nil; i++ {
		var passed []uint64
		ino := all[i].Dir
		w.check(s.Catalog.ViewInSteps(ctx, func(tx *catalog.Tx) bool {
			for !tx.Spent() {
				if _, known := reached[ino]; known {
					return false
				}
				node := tx.Node(ino)
				if node == nil || !may(tx, node, acl.ToList) || len(passed) > catalog.MaxDepth {
					reached[ino] = nil
					return false
				}
				passed, ino = append(passed, ino), node.Home()
			}
			return true
		}))
		dir := reached[ino]
		for _, below := range slices.Backward(passed) {
			if dir != nil {
				dir = &walkedDir{walk: w, ino: below, parent: dir}
			}
			reached[below] = dir
		}
		if dir != nil {
			list = append(list, QuotaAt(dir.path(), all[i].Quota))
		}
	}
	slices.SortFunc(list, func(a, b Quota) int { return comparePaths(a.Path, b.Path) })
	return list, w.err
}
