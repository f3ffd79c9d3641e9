package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/policies"
	"bczfs/store/internal/catalog"
	"bczfs/store/internal/disk"
	"bczfs/store/internal/record"
)

// fixture is a store without background tasks, addressed by path, whose failures end the test.
type fixture struct {
	*Store
	t    testing.TB
	data string
}

func newFixture(t testing.TB) *fixture { return openFixture(t, disk.OS(t.TempDir())) }

func openFixture(t testing.TB, dir disk.Dir) *fixture {
	t.Helper()
	f := &fixture{t: t, data: dir.Path(".")}
	f.open(dir)
	t.Cleanup(f.abandon)
	return f
}

func (f *fixture) open(dir disk.Dir) {
	f.t.Helper()
	var err error
	f.Store, err = open(dir, Options{CacheBytes: 8 << 20, Unlocker: unlockerFor(f.t)}, openMode{create: true})
	f.must(err)
}

func (f *fixture) close() {
	f.t.Helper()
	f.must(f.Close())
	f.Store = nil
}

// abandon drops the store as a killed process would.
func (f *fixture) abandon() {
	if f.Store != nil {
		f.stop()
		f.background.Wait()
		f.reads.Wait()
		f.buffers.Wait()
		f.must(f.release())
		f.Store = nil
	}
}

func (f *fixture) discard() {
	f.abandon()
	f.must(os.RemoveAll(f.data))
}

func (f *fixture) reopen() {
	f.t.Helper()
	dir := f.dir
	f.close()
	f.open(dir)
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) refused(err error, want syscall.Errno) {
	f.t.Helper()
	if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Errno != want {
		f.t.Errorf("got %v, want the refusal %q", err, want)
	}
}

func (f *fixture) attr(name string) Attr {
	f.t.Helper()
	attr, err := f.Attr(Root)
	for part := range strings.SplitSeq(path.Clean(name), "/") {
		if err == nil && part != "." {
			attr, err = f.Lookup(attr.Ino, part)
		}
	}
	f.must(err)
	return attr
}

func (f *fixture) ino(name string) uint64 { return f.attr(name).Ino }

func (f *fixture) split(name string) (dir uint64, base string) {
	return f.ino(path.Dir(name)), path.Base(name)
}

func (f *fixture) create(name string, mode uint32) uint64 {
	f.t.Helper()
	dir, base := f.split(name)
	attr, err := f.Create(dir, base, NewInode{Mode: mode})
	f.must(err)
	return attr.Ino
}

func (f *fixture) mkdir(name, policy string) {
	f.t.Helper()
	if f.create(name, syscall.S_IFDIR|0o755); policy != "" {
		f.setPolicy(name, policy)
	}
}

func (f *fixture) setPolicy(name, policy string) {
	f.t.Helper()
	f.must(f.SetXattr(f.ino(name), policies.Xattr, []byte(policy), XattrAny))
}

func (f *fixture) put(name string, data []byte) uint64 {
	f.t.Helper()
	ino := f.create(name, syscall.S_IFREG|0o644)
	for offset := 0; offset < len(data); offset += 1 << 20 {
		f.must(f.Write(ino, int64(offset), data[offset:min(offset+1<<20, len(data))]))
	}
	return ino
}

func (f *fixture) Write(ino uint64, offset int64, data []byte) error {
	return f.Store.Write(context.Background(), ino, offset, data)
}

func (f *fixture) remove(name string) { f.must(f.Unlink(f.split(name))) }

func (f *fixture) move(from, to string, mode RenameMode) error {
	oldDir, oldName := f.split(from)
	newDir, newName := f.split(to)
	return f.Rename(oldDir, oldName, newDir, newName, mode)
}

func (f *fixture) readAll(attr Attr) ([]byte, error) {
	// Filled with ones, so that a hole that is not cleared shows.
	data := bytes.Repeat([]byte{0xff}, int(attr.Size)+1)
	n, err := f.Read(f.t.Context(), attr.Ino, 0, data)
	return data[:n], err
}

func (f *fixture) expect(name string, want []byte) {
	f.t.Helper()
	got, err := f.readAll(f.attr(name))
	if f.must(err); !bytes.Equal(got, want) {
		f.t.Fatalf("%s has %d bytes that differ from the %d written", name, len(got), len(want))
	}
}

// tree maps the paths of files to their contents, of links to their targets, and those of directories to "/". It includes the snapshots.
type tree map[string]string

func (f *fixture) tree() tree {
	f.t.Helper()
	all := tree{}
	var walk func(dir uint64, at string)
	walk = func(dir uint64, at string) {
		entries, err := f.ReadDir(dir, 0, 1<<20)
		f.must(err)
		for _, entry := range entries[2:] {
			name := path.Join(at, entry.Name)
			if entry.Attr.Mode&syscall.S_IFMT == syscall.S_IFDIR {
				all[name] = "/"
				walk(entry.Attr.Ino, name)
				continue
			}
			if entry.Attr.Mode&syscall.S_IFMT == syscall.S_IFLNK {
				all[name], err = f.Readlink(entry.Attr.Ino)
				f.must(err)
				continue
			}
			data, err := f.readAll(entry.Attr)
			f.must(err)
			all[name] = string(data)
		}
	}
	walk(Root, ".")
	walk(record.SnapshotsDir, snapshotsPath)
	return all
}

func (f *fixture) optimize() { f.t.Helper(); f.must(f.Optimize(f.t.Context(), Root)) }

func (f *fixture) stats(name string) Stats {
	f.t.Helper()
	stats, err := f.Stats(f.t.Context(), f.ino(name), StatsQuery{})
	f.must(err)
	return stats
}

func (f *fixture) extentsOf(name string) (ids []uint64) {
	for _, slice := range f.stats(name).File.Slices {
		ids = append(ids, slice.Extent)
	}
	return ids
}

// verify runs fsck's checks, reference counts among them, on the open store.
func (f *fixture) verify() {
	f.t.Helper()
	f.buffers.Wait()
	report, err := f.check(f.t.Context(), CheckOptions{})
	if f.must(err); len(report.Problems) > 0 {
		f.t.Fatalf("the store is inconsistent: %+v", report.Problems)
	}
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// prose returns n compressible bytes, different for each seed.
func prose(seed uint64, n int) []byte {
	words := strings.Fields("extent slice segment policy bound level parse token the of a is and to in read write time size")
	random := seeded(seed)
	var text []byte
	for len(text) < n {
		text = fmt.Appendf(text, "%s %s %s %d\n", words[random.IntN(len(words))], words[random.IntN(len(words))], words[random.IntN(len(words))], random.IntN(1000))
	}
	return text[:n]
}

func noise(seed uint64, n int) []byte {
	random := seeded(seed)
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	return data
}

// bothStages does what the background would, and returns when it would look again.
func (f *fixture) bothStages() (again time.Duration, err error) {
	for stage := range catalog.Stages {
		wait, stageErr := f.optimiser.Background(f.t.Context(), stage)
		again, err = cmp.Or(again, wait), errors.Join(err, stageErr)
	}
	return again, err
}

func convertEach[From, To any](list []From, convert func(From) To) (converted []To) {
	for _, item := range list {
		converted = append(converted, convert(item))
	}
	return converted
}
