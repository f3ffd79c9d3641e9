package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"bczfs/internal/parcel"
	"bczfs/policies"
	"bczfs/store/internal/acl"
	"bczfs/store/internal/disk"
)

// imported is what an import has said.
type imported struct {
	Copied
	skipped []string
	err     error
}

func (f *fixture) importStream(to string, send func(*parcel.Writer)) imported {
	return f.importWith(ImportRequest{To: Place{Dir: Root, Path: to}}, send)
}

func (f *fixture) importWith(r ImportRequest, send func(*parcel.Writer)) (result imported) {
	from, into := io.Pipe()
	answers, sent := make(chan int64, 1), make(chan struct{})
	go func() {
		defer close(sent)
		out := parcel.NewWriter(into, func() (int64, error) { return <-answers, nil })
		send(out)
		into.CloseWithError(out.Close())
	}()
	r.Stream, r.Hear = from, func(news ImportNews) {
		if news.Reason == "" {
			answers <- news.Answer
		} else {
			result.skipped = append(result.skipped, news.Path)
		}
	}
	result.Copied, result.err = f.Import(f.t.Context(), r)
	close(answers)
	from.Close()
	<-sent
	return result
}

func fileEntry(path string, size int64) *parcel.Entry {
	return &parcel.Entry{Kind: parcel.Inode, Path: path, Mode: syscall.S_IFREG | 0o644, Size: size, Mtime: time.Unix(1e9, 0)}
}

// sendFile leaves failures to the import to report.
func sendFile(out *parcel.Writer, e *parcel.Entry, data []byte) {
	_, _ = out.Send(e)
	for at := 0; at < len(data); at += parcel.MaxRunBytes {
		_ = out.Run(int64(at), data[at:min(at+parcel.MaxRunBytes, len(data))])
	}
	out.EndFile(true)
}

func (f *fixture) importTree(to string, files tree) imported {
	return f.importStream(to, func(out *parcel.Writer) {
		for _, name := range slices.Sorted(maps.Keys(files)) {
			if files[name] != "/" {
				sendFile(out, fileEntry(name, int64(len(files[name]))), []byte(files[name]))
			}
		}
	})
}

func mixedFiles(count int) tree {
	files := tree{"a": "/", "b": "/", "a/large": string(prose(1, 1500<<10)), "b/noise": string(noise(2, 300<<10)), "b/zeros": string(make([]byte, 5000))}
	for i := range count {
		files[fmt.Sprintf("%c/%d", 'a'+i%2, i)] = string(prose(uint64(i), i%700))
	}
	return files
}

func TestImportPacksSmallFilesInStepsUnderAnyPolicy(t *testing.T) {
	t.Parallel()
	f, files := newFixture(t), mixedFiles(600)
	for i, policy := range []string{"hot,effort=quick", "none", "hot,effort=quick,extent=8KiB", "time=20us,effort=quick"} {
		dir := fmt.Sprint(i)
		f.mkdir(dir, policy)
		f.records("an import", func() { f.must(f.importTree(dir, files).err) })
		if stats := f.stats(dir); (policy == "none") != (stats.StoredBytes >= stats.DataBytes) {
			t.Errorf("under %s, %d bytes are stored in %d", policy, stats.DataBytes, stats.StoredBytes)
		}
	}
	if f.extentsOf("0/a/2")[0] != f.extentsOf("0/a/20")[0] && f.extentsOf("0/a/2")[0] != f.extentsOf("0/a/198")[0] {
		t.Error("a small file shares no extent with its neighbours")
	}
	f.verify()
	f.optimize()
	f.expectPending(0)
	for i := range 4 {
		if !maps.Equal(f.tree().under(fmt.Sprint(i)), files) {
			t.Errorf("the files under %d differ", i)
		}
	}
	f.verify()
}

func TestImportTakesPoliciesAndRefusesWhatTheKernelWould(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	with := func(e *parcel.Entry, name, value string) *parcel.Entry {
		e.Xattrs = append(e.Xattrs, parcel.Xattr{Name: name, Value: []byte(value)})
		return e
	}
	result := f.importStream("in", func(out *parcel.Writer) {
		_, _ = out.Send(with(&parcel.Entry{Kind: parcel.Enter, Path: "raw"}, policies.Xattr, "none"))
		sendFile(out, fileEntry("raw/file", 9000), prose(1, 9000))
		for _, name := range []string{"one", "two"} {
			sendFile(out, with(fileEntry(name, 0), policies.Xattr, "archive"), nil)
		}
		sendFile(out, with(fileEntry("list", 0), acl.Access, "\x02\x00\x00\x00junkjunk"), nil)
		sendFile(out, with(with(fileEntry("key", 0), "trusted.bczfs.key", "k"), "system.other", "v"), nil)
		for _, path := range []string{"../out", "/out", "raw//x", "", strings.Repeat("n", 256), "one/x"} {
			sendFile(out, fileEntry(path, 3), []byte("bad"))
		}
		_, _ = out.Send(&parcel.Entry{Kind: parcel.Link, Path: "up", Target: "../in/one"})
		_, _ = out.Send(&parcel.Entry{Kind: parcel.Link, Path: "dir", Target: "raw"})
		_, _ = out.Send(&parcel.Entry{Kind: parcel.Inode, Path: "typeless"})
	})
	if f.must(result.err); len(result.skipped) != 9 || result.Files != 5 || result.Stripped != 2 {
		t.Errorf("got %+v", result)
	}
	if raw := f.stats("in/raw"); raw.StoredBytes != rawBytes(t, 9000) || f.stats("in/two").Policies[0].Policy != "archive" || f.attr("in/list").Mode&0o777 != 0o600 {
		t.Errorf("a policy was not kept, or a file with a bad list is open: %+v", raw)
	}
	f.verify()
}

