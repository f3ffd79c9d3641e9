package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"bczfs/fs/internal/control"
	"bczfs/internal/parcel"
	"bczfs/store"
)

// CloneSource is a path from a client's file or directory, as it is now or was in a snapshot.
type CloneSource struct {
	Path, Snapshot string
	// Name, unless empty, takes the place of the path's last name for a copy that goes into a directory.
	Name string
}

// Clone is store.Store.CloneTree.
// The copy is at to or, as with cp, in it if that is a directory. For a store that is not mounted, to starts with DATA or at the store's root.
func (c *Client) Clone(ctx context.Context, from CloneSource, to string) (copied store.Copied, err error) {
	r := control.Request{Operation: control.Clone, Path: []byte(from.Path), Names: namesOf(from.Snapshot)}
	hear := func(answer control.CopyReply, _ io.Writer) { copied = answer.Copied }
	if c.opened != nil {
		data, rest, found := SplitData(to)
		if found && resolve(data) != resolve(c.opened.Path()) {
			return copied, errOtherStore(to)
		}
		if r.Copy.To, r.Copy.Name = []byte(rest), []byte(cmp.Or(from.Name, nameOf("/"+from.Path))); !found {
			r.Copy.To = []byte(to)
		}
		err = control.CallStoreCopy(ctx, c.opened.Store, r, hear)
		copied.Path = filepath.Join(data, copied.Path)
		return copied, err
	}
	here, err := os.Readlink(procPath(c.file))
	if err != nil {
		return copied, err
	}
	if from.Path = filepath.Join(here, from.Path); from.Snapshot != "" && c.restricted {
		return c.cloneFromTop(ctx, from, to)
	}
	dir, name := to, cmp.Or(from.Name, nameOf(from.Path))
	if info, err := os.Stat(to); err != nil || !info.IsDir() {
		dir, name = filepath.Split(strings.TrimRight(to, "/"))
	}
	into, err := c.openBeside(cmp.Or(dir, "."))
	if err != nil {
		return copied, err
	}
	defer into.Close()
	r.Copy.To = []byte(name)
	err = control.CallCopy(ctx, c.file, c.source, into, r, hear)
	copied.Path = filepath.Join(dir, name)
	return copied, explainDead(err)
}

// nameOf returns the last name of an absolute path, or "".
func nameOf(path string) string { return strings.TrimPrefix(filepath.Base(filepath.Clean(path)), "/") }

// cloneFromTop goes to an absolute path's version in a snapshot through the caller's mount, which must show the top of the store.
func (c *Client) cloneFromTop(ctx context.Context, from CloneSource, to string) (store.Copied, error) {
	if c.through == nil || c.through.Root != "/" {
		return store.Copied{}, errors.New("snapshots are of the whole store, and this mount shows only a part of it; run it outside any container, on the mount itself")
	}
	top, err := Dial(filepath.Join(c.through.Mountpoint, ".bczfs/snapshots"))
	if err != nil {
		return store.Copied{}, err
	}
	defer top.Close()
	return top.Clone(ctx, CloneSource{Path: from.Snapshot + "/" + inFilesystem(c.through, from.Path), Name: from.Name}, to)
}

// InMountedSnapshot reports whether a path from the client's file or directory is on a snapshot's own mount.
// If so, it returns the same source as a path from the store's root.
func (c *Client) InMountedSnapshot(ctx context.Context, path string) (from CloneSource, found bool, err error) {
	if c.through == nil || !isView(c.through) {
		return from, false, nil
	}
	here, err := os.Readlink(procPath(c.file))
	if err != nil {
		return from, false, err
	}
	daemon, err := askDaemon(ctx, c.through, control.Request{Operation: control.Describe})
	if err != nil {
		return from, false, err
	}
	if len(daemon.Snapshots) == 0 {
		return from, false, errors.New("this mount does not say which snapshot it shows; name the source under MNT/.bczfs/snapshots on the live mount")
	}
	here = filepath.Join(here, path)
	return CloneSource{Path: inFilesystem(c.through, here), Snapshot: daemon.Snapshots[0].Name, Name: nameOf(here)}, true, nil
}

