package store

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/zeebo/xxh3"

	"bczfs/store/internal/catalog"
)

const snapshotsPath = ".bczfs/snapshots"

// copyOf copies a model's files, and keeps their hard links.
func copyOf(files map[string]*[]byte) map[string]*[]byte {
	all, copies := map[string]*[]byte{}, map[*[]byte]*[]byte{nil: nil}
	for name, contents := range files {
		if _, known := copies[contents]; !known {
			copies[contents] = new(slices.Clone(*contents))
		}
		all[name] = copies[contents]
	}
	return all
}

func (w *workload) pickSnapshot() string {
	names := slices.Sorted(maps.Keys(w.taken))
	return names[w.random.IntN(len(names))]
}

func (w *workload) nextSnapshotting() operation {
	switch n := w.random.IntN(10); {
	case len(w.taken) == 0 || n < 5 && len(w.taken) < 5:
		w.names++
		name := fmt.Sprint("s", w.names)
		w.taken[name] = copyOf(w.files)
		return operation{name: "snapshot " + name, durable: true, run: func() error {
			_, err := w.CreateSnapshot(w.t.Context(), name)
			return err
		}}
	case n < 7 && w.restores:
		return w.nextRestore()
	case n == 9:
		return operation{name: "sweep", upkeep: true, run: func() error {
			return w.room.Shrink(func(tx *catalog.Tx) error { tx.Snapshots().Sweep(1 + w.names%4); return nil })
		}}
	}
	name, swept := w.pickSnapshot(), w.random.IntN(2) == 0
	delete(w.taken, name)
	return operation{name: "delete snapshot " + name, run: func() error {
		if swept {
			return w.DeleteSnapshots(w.t.Context(), name)
		}
		return w.snapshots.Drop(w.t.Context(), name)
	}}
}

func under(name, top string) bool {
	return top == "." || name == top || strings.HasPrefix(name, top+"/")
}

// linksOut reports whether a file has names both under a path and outside it.
func linksOut(files map[string]*[]byte, top string) bool {
	inside := map[*[]byte]bool{}
	for name, contents := range files {
		if was, seen := inside[contents]; contents != nil && seen && was != under(name, top) {
			return true
		}
		inside[contents] = under(name, top)
	}
	return false
}

func (w *workload) nextRestore() operation {
	name, top := w.pickSnapshot(), "."
	past := copyOf(w.taken[name])
	if paths := slices.Sorted(maps.Keys(past)); len(paths) > 0 && w.random.IntN(3) > 0 {
		top = paths[w.random.IntN(len(paths))]
	}
	if linksOut(w.files, top) {
		top = "."
	}
	maps.DeleteFunc(w.files, func(name string, _ *[]byte) bool { return under(name, top) })
	for name, contents := range past {
		if under(name, top) || under(top, name) {
			w.files[name] = contents
		}
	}
	return operation{name: "restore " + top + " from " + name, run: func() error {
		var saved string
		if err := w.Restore(w.t.Context(), Root, top, name, func(s Snapshot) { saved = s.Name }); err != nil {
			return err
		}
		return w.snapshots.Drop(w.t.Context(), saved)
	}}
}

func (w *workload) nextMetadata(name string) operation {
	if w.random.IntN(3) == 0 {
		name = w.pick(true)
	}
	key, value, mode := fmt.Sprint("user.", w.random.IntN(3)), prose(uint64(w.names), w.random.IntN(3)), w.random.Uint32N(0o1000)
	switch w.random.IntN(4) {
	case 0:
		return operation{name: "chmod " + name, upkeep: true, run: func() error {
			_, err := w.SetAttr(w.ino(name), AttrChange{Mode: &mode})
			return err
		}}
	case 1:
		if dir := w.pick(true); dir != "." && !slices.ContainsFunc(slices.Collect(maps.Keys(w.files)), func(name string) bool { return path.Dir(name) == dir }) {
			delete(w.files, dir)
			return operation{name: "rmdir " + dir, run: func() error { return w.Rmdir(w.split(dir)) }}
		}
	}
	return operation{name: "xattr " + name, upkeep: true, run: func() error {
		err := w.SetXattr(w.ino(name), key, value, XattrAny)
		if err == nil && mode%3 == 0 {
			err = w.RemoveXattr(w.ino(name), key)
		}
		return err
	}}
}

