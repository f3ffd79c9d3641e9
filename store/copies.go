package store

import (
	"context"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/copying"
)

// What an import or a clone is asked, for whom, and what it says.
type (
	ImportRequest = copying.ImportRequest
	ImportOptions = copying.ImportOptions
	ImportNews    = copying.ImportNews
	CloneRequest  = copying.CloneRequest
	Place         = copying.Place
	Copied        = copying.Copied
	Sight         = copying.Sight
	Caller        = acl.Caller
	IDMap         = acl.IDMap
	IDRange       = acl.IDRange

	copies = copying.Shared
)

// Import makes what a stream describes, and returns once all is durable.
func (s *Store) Import(ctx context.Context, r ImportRequest) (Copied, error) {
	return s.copyingParts().Import(ctx, r)
}

// CloneTree copies a file or a tree as it is at one instant, by sharing its extents.
func (s *Store) CloneTree(ctx context.Context, r CloneRequest) (Copied, error) {
	return s.copyingParts().CloneTree(ctx, r)
}

// Challenge returns a name that Create always refuses, and a channel on which it then says in which directory.
func (s *Store) Challenge() (name string, met <-chan uint64, end func()) { return s.copies.Challenge() }

func (s *Store) copyingParts() copying.Parts {
	return copying.Parts{
		Shared: &s.copies, Catalog: s.catalog, Room: s.room, Pacer: s.pacer, Buffers: s.buffers, Encoder: s.encoder, Reads: s.reads, Writes: s.writes,
		Orphans: s.orphans, Snapshots: s.snapshots, Watcher: &s.watcher, BufferBytes: s.memory.Buffers, NoteUse: s.noteUse, Log: s.options.Log,
		FindDamaged: s.health.DamagedLiveFiles,
	}
}