func TestAPowerCutLeavesOnlyWholeImportedFiles(t *testing.T) {
	t.Parallel()
	files, partly, last := mixedFiles(300), false, 0
	atEachPowerCut(t, func(*fixture) {}, func(f *fixture) { f.must(f.importTree("in", files).err) }, func(after *fixture) {
		got := after.tree().under("in")
		for name, contents := range got {
			if contents != files[name] {
				t.Errorf("%s has %d of its %d bytes", name, len(contents), len(files[name]))
			}
		}
		last, partly = len(got), partly || len(got) > 2 && len(got) < len(files)
	})
	if !partly || last != len(files) {
		t.Errorf("some cut left a part: %v; the last left %d of %d", partly, last, len(files))
	}
}

const minPartialBytes = 64 << 20

func TestALargeFileGoesOnOnlyWithTheSameVersion(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t), prose(1, 4*parcel.MaxRunBytes)
	send := func(version uint64, upTo int64, midway func()) (from int64, result imported) {
		result = f.importStream("", func(out *parcel.Writer) {
			e := fileEntry("file", minPartialBytes)
			e.Ask, e.Version = true, version
			from, _ = out.Send(e)
			midway()
			for at := from; at < upTo; at += parcel.MaxRunBytes {
				_ = out.Run(at, data[at:at+parcel.MaxRunBytes])
			}
			if out.EndFile(upTo == int64(len(data))); upTo < int64(len(data)) {
				_ = out.Abandon()
			}
		})
		return from, result
	}
	half, all, partial := int64(len(data)/2), int64(len(data)), fmt.Sprintf(".bczfs-partial-%016x", xxh3.HashString("file"))
	for i, step := range []struct {
		version  uint64
		upTo     int64
		wantFrom int64
	}{{1, half, 0}, {2, half, 0}, {2, half, half}} {
		if from, result := send(step.version, step.upTo, func() {}); from != step.wantFrom || result.err != nil || len(f.tree()) != 1 || f.attr(partial).Size != half {
			t.Fatalf("run %d went on from %d: %+v", i, from, result)
		}
		f.reopen()
	}
	if _, result := send(2, all, func() { _ = f.resize(partial, half/2) }); !strings.Contains(fmt.Sprint(result.err), "cut short") {
		t.Errorf("with the partial file cut short: got %+v", result)
	}
	if from, result := send(2, all, func() {}); from != half/2 || result.Files != 1 {
		t.Errorf("the last run went on from %d: %+v", from, result)
	}
	if f.expect("file", append(data, make([]byte, minPartialBytes-all)...)); f.inodes() != 2 {
		t.Error("the partial file has stayed")
	}
	f.verify()
}

func TestAPartialFileNeitherFillsAQuotaNorOutlastsItsSource(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.mkdir("q", "")
	begin := func(out *parcel.Writer) {
		_, _ = out.Send(fileEntry("file", minPartialBytes))
		_ = out.Run(0, prose(1, 9000))
		out.EndFile(false)
		_ = out.Abandon()
	}
	f.setQuota("q", minPartialBytes-1, 10)
	if result := f.importStream("q", begin); !errors.Is(result.err, syscall.EDQUOT) || f.attr("q").Size != 0 {
		t.Errorf("a file that cannot fit was begun: %+v", result)
	}
	f.setQuota("q", minPartialBytes, 10)
	for range 2 {
		if f.must(f.importStream("q", begin).err); f.attr("q").Size != 1 {
			t.Fatal("there is no partial file")
		}
	}
	f.must(f.importStream("q", func(out *parcel.Writer) {
		_, _ = out.Send(&parcel.Entry{Kind: parcel.Enter})
		_, _ = out.Send(&parcel.Entry{Kind: parcel.Leave})
	}).err)
	if f.inodes() != 2 {
		t.Error("the partial file has stayed")
	}
	f.verify()
}

func TestImportKeepsTheOtherNamesOfAFileThatWasThere(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.must(f.importTree("", tree{"a": "mine"}).err)
	_, err := f.Link(f.ino("a"), Root, "b")
	f.must(err)
	if result := f.importTree("", tree{"a": "mine", "b": "another"}); result.Present != 1 || !slices.Equal(result.skipped, []string{"b"}) {
		t.Errorf("got %+v", result)
	}
	f.expect("b", []byte("mine"))
}