// facts is all that can be learnt of one path.
type facts struct {
	// identity is what diff compares, and layout what a restore also puts back.
	identity, layout string
	// contents is empty for all but a regular file.
	contents string
	// rest is what only a snapshot has as it was.
	rest  string
	isDir bool
}

// describe reads a tree, and gives the paths from its top.
func (f *fixture) describe(top string) map[string]facts {
	f.t.Helper()
	all := map[string]facts{}
	var walk func(attr Attr, at string)
	walk = func(attr Attr, at string) {
		found := facts{isDir: attr.Mode&syscall.S_IFMT == syscall.S_IFDIR, identity: fmt.Sprint(attr.Mode, attr.UID, attr.GID, attr.Device)}
		names, err := f.XattrNames(attr.Ino)
		f.must(err)
		for _, name := range names {
			value, err := f.Xattr(attr.Ino, name)
			f.must(err)
			found.identity += fmt.Sprintf(" %s=%q", name, value)
		}
		found.layout, found.rest = fmt.Sprint(attr.Links, attr.Size, attr.Mtime.UnixNano(), attr.Atime.UnixNano()), fmt.Sprint(attr.Ctime.UnixNano())
		if at == "/" {
			// A snapshot's directory has the time at which that was taken.
			found.rest = ""
		}
		if attr.Mode&syscall.S_IFMT == syscall.S_IFREG {
			data, err := f.readAll(attr)
			f.must(err)
			found.contents = fmt.Sprint("file ", xxh3.Hash(data))
			found.identity += fmt.Sprint(" ", attr.Mtime.UnixNano(), " ", found.contents)
			found.layout += fmt.Sprint(f.holes(attr))
		}
		if all[at] = found; !found.isDir {
			return
		}
		// A few at a time, to go through resuming.
		for cookie := uint64(2); ; {
			entries, err := f.ReadDir(attr.Ino, cookie, 3)
			if f.must(err); len(entries) == 0 {
				return
			}
			for _, entry := range entries {
				if looked, err := f.Lookup(attr.Ino, entry.Name); err != nil || looked.Ino != entry.Attr.Ino {
					f.t.Fatalf("%s is listed as inode %d, and looked up as %d, %v", entry.Name, entry.Attr.Ino, looked.Ino, err)
				}
				walk(entry.Attr, path.Join(at, entry.Name))
				cookie = entry.Cookie
			}
		}
	}
	walk(f.attr(top), "/")
	return all
}

// holes returns the offsets at which data starts and ends.
func (f *fixture) holes(attr Attr) (edges []int64) {
	for offset := int64(0); offset < attr.Size; {
		start, err := f.SeekData(attr.Ino, offset)
		if err != nil {
			f.refused(err, syscall.ENXIO)
			break
		}
		offset, err = f.SeekHole(attr.Ino, start)
		f.must(err)
		edges = append(edges, start, offset)
	}
	return edges
}

func (f *fixture) take(name string) {
	f.t.Helper()
	_, err := f.CreateSnapshot(f.t.Context(), name)
	f.must(err)
}

func (f *fixture) restore(path, name string) (saved string) {
	f.t.Helper()
	f.must(f.Restore(f.t.Context(), Root, path, name, func(s Snapshot) { saved = s.Name }))
	return saved
}

func (f *fixture) diff(from, to string) map[string]ChangeKind {
	f.t.Helper()
	changes := map[string]ChangeKind{}
	f.must(f.Diff(f.t.Context(), from, to, Viewer{}, func(change Change) error {
		if changes[change.Path] != "" {
			f.t.Errorf("%s is listed twice", change.Path)
		}
		changes[change.Path] = change.Kind
		return nil
	}))
	return changes
}
