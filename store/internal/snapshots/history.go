package snapshots

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Version is what a path was for as long as nothing in it changed. One that is Removed stands for a time without it.
type Version struct {
	// Kind and Differs compare it with the version before.
	Kind    ChangeKind `json:"change"`
	Differs Difference `json:"differs,omitempty"`
	// Snapshots are those that have it, oldest first and without their sizes. Present says that the live tree has it.
	Snapshots []Snapshot `json:"snapshots"`
	Present   bool       `json:"present"`
	// VersionAttr is nil if Kind is Removed.
	*VersionAttr
}

// VersionAttr is from the first state that has a version.
type VersionAttr struct {
	IsDir bool `json:"directory"`
	// Size is 0 for all but a regular file.
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
}

// History follows a path, and not an inode, since editors replace the files that they save.
func (k *Keeper) History(ctx context.Context, dir uint64, path string, viewer acl.Viewer) ([]Version, error) {
	names, err := k.livePath(dir, path)
	if err == nil {
		err = k.gatherAll()
	}
	if err != nil {
		return nil, err
	}
	h := historian{differ: differ{Keeper: k, May: viewer.Rights()}, path: names}
	versions, err := h.list(ctx)
	for errors.Is(err, catalog.ErrGone) {
		versions, err = h.list(ctx)
	}
	if err == nil && len(versions) == 0 {
		err = refusal.Naming(syscall.ENOENT, "%q is neither there now nor in any snapshot that you may look into; check the name", "/"+strings.Join(names, "/"))
	}
	return versions, err
}

// livePath is namesTo that takes a place in a snapshot for the same place in the live tree, and the way to the snapshots for the root.
func (k *Keeper) livePath(dir uint64, path string) ([]string, error) {
	if dir == record.ControlDir || dir == record.SnapshotsDir {
		dir = record.RootIno
	}
	names, err := k.namesTo(dir, path)
	if err != nil || len(names) < 3 || names[0] != record.ControlName || names[1] != record.SnapshotsName {
		return names, err
	}
	hider, err := catalog.Read(k.Catalog, func(tx *catalog.Tx) uint64 { return tx.Lookup(record.RootIno, record.ControlName) })
	if hider == 0 || record.IsPast(dir) {
		names = names[3:]
	}
	return names, err
}

// historian compares what is at a path in each state of the store with what was there in the one before.
type historian struct {
	differ
	path []string
}

// sighting is the inode at the path in one state, or nil.
type sighting struct {
	id   record.SnapshotID
	node *catalog.Node
}

// list fails with ErrGone if a snapshot is deleted under it.
func (h *historian) list(ctx context.Context) (versions []Version, err error) {
	all, err := catalog.ReadSnapshots(h.Catalog, catalog.Snapshots.All)
	if err != nil {
		return nil, err
	}
	var last sighting
	for _, state := range append(slices.Clip(all), record.Snapshot{ID: record.Present}) {
		next, hidden, err := h.find(ctx, state.ID)
		if err != nil {
			return nil, err
		}
		if hidden || next.node == nil && len(versions) == 0 {
			continue
		}
		version, err := h.versionAfter(ctx, last, next)
		if err != nil {
			return nil, err
		}
		if last = next; version.Kind != "" {
			versions = append(versions, version)
		}
		if current := &versions[len(versions)-1]; state.ID == record.Present {
			current.Present = true
		} else {
			current.Snapshots = append(current.Snapshots, Snapshot{Name: state.Name, Time: state.Time.UTC(), Scheduled: state.Scheduled})
		}
	}
	return versions, nil
}

// toSearch is the permission to look a name up in a directory.
const toSearch = acl.ToList &^ acl.ToRead

// find reports as hidden a state in which the viewer could not have looked the path up.
func (h *historian) find(ctx context.Context, id record.SnapshotID) (found sighting, hidden bool, err error) {
	found.id = id
	ino, rest := id.Ino(record.RootIno), h.path
	err = h.Catalog.ViewInSteps(ctx, func(tx *catalog.Tx) bool {
		for ; !tx.Spent(); rest = rest[1:] {
			node := nodeOrNil(tx, ino)
			if len(rest) == 0 {
				found.node = node
				return false
			}
			if node == nil || !node.IsDir() {
				return false
			}
			if hidden = !h.May(tx, node, toSearch); hidden {
				return false
			}
			ino = tx.Lookup(ino, rest[0])
		}
		return true
	})
	return found, hidden, err
}

// versionAfter returns one with no Kind if nothing has changed.
func (h *historian) versionAfter(ctx context.Context, last, next sighting) (version Version, err error) {
	switch {
	case last.node == nil && next.node == nil:
		return version, nil
	case next.node == nil:
		return Version{Kind: Removed}, nil
	case last.node == nil:
		version.Kind = Added
	default:
		if version.Kind, version.Differs, err = h.change(ctx, last, next); err != nil {
			return version, err
		}
	}
	version.VersionAttr = &VersionAttr{IsDir: next.node.IsDir(), Modified: next.node.Mtime.UTC()}
	if next.node.IsFile() {
		version.Size = next.node.Size
	}
	return version, nil
}

// change takes all that is under a directory for its contents. It stops at the first difference.
func (h *historian) change(ctx context.Context, last, next sighting) (kind ChangeKind, differs Difference, err error) {
	a, b := last.node, next.node
	h.comparison = between(ctx, h.Catalog, last.id, next.id)
	switch {
	case a.IsDir() && b.IsDir():
		if err = h.findDirty(); err != nil || h.same(a.Ino, b.Ino) {
			return "", "", errors.Join(err, expect(h.Catalog, last.id, next.id))
		}
	case liveIno(a.Ino) == liveIno(b.Ino):
		touched, err := catalog.Read(h.Catalog, func(tx *catalog.Tx) bool {
			tx.Snapshots().Expect(last.id)
			return tx.IsTouched(liveIno(a.Ino), h.older, h.newer)
		})
		if err != nil || !touched {
			return "", "", err
		}
	}
	h.Visit = func(change Change) error {
		if kind, differs = Changed, change.Differs; change.Path != "/" {
			differs = Contents
		}
		if differs == Contents {
			return errDiffers
		}
		return nil
	}
	if err = h.diff(a.Ino, b.Ino); errors.Is(err, errDiffers) {
		err = nil
	}
	return kind, differs, errors.Join(err, expect(h.Catalog, last.id, next.id))
}
