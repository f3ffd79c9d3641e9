package source

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"bczfs/internal/parcel"
	"bczfs/store"
)

// member is one of an archive's. Its version decides all its attributes and contents.
type member struct {
	kind         byte
	name, target string
	version      int
}

func (m member) header() *tar.Header {
	h := &tar.Header{
		Typeflag: m.kind, Name: m.name, Linkname: m.target, Mode: int64(0o711 + m.version%7*0o10), Uid: 1000 + m.version,
		// Versions may differ in their contents alone.
		ModTime: time.Unix(1e9+int64(m.version/2), 0), PAXRecords: map[string]string{"SCHILY.xattr.user.v": fmt.Sprint(m.version)},
	}
	if m.kind == tar.TypeReg {
		h.Size = int64(len(m.contents()))
	}
	return h
}

func (m member) contents() string {
	if m.kind != tar.TypeReg {
		return ""
	}
	return fmt.Sprintf("version %04d", m.version)
}

// randomMembers returns members in any order. Some directories have none, and some names have several.
func randomMembers(random *rand.Rand) (members []member) {
	add := func(kind byte, name, target string) {
		members = append(members, member{kind, name, target, len(members)})
	}
	dirs := []string{".", "a", "a/b", "a/b/c", "d"}
	for _, dir := range dirs {
		for range random.IntN(3) {
			add(tar.TypeDir, dir, "")
		}
		for range random.IntN(5) {
			add(tar.TypeReg, path.Join(dir, fmt.Sprint("f", random.IntN(2))), "")
		}
	}
	for range random.IntN(4) {
		add([]byte{tar.TypeDir, tar.TypeReg}[random.IntN(2)], "d/either", "")
	}
	for range random.IntN(3) {
		members = append(members, members[random.IntN(len(members))])
	}
	random.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	// A link stays with the version that it was made to.
	for i := len(members) - 1; i >= 0; i-- {
		if m := members[i]; m.name == "a/f0" && random.IntN(3) > 0 {
			members = slices.Insert(members, i+1, member{tar.TypeLink, "d/link", m.name, m.version})
		}
	}
	return members
}

const impliedDir = `40755 0 ""`

// unpacked describes what tar --delay-directory-restore makes of them.
func unpacked(members []member) map[string]string {
	all := map[string]string{".": impliedDir}
	for _, m := range members {
		for dir := path.Dir(m.name); all[dir] == ""; dir = path.Dir(dir) {
			all[dir] = impliedDir
		}
		h, kind := m.header(), map[byte]int64{tar.TypeDir: syscall.S_IFDIR, tar.TypeReg: syscall.S_IFREG}[m.kind]
		if all[m.name] = fmt.Sprintf("%o %d %q %d user.v=%d", kind|h.Mode, h.Uid, m.contents(), h.ModTime.Unix(), m.version); m.kind == tar.TypeLink {
			all[m.name] = all[m.target]
		}
	}
	return all
}

type destination struct {
	*testing.T
	opened *store.Store
	ino    uint64
}

func (d destination) must(err error) {
	if d.Helper(); err != nil {
		d.Fatal(err)
	}
}

func (d destination) describe(all map[string]string, name string, attr store.Attr) {
	data := make([]byte, attr.Size)
	if attr.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		entries, err := d.opened.ReadDir(attr.Ino, 2, 100)
		d.must(err)
		for _, entry := range entries {
			d.describe(all, path.Join(name, entry.Name), entry.Attr)
		}
		data = nil
	} else {
		_, err := d.opened.Read(d.Context(), attr.Ino, 0, data)
		d.must(err)
	}
	if all[name] = fmt.Sprintf("%o %d %q", attr.Mode, attr.UID, data); attr.UID != 0 {
		all[name] += fmt.Sprint(" ", attr.Mtime.Unix())
	}
	names, err := d.opened.XattrNames(attr.Ino)
	d.must(err)
	for _, xattr := range names {
		value, err := d.opened.Xattr(attr.Ino, xattr)
		d.must(err)
		all[name] += fmt.Sprintf(" %s=%s", xattr, value)
	}
}

// run imports an archive, of whose stream the store gets no more than limit bytes. It returns how many it has got.
func (d destination) run(archive []byte, limit int64) (got int64, complaints []string, err error) {
	from, into := io.Pipe()
	answers, sent := make(chan int64, 1), make(chan error, 1)
	s := &Source{buffer: make([]byte, parcel.MaxRunBytes), Hear: func(news store.ImportNews) { complaints = append(complaints, news.Path+": "+news.Reason) }}
	s.out = parcel.NewWriter(into, func() (int64, error) { return <-answers, nil })
	go func() {
		if err := s.sendMembers(bufio.NewReader(bytes.NewReader(archive))); err != nil {
			sent <- errors.Join(err, s.out.Abandon())
		} else {
			sent <- s.out.Close()
		}
	}()
	stream := &io.LimitedReader{R: from, N: limit}
	_, err = d.opened.Import(d.Context(), store.ImportRequest{
		ImportOptions: store.ImportOptions{DoubtsTimes: true, Umask: 0o022}, To: store.Place{Dir: d.ino}, Stream: stream,
		Hear: func(news store.ImportNews) {
			if news.Reason == "" {
				answers <- news.Answer
			} else {
				s.HearStore(news)
			}
		},
	})
	close(answers)
	err = errors.Join(err, from.Close(), <-sent)
	s.Conclude()
	return limit - stream.N, complaints, err
}

func TestAnyOrderAndAnyInterruptionGiveWhatTarGives(t *testing.T) {
	opened, err := store.Open(t.Context(), t.TempDir(), store.Options{Paused: true})
	d := destination{T: t, opened: opened}
	d.must(err)
	defer func() { d.must(opened.Close()) }()
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		members, archive := randomMembers(random), &bytes.Buffer{}
		w := tar.NewWriter(archive)
		for _, m := range members {
			d.must(w.WriteHeader(m.header()))
			_, err := io.WriteString(w, m.contents())
			d.must(err)
		}
		d.must(w.Close())
		enter := func(name string) {
			attr, err := opened.Create(store.Root, name, store.NewInode{Mode: syscall.S_IFDIR | 0o755})
			d.must(err)
			d.ino = attr.Ino
		}
		complete := func(name, when string) (streamBytes int64) {
			streamBytes, complaints, err := d.run(archive.Bytes(), 1<<40)
			top, lookErr := opened.Lookup(store.Root, name)
			d.must(errors.Join(err, lookErr))
			got, want := map[string]string{}, unpacked(members)
			if d.describe(got, ".", top); len(complaints) > 0 || !maps.Equal(got, want) {
				t.Fatalf("seed %d, %s: %v gives\n%s\n%v, and not\n%v", seed, when, members, strings.Join(complaints, "\n"), got, want)
			}
			return streamBytes
		}
		whole, cut := fmt.Sprint("whole", seed), fmt.Sprint("cut", seed)
		enter(whole)
		streamBytes := complete(whole, "at once")
		complete(whole, "again")

		// Either the archive stops, as when its pipe breaks, or the stream does, as when the command is killed.
		enter(cut)
		for round := range 1 + random.IntN(2) {
			if random.IntN(2) == 0 {
				_, _, err = d.run(archive.Bytes()[:random.IntN(archive.Len()-1024)], 1<<40)
			} else {
				_, _, err = d.run(archive.Bytes(), random.Int64N(streamBytes))
			}
			// A later stream may be shorter.
			if err == nil && round == 0 {
				t.Fatalf("seed %d: the import was not interrupted", seed)
			}
		}
		complete(cut, "after an interruption")
	}
}
