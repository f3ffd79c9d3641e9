package fs

import (
	"errors"

	"bczfs/fs/internal/kernel"
)

var errWritableSnapshot = errors.New("a snapshot cannot be written; add the option ro, or bring it back with bczfs snapshot restore")

// filesystem returns what the kernel is to see: the whole store, or one snapshot.
func (s *Server) filesystem(snapshot string) (kernel.Filesystem, error) {
	if snapshot == "" {
		return s.adapter, nil
	}
	root, err := s.store.SnapshotRoot(snapshot)
	if err != nil {
		return nil, err
	}
	return s.adapter.RootedAt(root), nil
}