func errOtherStore(to string) error {
	return fmt.Errorf("%q is not in the source's store, and a clone shares data only within one; copy with bczfs import or cp -a: %w", to, unix.EXDEV)
}

// openBeside opens, as a path only, a directory of the client's own filesystem.
func (c *Client) openBeside(dir string) (*os.File, error) {
	opened, err := openFile(dir, unix.O_PATH|unix.O_DIRECTORY)
	if err != nil {
		return nil, explainDead(err)
	}
	var own, other unix.Stat_t
	if err = errors.Join(unix.Fstat(int(c.file.Fd()), &own), unix.Fstat(int(opened.Fd()), &other)); err == nil && own.Dev != other.Dev {
		err = errOtherStore(dir)
	}
	if err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return opened, nil
}

// SplitData divides a path such as DATA/some/file into a store's DATA and a path in that store.
func SplitData(path string) (data, rest string, found bool) {
	for data = filepath.Clean(path); ; data, rest = filepath.Dir(data), filepath.Join(filepath.Base(data), rest) {
		label, labelErr := os.Lstat(filepath.Join(data, store.LabelName))
		if _, err := os.Lstat(filepath.Join(data, "segments")); err == nil && labelErr == nil && label.Mode().IsRegular() {
			return data, rest, true
		}
		if data == filepath.Dir(data) {
			return "", "", false
		}
	}
}

// Import is store.Store.Import into the client's directory or, for a store that is not mounted, a path in that.
// send runs in a goroutine of its own, and is not waited for after a failure. What it has sent is kept even if it fails.
func (c *Client) Import(ctx context.Context, path string, options store.ImportOptions, send func(*parcel.Writer) error, hear func(store.ImportNews)) (copied store.Copied, err error) {
	answers, sent, ended := make(chan int64, 1), make(chan error, 1), make(chan struct{})
	defer close(ended)
	awaitAnswer := func() (int64, error) {
		select {
		case answer := <-answers:
			return answer, nil
		case <-ended:
			return 0, io.ErrClosedPipe
		}
	}
	follow := func(answer control.CopyReply, stream io.Writer) {
		switch news := answer.News; {
		case answer.Ready:
			go func() {
				out := parcel.NewWriter(stream, awaitAnswer)
				end, err := out.Close, send(out)
				if sent <- err; err != nil {
					end = out.Abandon
				}
				_ = end() // It fails only if the job has, which says why.
			}()
		case news == nil:
			copied = answer.Copied
		case news.Reason == "":
			answers <- news.Answer
		default:
			hear(*news)
		}
	}
	r := control.Request{Operation: control.Import, Copy: control.CopyRequest{ImportOptions: options, To: []byte(path)}}
	if c.opened != nil {
		err = control.CallStoreCopy(ctx, c.opened.Store, r, follow)
	} else if parent, name := c.openAboveReadOnly(); parent != nil {
		defer parent.Close()
		r.Copy.To = []byte(filepath.Join(name, path))
		err = control.CallCopy(ctx, c.file, c.source, parent, r, follow)
	} else {
		err = control.CallCopy(ctx, c.file, c.source, c.file, r, follow)
	}
	if err != nil {
		return copied, explainDead(err)
	}
	return copied, <-sent
}

// openAboveReadOnly returns nil unless the client's directory may be the read-only top of the caller's finished import.
// No challenge can be met in that, so the import starts above it. The store still refuses what the mode forbids.
func (c *Client) openAboveReadOnly() (parent *os.File, name string) {
	var stat unix.Stat_t
	here, err := os.Readlink(procPath(c.file))
	if err != nil || c.through == nil || here == c.through.Mountpoint || unix.Fstat(int(c.file.Fd()), &stat) != nil ||
		int(stat.Uid) != os.Geteuid() || stat.Size == 0 || !errors.Is(unix.Access(here, unix.W_OK), unix.EACCES) || unix.Access(filepath.Dir(here), unix.W_OK) != nil {
		return nil, ""
	}
	parent, _ = c.openBeside(filepath.Dir(here)) // Without it, the challenge says what is wrong.
	return parent, filepath.Base(here)
}
