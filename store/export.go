package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ExportReport is what Export did.
type ExportReport struct {
	// Entries counts the names written.
	Entries  int64     `json:"entries"`
	Problems []Problem `json:"problems"`
}

// Export copies the tree of the store at path, with its metadata, into the new or empty directory target.
// It goes on past damage, and changes nothing in the store. progress may be nil.
func Export(ctx context.Context, path, target string, progress Progress) (report ExportReport, err error) {
	s, err := openPath(path, Options{ReadOnly: true}, openMode{salvage: true})
	if err != nil {
		return ExportReport{}, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	root, err := s.Attr(Root)
	if err != nil {
		return ExportReport{}, fmt.Errorf("read the root directory: %w; run bczfs fsck --repair", err)
	}
	out, err := openTarget(path, target)
	if err != nil {
		return ExportReport{}, err
	}
	defer out.Close()

	e := &exporter{
		ctx: ctx, store: s, progress: progress, top: out, buffer: make([]byte, 1<<20),
		seen: map[uint64]bool{Root: true}, linked: map[uint64]string{}, report: ExportReport{Problems: []Problem{}},
	}
	if stats, err := s.Stats(ctx, Root, StatsQuery{}); err == nil {
		e.total = stats.DataBytes
	}
	for _, damage := range s.index.Losses() {
		e.problem("", damage, "some changes or files may be missing")
	}
	err = errors.Join(e.dir(out, Root, "/"), e.removeLinkStash())
	e.setMetadata(out, ".", root, "/")
	if syncErr := unix.Syncfs(int(out.Fd())); syncErr != nil {
		err = errors.Join(err, fmt.Errorf("sync %q: %w", target, syncErr))
	}
	return e.report, err
}

// openTarget returns an empty directory that no other user can plant a link in.
func openTarget(data, target string) (*os.File, error) {
	if isUnder(target, data) {
		return nil, fmt.Errorf("%q is inside the store; export to another directory", target)
	}
	if err := os.MkdirAll(target, 0o700); err != nil {
		return nil, err
	}
	out, err := os.OpenFile(target, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if _, err = out.Readdirnames(1); err == nil {
		err = fmt.Errorf("%q is not empty; export to a new or empty directory", target)
	} else if errors.Is(err, io.EOF) {
		err = out.Chmod(0o700)
	}
	if err != nil {
		return nil, errors.Join(err, out.Close())
	}
	return out, nil
}

// isUnder reports whether name, which need not exist, is dir or lies under it.
func isUnder(name, dir string) bool {
	dirInfo, err := os.Stat(dir)
	name, absErr := filepath.Abs(name)
	for err == nil && absErr == nil {
		if resolved, err := filepath.EvalSymlinks(name); err == nil {
			name = resolved
		}
		if info, err := os.Stat(name); err == nil && os.SameFile(info, dirInfo) {
			return true
		}
		if name == "/" {
			break
		}
		name = filepath.Dir(name)
	}
	return false
}

// exporter creates each name relative to an open directory and never over an existing one,
// so that no name or link in the store can lead it out of the target.
type exporter struct {
	ctx         context.Context
	store       *Store
	progress    Progress
	done, total int64
	buffer      []byte
	report      ExportReport

	top  *os.File
	seen map[uint64]bool
	// stash holds a link to each file with several names, since its first directory may be closed to us by then.
	stash  string
	linked map[uint64]string
}

func (e *exporter) problem(path string, cause error, remedy string) {
	e.report.Problems = append(e.report.Problems, Problem{Path: path, Detail: cause.Error(), Remedy: remedy})
}

func (e *exporter) dir(out *os.File, ino uint64, at string) error {
	for cookie := uint64(0); ; {
		entries, err := e.store.readDirPastDamage(ino, cookie, func(name string, cause error) { e.problem(path.Join(at, name), cause, "left out") })
		if err != nil {
			e.problem(at, err, "some of its entries are left out")
		}
		if len(entries) == 0 {
			return nil
		}
		cookie = entries[len(entries)-1].Cookie
		for _, entry := range entries {
			if entry.Attr.Ino == 0 {
				continue
			}
			err := e.entry(out, ino, entry, path.Join(at, entry.Name))
			if e.ctx.Err() != nil || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
				return errors.Join(err, e.ctx.Err())
			}
			if err != nil {
				e.problem(path.Join(at, entry.Name), err, "left out or incomplete")
			}
		}
	}
}

func (e *exporter) entry(out *os.File, dir uint64, entry DirEntry, at string) (err error) {
	fd, name, attr := int(out.Fd()), entry.Name, entry.Attr
	if stashed, ok := e.linked[attr.Ino]; ok {
		e.report.Entries++
		return unix.Linkat(int(e.top.Fd()), stashed, fd, name, 0)
	}
	whole := true
	switch attr.Mode & syscall.S_IFMT {
	case syscall.S_IFDIR:
		err = e.subdir(fd, entry, at)
	case syscall.S_IFREG:
		name, err = e.file(fd, dir, entry, at)
		whole = name == entry.Name
	case syscall.S_IFLNK:
		var target string
		if target, err = e.store.Readlink(attr.Ino); err == nil {
			err = unix.Symlinkat(target, fd, name)
		}
	default:
		err = unix.Mknodat(fd, name, attr.Mode&syscall.S_IFMT|0o600, int(attr.Device))
	}
	if err != nil {
		return err
	}
	e.report.Entries++
	if whole && attr.Links > 1 && attr.Mode&syscall.S_IFMT != syscall.S_IFDIR {
		e.stashLink(fd, name, attr.Ino, at)
	}
	e.setMetadata(out, name, attr, at)
	return nil
}

func (e *exporter) subdir(parent int, entry DirEntry, at string) error {
	if e.seen[entry.Attr.Ino] {
		return errors.New("the directory has a second name")
	}
	e.seen[entry.Attr.Ino] = true
	if err := unix.Mkdirat(parent, entry.Name, 0o700); err != nil {
		return err
	}
	out, err := openAt(parent, entry.Name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer out.Close()
	return e.dir(out, entry.Attr.Ino, at)
}

func openAt(dir int, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(dir, name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// file copies a file and returns its name, which differs from the entry's if data is missing.
func (e *exporter) file(parent int, dir uint64, entry DirEntry, at string) (string, error) {
	out, err := openAt(parent, entry.Name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return "", err
	}
	loss, err := e.copyData(out, entry.Attr)
	if err := errors.Join(err, out.Close()); err != nil {
		return "", errors.Join(err, unix.Unlinkat(parent, entry.Name, 0))
	}
	if loss.LostBytes == 0 {
		return entry.Name, nil
	}
	name := e.unusedName(parent, dir, entry.Name[:min(len(entry.Name), 230)]+".damaged")
	loss.Path, loss.Remedy = at, fmt.Sprintf("written as %q, with holes where data was lost", name)
	e.report.Problems = append(e.report.Problems, loss)
	return name, unix.Renameat(parent, entry.Name, parent, name)
}

// unusedName numbers a name until neither the store's directory nor the target's has it.
func (e *exporter) unusedName(parent int, dir uint64, name string) string {
	for n, candidate := 2, name; ; n, candidate = n+1, name+"-"+strconv.Itoa(n) {
		var stat unix.Stat_t
		if _, err := e.store.Lookup(dir, candidate); err != nil && unix.Fstatat(parent, candidate, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil {
			return candidate
		}
	}
}

// copyData copies slice by slice, so that holes stay holes and damage costs only its own slices.
func (e *exporter) copyData(out *os.File, attr Attr) (loss Problem, err error) {
	runs, missing, err := e.store.dataRuns(attr.Ino)
	if loss.LostBytes = missing; err != nil {
		return loss, err
	}
	cause := "its slices are missing from the index"
	for _, run := range runs {
		for offset := run.Start; offset < run.End(); offset += int64(len(e.buffer)) {
			if err := e.ctx.Err(); err != nil {
				return loss, err
			}
			chunk := e.buffer[:min(run.End()-offset, int64(len(e.buffer)))]
			if n, err := e.store.Read(attr.Ino, offset, chunk); err != nil {
				loss.LostBytes, cause = loss.LostBytes+int64(len(chunk)), err.Error()
			} else if _, err := out.WriteAt(chunk[:n], offset); err != nil {
				return loss, err
			}
			if e.done += int64(len(chunk)); e.progress != nil {
				e.progress(e.done, max(e.done, e.total))
			}
		}
	}
	loss.Detail = fmt.Sprintf("%d of its %d bytes are lost: %s", loss.LostBytes, attr.Size, cause)
	return loss, out.Truncate(attr.Size)
}

func (e *exporter) stashLink(parent int, name string, ino uint64, at string) {
	top := int(e.top.Fd())
	var err error
	if e.stash == "" {
		e.stash = e.unusedName(top, Root, ".bczfs-links")
		err = unix.Mkdirat(top, e.stash, 0o700)
	}
	stashed := e.stash + "/" + strconv.FormatUint(ino, 10)
	if err = errors.Join(err, unix.Linkat(parent, name, top, stashed, 0)); err != nil {
		e.problem(at, fmt.Errorf("link: %w", err), "its other names are separate copies")
		return
	}
	e.linked[ino] = stashed
}

func (e *exporter) removeLinkStash() (err error) {
	for _, stashed := range e.linked {
		err = errors.Join(err, unix.Unlinkat(int(e.top.Fd()), stashed, 0))
	}
	if e.stash != "" {
		err = errors.Join(err, unix.Unlinkat(int(e.top.Fd()), e.stash, unix.AT_REMOVEDIR))
	}
	return err
}

// setMetadata goes in the order in which no step undoes another: chown clears setuid and capabilities.
func (e *exporter) setMetadata(parent *os.File, name string, attr Attr, at string) {
	fd, mode := int(parent.Fd()), attr.Mode
	note := func(step string, err error) {
		if err != nil {
			e.problem(at, fmt.Errorf("%s: %w", step, err), "exported without it")
		}
	}
	if err := unix.Fchownat(fd, name, int(attr.UID), int(attr.GID), unix.AT_SYMLINK_NOFOLLOW); err != nil {
		mode = withoutPrivileges(mode)
		// As with cp and tar, an ordinary user gets the files as their own.
		if os.Geteuid() == 0 {
			note("set the owner", err)
		}
	}
	names, err := e.store.XattrNames(attr.Ino)
	note("list extended attributes", err)
	// An ACL can take away the right to write the others.
	for _, acls := range []bool{false, true} {
		for _, xattr := range names {
			if strings.HasPrefix(xattr, "system.") != acls {
				continue
			}
			value, err := e.store.Xattr(attr.Ino, xattr)
			if err == nil {
				err = unix.Lsetxattr(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name), xattr, value, 0)
			}
			note(fmt.Sprintf("set the attribute %q", xattr), err)
		}
	}
	times := []unix.Timespec{{Sec: attr.Atime.Unix(), Nsec: int64(attr.Atime.Nanosecond())}, {Sec: attr.Mtime.Unix(), Nsec: int64(attr.Mtime.Nanosecond())}}
	note("set the times", unix.UtimesNanoAt(fd, name, times, unix.AT_SYMLINK_NOFOLLOW))
	if mode&syscall.S_IFMT != syscall.S_IFLNK {
		note("set the mode", unix.Fchmodat(fd, name, mode&permissionBits, 0))
	}
}
