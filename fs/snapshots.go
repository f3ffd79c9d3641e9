package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/control"
	"bczfs/store"
)

// Snapshots are of the whole store, whichever of its files or directories a client has open.
// Only root and the user who mounted it may create, restore, delete or schedule them, or see beyond their own mount.

// followFromTop is follow for a job about snapshots. The daemon shows a restricted caller only what lies under the place
// that it has opened. So that is the top of its mount, or else the directory of snapshots, which may be open to more users.
func (c *Client) followFromTop(ctx context.Context, r control.Request, hear func(control.Reply) error) error {
	top, err := openRoot(c.through)
	if err != nil {
		return err
	}
	defer top.Close()
	if r.Operation == control.History {
		dir, err := os.Readlink(procPath(c.file))
		if err != nil {
			return err
		}
		r.Path = []byte(strings.TrimPrefix(dir, c.through.Mountpoint) + "/" + string(r.Path))
	}
	fd, err := unix.Open(procPath(top), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EACCES) && r.Operation != control.Diff {
		fd, err = unix.Openat(int(top.Fd()), ".bczfs/snapshots", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return explainDead(fmt.Errorf("%q: %w; this takes permission to list the top of the mount", top.Name(), err))
	}
	wide := &Client{Mount: c.Mount, file: os.NewFile(uintptr(fd), c.file.Name())}
	return errors.Join(wide.follow(ctx, r, hear), wide.Close())
}

func namesOf(names ...string) [][]byte {
	encoded := make([][]byte, len(names))
	for i, name := range names {
		encoded[i] = []byte(name)
	}
	return encoded
}

// CreateSnapshot is store.Store.CreateSnapshot.
func (c *Client) CreateSnapshot(ctx context.Context, name string) (store.Snapshot, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.CreateSnapshot, Names: namesOf(name)})
	if err != nil {
		return store.Snapshot{}, err
	}
	return answer.Snapshots[0], nil
}

// Snapshots is store.Store.Snapshots. The daemon decides who the viewer is.
func (c *Client) Snapshots(ctx context.Context) ([]store.Snapshot, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Snapshots})
	return append([]store.Snapshot{}, answer.Snapshots...), err
}

// Diff is store.Store.Diff. If visit takes seconds, the daemon gives up.
func (c *Client) Diff(ctx context.Context, from, to string, visit func(store.Change) error) error {
	return c.follow(ctx, control.Request{Operation: control.Diff, Names: namesOf(from, to)}, func(answer control.Reply) error {
		for _, change := range answer.Changes {
			if err := visit(change); err != nil {
				return err
			}
		}
		return nil
	})
}

// History is store.Store.History, for a path relative to the client's directory.
func (c *Client) History(ctx context.Context, path string) ([]store.Version, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.History, Path: []byte(path)})
	return answer.Past.Versions, err
}

// IsPart reports whether the client has opened something other than the store's root.
func (c *Client) IsPart() bool {
	var stat unix.Stat_t
	return c.opened == nil && unix.Fstat(int(c.file.Fd()), &stat) == nil && stat.Ino != store.Root
}

// Restore is store.Store.Restore, for a path relative to the client's directory. It is refused while anything is mounted under that.
func (c *Client) Restore(ctx context.Context, path, name string, saved func(store.Snapshot)) error {
	if err := c.checkRestorable(path); err != nil {
		return err
	}
	return c.follow(ctx, control.Request{Operation: control.Restore, Path: []byte(path), Names: namesOf(name)}, func(answer control.Reply) error {
		for _, snapshot := range answer.Snapshots {
			saved(snapshot)
		}
		return nil
	})
}

// checkRestorable refuses what only the caller's table of mounts shows.
func (c *Client) checkRestorable(path string) error {
	if c.opened != nil {
		return nil
	}
	dir, err := os.Readlink(procPath(c.file))
	table, tableErr := readTable(nil)
	var stat unix.Statfs_t
	if err := errors.Join(err, tableErr, unix.Fstatfs(int(c.file.Fd()), &stat)); err != nil {
		return explainDead(err)
	}
	if stat.Flags&unix.ST_RDONLY != 0 {
		return fmt.Errorf("cannot restore %q; mount it writable: %w", dir, unix.EROFS)
	}
	own, err := mountOf(c.file, table)
	if err != nil {
		return fmt.Errorf("find what is mounted under %q: %w", dir, err)
	}
	here := inFilesystem(own, dir)
	// The kernel unmounts what is at or under a name that a restore changes, through whichever mount of the store.
	for _, mount := range table {
		parent := slices.IndexFunc(table, func(other *mountinfo.Info) bool { return other.ID == mount.Parent && deviceOf(other) == deviceOf(own) })
		if parent < 0 {
			continue
		}
		if at := inFilesystem(table[parent], mount.Mountpoint); at != here && isWithin(at, filepath.Join(here, path)) {
			return fmt.Errorf("%q is mounted within what is to be restored; unmount it first, or restore the paths beside it: %w", mount.Mountpoint, unix.EBUSY)
		}
	}
	return nil
}

// inFilesystem returns a path on a mount as seen from the root of its filesystem.
func inFilesystem(mount *mountinfo.Info, path string) string {
	return filepath.Join(mount.Root, strings.TrimPrefix(path, mount.Mountpoint))
}

// DeleteSnapshots is store.Store.DeleteSnapshots.
func (c *Client) DeleteSnapshots(ctx context.Context, names ...string) error {
	_, err := c.call(ctx, control.Request{Operation: control.DeleteSnapshots, Names: namesOf(names...)})
	return err
}

// Schedule is store.Store.Schedule.
func (c *Client) Schedule(ctx context.Context) (store.Schedule, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Schedule})
	return answer.Schedule, err
}

// SnapshotTrouble is store.Store.SnapshotTrouble.
func (c *Client) SnapshotTrouble(ctx context.Context) (store.SnapshotTrouble, error) {
	answer, err := c.call(ctx, control.Request{Operation: control.Schedule})
	return answer.Trouble, err
}

// SetSchedule is store.Store.SetSchedule.
func (c *Client) SetSchedule(ctx context.Context, schedule store.Schedule) error {
	_, err := c.call(ctx, control.Request{Operation: control.SetSchedule, Schedule: schedule})
	return err
}
