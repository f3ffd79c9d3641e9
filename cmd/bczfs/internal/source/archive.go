package source

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"bczfs/internal/parcel"
)

// counter counts the bytes of the archive as it is given.
type counter struct{ *Source }

func (c counter) Read(into []byte) (int, error) {
	n, err := c.file.Read(into)
	c.Done.Add(int64(n))
	return n, err
}

// BadArchive is a failure that the same archive would cause again.
type BadArchive struct{ error }

var (
	errNoTar    = BadArchive{errors.New("it is damaged, or is no tar archive; SOURCE must be a directory or a tar archive")}
	errCutShort = BadArchive{errors.New("it is cut short, or is no tar archive; get a whole one, and run the command again")}
	errJoined   = BadArchive{errors.New("another archive follows its end, and was left out; to import all, run bsdtar --ignore-zeros -cf - @ARCHIVE | bczfs import - DEST")}
)

func (s *Source) sendArchive() error {
	if s.stat.Mode&syscall.S_IFMT == syscall.S_IFREG {
		s.Total.Store(s.stat.Size)
	}
	err := s.sendMembers(bufio.NewReaderSize(counter{s}, 64<<10))
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errCutShort
	case errors.Is(err, tar.ErrHeader):
		err = errNoTar
	case !errors.As(err, new(BadArchive)) && !errors.As(err, new(syscall.Errno)):
		err = BadArchive{fmt.Errorf("it is damaged (%w), and so may be the files that have come from it; import a sound one with --replace", err)}
	}
	return fmt.Errorf("read %q: %w", s.file.Name(), err)
}

// archive remembers its directories, since a later member may be in any of them.
type archive struct {
	*Source
	accounts
	in      *tar.Reader
	dirs    map[string]*parcel.Entry
	members int64
	began   time.Time
}

func (s *Source) sendMembers(packed *bufio.Reader) error {
	in, err := unpack(packed)
	if err != nil {
		return err
	}
	defer in.Close()
	a := &archive{Source: s, accounts: accounts{}, in: tar.NewReader(unended{in}), dirs: map[string]*parcel.Entry{}, began: time.Now()}
	for err == nil && s.out.Err() == nil {
		var member *tar.Header
		if member, err = a.in.Next(); err == nil || errors.Is(err, tar.ErrInsecurePath) {
			err = a.sendMember(member)
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	// A directory may shut its owner out, so those in it go first.
	for _, path := range slices.Backward(slices.Sorted(maps.Keys(a.dirs))) {
		a.dirs[path].Kind = parcel.Leave
		s.offer(a.dirs[path])
	}
	return readToEnd(in)
}

var errOutside = errors.New(`its name has "..", and could lead out of the destination`)

// cleanPath drops a leading slash, as tar does.
func cleanPath(name string) (string, error) {
	names := slices.DeleteFunc(strings.Split(name, "/"), func(name string) bool { return name == "" || name == "." })
	if slices.Contains(names, "..") {
		return "", errOutside
	}
	return strings.Join(names, "/"), nil
}

// GNU's own types: a directory with its listing, a file's part from another volume, and a volume's name.
const typeDumpDir, typeContinued, typeVolume = 'D', 'M', 'V'

var kinds = map[byte]uint32{
	tar.TypeSymlink: syscall.S_IFLNK, tar.TypeChar: syscall.S_IFCHR, tar.TypeBlock: syscall.S_IFBLK, tar.TypeFifo: syscall.S_IFIFO,
	tar.TypeDir: syscall.S_IFDIR, typeDumpDir: syscall.S_IFDIR,
}

func (a *archive) entryOf(member *tar.Header) (e *parcel.Entry, err error) {
	e = &parcel.Entry{
		Kind: parcel.Inode, Mode: kinds[member.Typeflag] | uint32(member.Mode&0o7777), Atime: member.AccessTime, Mtime: member.ModTime,
		UID: a.idOf(userAccount, member.Uname, member.Uid), GID: a.idOf(groupAccount, member.Gname, member.Gid),
	}
	if e.Path, err = cleanPath(member.Name); err != nil {
		return nil, err
	}
	if e.Atime.IsZero() {
		e.Atime = a.began
	}
	switch kind := e.Mode & syscall.S_IFMT; {
	case member.Typeflag == typeContinued:
		return nil, errors.New("it began in another volume")
	case member.Typeflag == tar.TypeLink:
		e.Kind = parcel.Link
		e.Target, err = cleanPath(member.Linkname)
		e.Version = a.conflicts.digestOf(e.Target)
		return e, err
	case kind == syscall.S_IFDIR, kind == 0 && strings.HasSuffix(member.Name, "/"):
		e.Kind = parcel.Enter
	case kind == syscall.S_IFLNK:
		e.Target = member.Linkname
	case kind == 0:
		e.Mode, e.Size = e.Mode|syscall.S_IFREG, member.Size
		// Nothing says that a stream is the same as last time.
		if e.Version = rand.Uint64(); a.Total.Load() > 0 {
			e.Version = versionOf(&a.stat, a.members)
		}
	case kind != syscall.S_IFIFO:
		if uint64(member.Devmajor) >= 1<<12 || uint64(member.Devminor) >= 1<<20 {
			return nil, errors.New("Linux has no such device number") //nolint:staticcheck // It is a name.
		}
		e.Device = uint32(unix.Mkdev(uint32(member.Devmajor), uint32(member.Devminor)))
	}
	e.Xattrs = a.xattrsIn(member.PAXRecords)
	return e, nil
}

func (a *archive) sendMember(member *tar.Header) error {
	if a.members++; member.Typeflag == tar.TypeXGlobalHeader || member.Typeflag == typeVolume {
		return nil
	}
	e, err := a.entryOf(member)
	if err != nil {
		a.skip(member.Name, err)
		return nil
	}
	switch {
	case !a.mayBeThere(e):
		return a.sendEntry(e, member, a.in)
	case e.Kind != parcel.Inode:
		defer a.conflicts.noteSent(e, e.Version)
		return a.sendEntry(e, member, a.in)
	}
	digest := parcel.NewDigest(e)
	if err = a.sendEntry(e, member, io.TeeReader(a.in, digest)); err == nil && a.out.Err() == nil {
		// It is what the store has not wanted.
		_, err = io.CopyBuffer(digest, a.in, a.buffer)
	}
	a.conflicts.noteSent(e, digest.Sum64())
	return err
}

func (a *archive) sendEntry(e *parcel.Entry, member *tar.Header, data io.Reader) (err error) {
	switch from := a.offer(e); {
	case from == parcel.Unwanted:
	case e.Kind == parcel.Enter:
		a.dirs[e.Path] = e
	case e.Kind == parcel.Inode && e.Mode&syscall.S_IFMT == syscall.S_IFREG:
		sparse := member.Typeflag == tar.TypeGNUSparse || member.PAXRecords["GNU.sparse.major"] != "" || member.PAXRecords["GNU.sparse.size"] != ""
		if _, err = io.CopyN(io.Discard, data, from); err == nil {
			err = a.sendData(data, from, e.Size, sparse)
		}
		if a.out.EndFile(err == nil); errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	}
	return err
}