func TestImportComparesContentsWhereTimesProveNothing(t *testing.T) {
	t.Parallel()
	const block, size = parcel.BlockBytes, 1 << 40
	f := newFixture(t)
	send := func(who Caller, blocks map[int64]byte) imported {
		return f.importWith(ImportRequest{ImportOptions: ImportOptions{DoubtsTimes: true}, To: Place{Dir: Root, Path: "in"}, Caller: who}, func(out *parcel.Writer) {
			e := fileEntry("file", size)
			e.Mode &^= 0o077
			_, _ = out.Send(e)
			for _, at := range slices.Sorted(maps.Keys(blocks)) {
				_ = out.Run(at*block, bytes.Repeat([]byte{blocks[at]}, block))
			}
			out.EndFile(true)
		})
	}
	there := map[int64]byte{1: 'a', 900: 'b'}
	f.must(send(Caller{}, there).err)
	for _, c := range []struct {
		who     Caller
		blocks  map[int64]byte
		present int64
	}{
		{Caller{}, there, 1},
		{Caller{}, map[int64]byte{0: 0, 1: 'a', 900: 'b'}, 1},
		{Caller{}, map[int64]byte{1: 'a', 900: 'c'}, 0},
		{Caller{}, map[int64]byte{1: 'a'}, 0},
		{Caller{}, map[int64]byte{900: 'b'}, 0},
		{Caller{}, map[int64]byte{1: 'a', 2: 'x', 900: 'b'}, 0},
		// A right guess must not tell of what the caller may not read.
		{Caller{UID: 7, GID: 7, Lacks: ^uint64(0)}, there, 0},
	} {
		if result := send(c.who, c.blocks); result.err != nil || result.Files != 0 || result.Present != c.present || int64(len(result.skipped)) != 1-c.present {
			t.Errorf("%v gave %+v", c, result)
		}
	}
}

func TestImportStopsAtAQuotaOrAFullDiskAndGoesOn(t *testing.T) {
	t.Parallel()
	dir := &crampedDir{Dir: disk.OS(t.TempDir())}
	f, files := openFixture(t, dir), mixedFiles(600)
	f.mkdir("q", "")
	f.setQuota("q", 1<<30, 400)
	if result := f.importTree("q", files); !errors.Is(result.err, syscall.EDQUOT) || result.Files == 0 {
		t.Errorf("past a quota: got %+v", result)
	}
	f.expectRecount("after the refusal")
	f.must(f.UnsetQuota(f.ino("q")))
	dir.full.Store(true)
	f.room.MakeRoom()
	if result := f.importTree("q", files); !errors.Is(result.err, syscall.ENOSPC) {
		t.Errorf("on a full disk: got %+v", result)
	}
	dir.full.Store(false)
	f.room.MakeRoom()
	if result := f.importTree("q", files); result.err != nil || result.Present == 0 || !maps.Equal(f.tree().under("q"), files) || f.inodes() != int64(len(files))+2 {
		t.Errorf("with room again: got %+v, and %d inodes", result, f.inodes())
	}
	f.verify()
}

func TestImportWaitsForARestore(t *testing.T) {
	t.Parallel()
	f := changedSinceSnapshot(t)
	done := make(chan imported, 1)
	f.midRestore(func() {
		go func() { done <- f.importTree("top", tree{"added": "new"}) }()
		select {
		case result := <-done:
			t.Errorf("it has ended within the restore: %+v", result)
			done <- result
		case <-time.After(100 * time.Millisecond):
		}
	})
	f.must(errors.Join(f.tryRestore(), (<-done).err))
	f.expect("top/added", []byte("new"))
}

// FuzzImport checks that no stream leaves the store inconsistent, or gets out of its directory.
func FuzzImport(f *testing.F) {
	var seed bytes.Buffer
	out := parcel.NewWriter(&seed, nil)
	_, _ = out.Send(&parcel.Entry{Kind: parcel.Enter, Path: "d"})
	sendFile(out, fileEntry("d/f", 5), []byte("hello"))
	_, _ = out.Send(&parcel.Entry{Kind: parcel.Link, Path: "l", Target: "d/f"})
	_, _ = out.Send(&parcel.Entry{Kind: parcel.Inode, Path: "d/f", Mode: syscall.S_IFLNK, Target: "../.."})
	_, _ = out.Send(&parcel.Entry{Kind: parcel.Leave, Path: "d", Xattrs: []parcel.Xattr{{Name: "user.a", Value: []byte("b")}}})
	_ = out.Close()
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, stream []byte) {
		s := newFixture(t)
		_, _ = s.Import(t.Context(), ImportRequest{To: Place{Dir: Root, Path: "in"}, Stream: bytes.NewReader(stream), Hear: func(ImportNews) {}}) // It may refuse.
		if s.verify(); s.attr(".").Size != 1 {
			t.Error("it has got out")
		}
	})
}
