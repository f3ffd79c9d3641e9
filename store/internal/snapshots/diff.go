package snapshots

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/blobs"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
	"bczfs/store/internal/refusal"
)

// Change is a path that differs between two states of the store.
type Change struct {
	// Path is from the store's root, or the viewer's Top.
	Path  string     `json:"path"`
	Kind  ChangeKind `json:"change"`
	IsDir bool       `json:"directory"`
	// Differs is empty unless Kind is Changed, for a file that the viewer may not read, and where only a download would tell.
	Differs Difference `json:"differs,omitempty"`
}

// Difference says what has changed in a path.
type Difference string

// Contents are a file's bytes, a link's target, a device's number, and the type of each. Metadata says that those are alike.
const (
	Contents Difference = "contents"
	Metadata Difference = "metadata"
)

// ChangeKind says how a path differs.
type ChangeKind string

// A path has changed if its type, owner, permissions, attributes or policy have, or
// for anything but a directory its contents or modification time.
const (
	Added   ChangeKind = "added"
	Changed ChangeKind = "changed"
	Removed ChangeKind = "removed"
)

// differ lists the paths that differ between two trees.
type differ struct {
	*Keeper
	// May says whether what is under a directory may be told of.
	May   acl.May
	Visit func(Change) error

	*comparison
	// names leads to the inodes that are being compared.
	names   []string
	buffers [2][]byte
}

// run compares what is at and under a live inode, and visits each directory before what is in it.
func (d *differ) run(ctx context.Context, top uint64, before, after record.SnapshotID) (err error) {
	if d.comparison, err = compare(ctx, d.Catalog, before, after); err != nil {
		return err
	}
	a, hiddenA, errA := d.pastOf(top, before)
	b, hiddenB, errB := d.pastOf(top, after)
	if err := errors.Join(errA, errB); err != nil || hiddenA || hiddenB || d.same(a, b) {
		return err
	}
	return d.diff(a, b)
}

// pastOf returns a live inode's number in a snapshot, or 0 unless it was under the same directories then.
// It is hidden if one of those has been opened to the viewer since.
func (d *differ) pastOf(top uint64, id record.SnapshotID) (ino uint64, hidden bool, err error) {
	if id == record.Present || top == record.RootIno {
		return id.Ino(top), false, nil
	}
	at, depth := top, 0
	err = d.Catalog.ViewInSteps(d.ctx, func(tx *catalog.Tx) bool {
		for ; !tx.Spent(); depth++ {
			now, then := tx.Node(at), tx.Node(id.Ino(at))
			if now == nil || then == nil || liveIno(then.Home()) != now.Home() || depth > catalog.MaxDepth {
				return false
			}
			hidden = hidden || at != top && d.May(tx, now, acl.ToList) && !d.May(tx, then, acl.ToList)
			if at == record.RootIno {
				ino = id.Ino(top)
				return false
			}
			at = now.Home()
		}
		return true
	})
	return ino, hidden && ino != 0, err
}

func (d *differ) diff(inoA, inoB uint64) error {
	var a, b *catalog.Node
	var dirs [2]uint64
	alike, listable, readable := false, true, true
	err := d.Catalog.View(func(tx *catalog.Tx) error {
		a, b = nodeOrNil(tx, inoA), nodeOrNil(tx, inoB)
		// A directory's time and size only repeat what is said of its entries.
		alike = a != nil && b != nil && sameMetadata(tx, a, b) && (a.IsDir() || a.Size == b.Size && a.Mtime.Equal(b.Mtime))
		for i, node := range [2]*catalog.Node{a, b} {
			if node != nil && node.IsDir() {
				dirs[i], listable = node.Ino, listable && d.May(tx, node, acl.ToList)
			} else if node != nil && node.IsFile() {
				readable = readable && d.May(tx, node, acl.ToRead)
			}
		}
		return nil
	})
	var differs Difference
	if err == nil && a != nil && b != nil && (alike || readable) {
		differs, err = d.difference(a, b)
		if alike = alike && differs == Metadata; !readable {
			differs = ""
		}
	}
	if err == nil && !alike && (a != nil || b != nil) {
		kind := Changed
		if a == nil {
			kind = Added
		} else if b == nil {
			kind = Removed
		}
		err = d.Visit(Change{Path: "/" + strings.Join(d.names, "/"), Kind: kind, IsDir: dirs[1] != 0 || b == nil && dirs[0] != 0, Differs: differs})
	}
	if err != nil || !listable || dirs == [2]uint64{} {
		return err
	}
	return d.eachPair(dirs[0], dirs[1], func(next pair) error {
		d.names = append(d.names, next.name)
		defer func() { d.names = d.names[:len(d.names)-1] }()
		return d.diff(next.a, next.b)
	})
}

