// Package target finds what a PATH argument means: a place on a mount, or a store's DATA, mounted or not.
package target

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"bczfs/cmd/bczfs/internal/passphrase"
	"bczfs/fs"
	"bczfs/store"
)

// Place says where a target is. Paths are absolute, and Mount is empty for a store that is not mounted.
type Place struct {
	Path  string `json:"path"`
	Mount string `json:"mount"`
	Data  string `json:"data"`
}

// Open opens path, using options if it is a store that is not mounted.
func Open(ctx context.Context, path string, options store.Options) (*fs.Client, Place, error) {
	client, place, err := dial(path)
	if client == nil && err == nil {
		client, err = openExisting(ctx, path, options)
	}
	return client, place, explainUnmounted(path, err)
}

// dial returns no client for a path that no mount serves.
func dial(path string) (*fs.Client, Place, error) {
	if point, found := fs.PointOf(path); found {
		path = point
	}
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, Place{}, err
	}
	client, err := fs.Dial(path)
	switch {
	case err == nil:
		return client, Place{absolute, client.Mount.Point, client.Mount.Data}, nil
	case errors.Is(err, fs.ErrNotMounted):
		return nil, Place{Path: absolute, Data: absolute}, nil
	case errors.Is(err, os.ErrNotExist):
		return nil, Place{}, fmt.Errorf("%w; name a place on a bczfs mount, or a store's DATA directory", err)
	}
	return nil, Place{}, err
}

func explainUnmounted(path string, err error) error {
	switch {
	case errors.Is(err, store.ErrNotAStore):
		return fmt.Errorf("%q is neither on a bczfs mount nor a store's DATA directory; name one of those", path)
	case errors.Is(err, store.ErrInUse):
		return fmt.Errorf("%w; name its mount point, or wait for the command that has it", err)
	}
	return err
}

// openExisting looks before it writes, since a writable Open makes a store of an empty directory.
func openExisting(ctx context.Context, path string, options store.Options) (*fs.Client, error) {
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return nil, store.ErrNotAStore
	}
	if options.Unlocker = passphrase.UnlockerIn(ctx); options.ReadOnly {
		return fs.Open(ctx, path, options)
	}
	switch status, err := store.RemoteStatusOf(path, options.Unlocker); {
	case errors.Is(err, store.ErrNoRemote):
		probe, err := store.Open(ctx, path, store.Options{ReadOnly: true, Unlocker: options.Unlocker})
		if err != nil {
			return nil, err
		}
		if err := probe.Close(); err != nil {
			return nil, err
		}
	case err != nil:
		return nil, err
	case status.Role == store.RoleFollower:
		// Opening it for writing would make it the writer, and shut the real one out.
		return nil, fmt.Errorf("%q is only a cache of %s; run this on the writer's mount or DATA", path, status.URL)
	}
	return fs.Open(ctx, path, options)
}

// Split divides a path, which need not exist, into the last directory on it that does, and the rest.
// A symbolic link at the end is followed only if it is not itself on a mount, as one to MNT.
func Split(path string) (dir, rest string) {
	if trimmed := strings.TrimRight(path, "/"); trimmed != "" {
		path = trimmed
	}
	info, err := os.Lstat(path)
	if err == nil && info.IsDir() {
		return path, ""
	}
	// filepath.Dir would drop "link/.." without following the link.
	for dir = path; dir != "." && dir != "/"; {
		parent, name := filepath.Split(dir)
		if dir, rest = cmp.Or(strings.TrimRight(parent, "/"), parent[:min(len(parent), 1)], "."), name+"/"+rest; isDir(dir) {
			break
		}
	}
	client, dialErr := fs.Dial(dir)
	if dialErr == nil {
		_ = client.Close() // It has only read.
	}
	// Off a mount, only all of DATA can be meant.
	if errors.Is(dialErr, fs.ErrNotMounted) {
		return path, ""
	}
	return dir, rest
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// Defaults returns what no PATH means: the mount that the working directory is on, or else every mount.
func Defaults() ([]string, error) {
	if client, err := fs.Dial("."); err == nil {
		return []string{client.Mount.Point}, client.Close()
	}
	all, err := fs.Points()
	var points []string
	listed := map[uint64]bool{}
	for _, point := range all {
		client, err := fs.Dial(point)
		if err == nil {
			_ = client.Close() // It has only read.
		}
		// Other users' mounts are closed to us, and a covered one is out of reach.
		if errors.Is(err, os.ErrPermission) || errors.Is(err, os.ErrNotExist) || errors.Is(err, fs.ErrNotMounted) {
			continue
		}
		var stat syscall.Stat_t
		if syscall.Stat(point, &stat) != nil || !listed[stat.Dev] {
			points, listed[stat.Dev] = append(points, point), true
		}
	}
	if err == nil && len(points) == 0 {
		err = errors.New("no bczfs store is mounted; run bczfs mount DATA MNT, or name a DATA directory")
	}
	return points, err
}

// RemoteStatus does not open a store that is not mounted, which could take a key and the network.
func RemoteStatus(ctx context.Context, path string) (status store.RemoteStatus, place Place, err error) {
	client, place, err := dial(path)
	switch {
	case err != nil:
		return status, place, err
	case client != nil:
		status, err = client.RemoteStatus(ctx)
		err = errors.Join(err, client.Close())
	default:
		status, err = store.RemoteStatusOf(path, passphrase.UnlockerIn(ctx))
	}
	if errors.Is(err, store.ErrNoRemote) {
		err = fmt.Errorf("%q: %w", path, err)
	}
	return status, place, explainUnmounted(path, err)
}

// DataOf returns the DATA of the mount that a path is on, or else the path.
func DataOf(path string) string {
	client, err := fs.Dial(path)
	if err != nil {
		return path
	}
	defer client.Close()
	return client.Mount.Data
}
