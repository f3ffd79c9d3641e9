// Package disktest is a disk that fails on demand and knows what a power cut could leave of it.
package disktest

import (
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"bczfs/store/internal/disk"
)

const sectorBytes = 512

// Dir is a real directory, with a record of which changes were synced.
// bbolt's own transactions are taken to be atomic and durable.
type Dir struct {
	disk.Dir
	// BeforeStep is called before each change to the disk, one call at a time.
	// If it returns an error, the step fails with it, perhaps half done.
	BeforeStep func(step string) error

	mu sync.Mutex
	// current is what the names mean now, and durable what they meant at their directory's last sync.
	current, durable map[string]*contents
	renames          []rename
}

// rename stands for any change of names: from is empty for a creation, and to for a removal.
type rename struct {
	from, to string
	file     *contents
}

type contents struct {
	durable []byte
	edits   []edit
}

// edit writes data at offset, or truncates there if data is nil.
type edit struct {
	offset int64
	data   []byte
}

// New tracks the directory path, taking all that is in it as durable.
func New(path string) (*Dir, error) {
	d := &Dir{Dir: disk.OS(path), BeforeStep: func(string) error { return nil }, current: map[string]*contents{}}
	err := filepath.WalkDir(path, func(name string, entry os.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(name)
		d.current[name[len(path)+1:]] = &contents{durable: data}
		return err
	})
	d.durable = maps.Clone(d.current)
	return d, err
}

// step runs a change unless it is to fail.
func (d *Dir) step(name string, change func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.BeforeStep(name); err != nil {
		return err
	}
	return change()
}

func (r rename) applyTo(names map[string]*contents) {
	if names[r.from] == r.file {
		delete(names, r.from)
	}
	if r.to != "" {
		names[r.to] = r.file
	}
}

func (d *Dir) record(r rename) {
	r.applyTo(d.current)
	d.renames = append(d.renames, r)
}

func (d *Dir) Create(name string) (created disk.File, err error) {
	err = d.step("create "+name, func() error {
		opened, err := d.Dir.Create(name)
		if err != nil {
			return err
		}
		if old := d.current[name]; old != nil {
			old.edits = append(old.edits, edit{})
		} else {
			d.record(rename{to: name, file: &contents{}})
		}
		created = &file{opened, d, name, d.current[name]}
		return nil
	})
	return created, err
}

func (d *Dir) OpenForWriting(name string) (disk.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	opened, err := d.Dir.OpenForWriting(name)
	if err != nil {
		return nil, err
	}
	return &file{opened, d, name, d.current[name]}, nil
}

func (d *Dir) Rename(from, to string) error {
	return d.step("rename "+from, func() error {
		d.record(rename{from, to, d.current[from]})
		return d.Dir.Rename(from, to)
	})
}

func (d *Dir) Remove(name string) error {
	return d.step("remove "+name, func() error {
		if old := d.current[name]; old != nil {
			d.record(rename{from: name, file: old})
		}
		return d.Dir.Remove(name)
	})
}

func (d *Dir) Sync(dir string) error {
	return d.step("sync "+dir, func() error {
		d.renames = slices.DeleteFunc(d.renames, func(r rename) bool {
			inDir := filepath.Dir(max(r.from, r.to)) == dir
			if inDir {
				r.applyTo(d.durable)
			}
			return inDir
		})
		return nil
	})
}

func (d *Dir) Transact(name string, change func() error) error {
	return d.step("transact "+name, func() error {
		if err := change(); err != nil {
			return err
		}
		data, err := os.ReadFile(d.Path(name))
		*d.current[name] = contents{durable: data}
		return err
	})
}

type file struct {
	disk.File
	dir      *Dir
	name     string
	contents *contents
}

func (f *file) WriteAt(data []byte, offset int64) (n int, err error) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	failure := f.dir.BeforeStep("write " + f.name)
	if failure != nil {
		data = data[:len(data)/2]
	}
	f.contents.edits = append(f.contents.edits, edit{offset, append([]byte{}, data...)})
	n, err = f.File.WriteAt(data, offset)
	return n, errors.Join(failure, err)
}

func (f *file) Truncate(size int64) error {
	return f.dir.step("truncate "+f.name, func() error {
		f.contents.edits = append(f.contents.edits, edit{offset: size})
		return f.File.Truncate(size)
	})
}

func (f *file) Discard(offset, length int64) error {
	return f.dir.step("discard "+f.name, func() error {
		f.contents.edits = append(f.contents.edits, edit{offset, make([]byte, length)})
		return f.File.Discard(offset, length)
	})
}

// Sync fails as Linux does: the writes are forgotten, and a later Sync succeeds without them.
func (f *file) Sync() error {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	err := f.dir.BeforeStep("sync " + f.name)
	for _, e := range f.contents.edits {
		if err == nil || e.data == nil {
			f.contents.durable = e.applyTo(f.contents.durable)
		}
	}
	f.contents.edits = nil
	return err
}

func (e edit) applyTo(data []byte) []byte {
	end := e.offset + int64(len(e.data))
	data = append(data, make([]byte, max(end-int64(len(data)), 0))...)
	if e.data == nil {
		return data[:end]
	}
	copy(data[e.offset:], e.data)
	return data
}

// PowerCut writes to the directory into one state that a power cut could leave: each unsynced
// change survives with the given chance, writes sector by sector. Call it from BeforeStep, or while nothing runs.
func (d *Dir) PowerCut(into string, random *rand.Rand, survival float64) error {
	names := maps.Clone(d.durable)
	for _, r := range d.renames {
		if random.Float64() < survival {
			r.applyTo(names)
		}
	}
	entries, err := os.ReadDir(d.Path("."))
	for _, entry := range entries {
		if entry.IsDir() {
			err = errors.Join(err, os.Mkdir(filepath.Join(into, entry.Name()), 0o700))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		data := slices.Clone(names[name].durable)
		for _, e := range names[name].edits {
			for _, part := range e.sectors() {
				if random.Float64() < survival {
					data = part.applyTo(data)
				}
			}
		}
		err = errors.Join(err, os.WriteFile(filepath.Join(into, name), data, 0o600))
	}
	return err
}

func (e edit) sectors() (parts []edit) {
	for len(e.data) > sectorBytes-int(e.offset%sectorBytes) {
		n := sectorBytes - e.offset%sectorBytes
		parts = append(parts, edit{e.offset, e.data[:n]})
		e = edit{e.offset + n, e.data[n:]}
	}
	return append(parts, e)
}