// difference returns Metadata if the contents are alike, and nothing if only a download would tell.
func (d *differ) difference(a, b *catalog.Node) (Difference, error) {
	if a.Type() != b.Type() || a.Target != b.Target || a.Device != b.Device || a.IsFile() && (a.Size != b.Size || a.Damage != b.Damage) {
		return Contents, nil
	}
	if a.IsFile() {
		if same, err := d.sameBytes(a, b); errors.Is(err, errAway) {
			return "", nil
		} else if !same {
			return Contents, err
		}
	}
	return Metadata, nil
}

var (
	errDiffers = errors.New("the files differ")
	errAway    = errors.New("only the bucket has the data")
)

// sameBytes reads only where the two have other slices. What cannot be read, or has been deleted meanwhile, counts as different.
func (d *differ) sameBytes(a, b *catalog.Node) (bool, error) {
	const bufferBytes = 256 << 10
	if d.buffers[0] == nil {
		d.buffers = [2][]byte{make([]byte, bufferBytes), make([]byte, bufferBytes)}
	}
	err := d.eachDifference(a.Ino, b.Ino, a.Size, func(r record.Range) error {
		for ; r.From < r.To; r.From += bufferBytes {
			length := min(r.To-r.From, bufferBytes)
			if err := cmp.Or(d.checkNear(a.Ino, r.From, r.From+length), d.checkNear(b.Ino, r.From, r.From+length)); err != nil {
				return err
			}
			lengthA, errA := d.Reads.Read(d.ctx, a.Ino, r.From, d.buffers[0][:length])
			lengthB, errB := d.Reads.Read(d.ctx, b.Ino, r.From, d.buffers[1][:length])
			if err := errors.Join(errA, errB, d.ctx.Err()); err != nil {
				return err
			}
			if !bytes.Equal(d.buffers[0][:lengthA], d.buffers[1][:lengthB]) {
				return errDiffers
			}
		}
		return nil
	})
	if errors.Is(err, errDiffers) || errors.Is(err, blobs.ErrUnreadable) || errors.Is(err, catalog.ErrLost) || errors.Is(err, refusal.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// checkNear fails with errAway if reading a range of a file may have to wait for the bucket.
func (d *differ) checkNear(ino uint64, from, to int64) (err error) {
	for from < to && err == nil && d.Reads.Blobs.Remote() != nil {
		var needed []*record.Extent
		err = d.Catalog.View(func(tx *catalog.Tx) error {
			end := tx.StepEnd(ino, from, to, slicesPerStep)
			for _, slice := range tx.Clipped(ino, from, end) {
				span, _ := tx.SpanOf(slice)
				needed = appendWithBases(needed, &span.In, span.Known)
			}
			from = end
			return nil
		})
		isAway := func(extent *record.Extent) bool { return extent != nil && !d.Reads.Blobs.IsNear(extent) }
		if err == nil && slices.ContainsFunc(needed, func(extent *record.Extent) bool { return isAway(extent) || isAway(extent.Dictionary) }) {
			err = errAway
		}
	}
	return err
}

// appendWithBases appends an extent, and those that it is a patch on.
func appendWithBases(list []*record.Extent, extent *record.Extent, known map[record.ExtentID]*record.Extent) []*record.Extent {
	if extent == nil || slices.Contains(list, extent) {
		return list
	}
	list = append(list, extent)
	for _, base := range extent.Bases() {
		list = appendWithBases(list, known[base.Extent], known)
	}
	return list
}

func (k *Keeper) Diff(ctx context.Context, from, to string, viewer acl.Viewer, visit func(Change) error) error {
	top := cmp.Or(viewer.Top, record.RootIno)
	if record.IsPast(top) {
		return refusal.New(syscall.EPERM, "this mount shows only a snapshot; name a mount of the live tree")
	}
	before, err := k.Find(from)
	after := record.Snapshot{ID: record.Present}
	if err == nil && to != "" {
		after, err = k.Find(to)
	} else if err == nil {
		err = k.gatherAll()
	}
	if err != nil {
		return err
	}
	d := differ{Keeper: k, May: viewer.Rights(), Visit: visit}
	return d.run(ctx, top, before.ID, after.ID)
}
