// Package fs serves a store through FUSE, and talks to the daemons that do.
package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/adapter"
	"bczfs/fs/internal/beside"
	"bczfs/fs/internal/control"
	"bczfs/fs/internal/kernel"
	"bczfs/fs/internal/quirks"
	"bczfs/policies"
	"bczfs/store"
)

const (
	fsName = "bczfs"
	// handoverTime is how long a mount waits for the daemon of one just unmounted.
	handoverTime = 30 * time.Second
)

// Options configure Mount.
type Options struct {
	Store store.Options
	// Policy, unless nil, is set on the root directory.
	Policy *policies.Policy
	// AllowOther lets in other users, subject to the files' permissions.
	AllowOther bool
	// AllowRoot lets in root, besides the user who mounts.
	AllowRoot bool
	// Handles, unless nil, says whether to give out file handles, which NFS needs.
	// By default they are given out only where overlayfs works with them, which is before Linux 6.16.
	Handles *bool
	// Snapshot names the one that MountSnapshot shows.
	Snapshot string
	// Flags are any of suid, dev, exec, symfollow, each also with "no" before it, sync, async and dirsync.
	// The default is nosuid, nodev.
	Flags []string
}

// Server is a mounted store.
type Server struct {
	serving
	readOnly bool
	store    *beside.Store
	adapter  *adapter.Adapter
	// flagsMu is held from learning the mount's flags until the store is in line with them.
	flagsMu sync.Mutex
	// remounts counts those that have frozen the store and are not yet in the mount table.
	remounts      int
	isFollowing   bool
	stopFollowing func()
}

// Mount opens the store in data and serves it at point, creating either if it is missing.
// It returns once the mount is usable. The caller must then call Wait. ctx only ends a wait for the store or its bucket.
func Mount(ctx context.Context, data, point string, options Options) (*Server, error) {
	request, err := options.prepare(data, point)
	if err != nil {
		return nil, err
	}
	options.Store.ReadOnly = request.Flags&unix.MS_RDONLY != 0
	options.Store.WriteBack = options.Store.WriteBack && !options.Store.ReadOnly
	opened, err := openWhenFree(ctx, request.Source, options.Store)
	if err != nil {
		return nil, err
	}
	s := &Server{serving: serving{log: options.Store.Log}, readOnly: options.Store.ReadOnly, store: opened}
	s.control = &control.Server{Store: opened.Store, Adopt: s.hear, Follow: s.follow, Describe: func() (string, bool) { return opened.Path(), s.readOnly }}
	s.control.Lost = func() error { return s.adapter.Quirks.Lost() }
	s.adapter = adapter.New(opened.Store, s.control, adapter.Config{Handles: options.Handles, Thaw: s.thaw, Freeze: s.freezeForRemount, Config: quirks.Config{
		Shared: request.AllowOther, WriteBack: options.Store.WriteBack, ReadOnly: s.readOnly, OpenRoot: s.openOwnRoot, Log: s.log,
	}})
	s.adapter.Flags.Store(request.Flags)
	if err := s.start(request, options); err != nil {
		s.control.Stop()
		return nil, errors.Join(err, opened.Close())
	}
	return s, nil
}

// prepare fills in the defaults, and checks all that can be checked without the store.
func (options *Options) prepare(data, point string) (request kernel.Mount, err error) {
	if options.AllowOther && options.AllowRoot {
		return request, errors.New("allow_other lets everyone in, and allow_root only root; leave one of them out")
	}
	releaseKilledDaemons()
	if options.Store, err = options.Store.Resolve(); err != nil {
		return request, err
	}
	options.Store.Log = cmp.Or(options.Store.Log, slog.New(slog.DiscardHandler))
	request = kernel.Mount{
		Source: resolve(data), Point: resolve(point), Subtype: fsName, TryFirst: quirks.MountOnLoop,
		AllowOther: options.AllowOther || options.AllowRoot, OnlyRoot: options.AllowRoot,
		Memory: options.Store.MemoryBytes / 12,
		Flags:  unix.MS_NOATIME | unix.MS_NOSUID | unix.MS_NODEV,
	}
	if options.Store.ReadOnly {
		request.Flags |= unix.MS_RDONLY
	}
	if request.Flags, err = withFlags(request.Flags, options.Flags); err != nil {
		return request, err
	}
	return request, errors.Join(checkPlaces(Mounted{request.Source, request.Point}), checkFUSE(request))
}

func isWithin(path, dir string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}

func checkPlaces(mount Mounted) error {
	switch {
	case isWithin(mount.Data, mount.Point):
		return fmt.Errorf("DATA %q is inside MNT %q, which would hide it; name two separate directories", mount.Data, mount.Point)
	case isWithin(mount.Point, mount.Data):
		return fmt.Errorf("MNT %q is inside DATA %q, which belongs to the store; name two separate directories", mount.Point, mount.Data)
	}
	if other, err := mountAt(mount.Point); err == nil && isAlive(other) {
		if isView(other) {
			return fmt.Errorf("%q is already in use as the mount point of a snapshot from %q; run bczfs umount on it, or name another", mount.Point, other.Source)
		}
		if own, _ := mountsOf(mount.Data); !slices.ContainsFunc(own, func(m *mountinfo.Info) bool { return m.ID == other.ID }) {
			return fmt.Errorf("%q is already in use as the mount point of the store mounted from %q; run bczfs umount on it, or name another", mount.Point, other.Source)
		}
	}
	for _, path := range []string{mount.Data, mount.Point} {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return fmt.Errorf("%q is not a directory; name a directory, or a path where one can be made", path)
		}
	}
	return nil
}

func checkFUSE(request kernel.Mount) error {
	// Some systems open the device for the setuid helper alone, so only its absence is final.
	if _, err := os.Stat(kernel.Device); errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%s is missing; load the module (modprobe fuse), or start the container with --device %[1]s --cap-add SYS_ADMIN", kernel.Device)
	}
	if os.Geteuid() == 0 {
		return nil
	}
	if _, err := exec.LookPath(kernel.Helper); err != nil {
		return fmt.Errorf("%s is missing, and only root can mount without it; install the package fuse3", kernel.Helper)
	}
	if config, _ := os.ReadFile("/etc/fuse.conf"); request.AllowOther && !slices.ContainsFunc(strings.Split(string(config), "\n"), func(line string) bool {
		return strings.HasPrefix(strings.TrimSpace(line), "user_allow_other")
	}) {
		option := "allow_other"
		if request.OnlyRoot {
			option = "allow_root"
		}
		return fmt.Errorf("%s is for root only, until the line user_allow_other is added to /etc/fuse.conf", option)
	}
	return nil
}

// openWhenFree waits for a store that is locked but not mounted: its daemon is most likely on its way out.
func openWhenFree(ctx context.Context, data string, options store.Options) (*beside.Store, error) {
	for deadline := time.Now().Add(handoverTime); ; time.Sleep(10 * time.Millisecond) {
		opened, err := beside.Open(ctx, data, options)
		if !errors.Is(err, store.ErrInUse) {
			return opened, err
		}
		if mounts, _ := mountsOf(data); len(mounts) > 0 {
			return nil, fmt.Errorf("%w: it is already mounted at %q; use it there, or run bczfs umount on that first", err, mounts[0].Mountpoint)
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if _, held := errors.AsType[*beside.HeldError](err); held {
			return nil, err
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w: another process still holds it after %v; wait for bczfs fsck or export or the last mount's uploads, close the files of a lazy unmount, or end the mount namespace that has a copy of its mount", err, handoverTime)
		}
	}
}

func (s *Server) start(request kernel.Mount, options Options) error {
	if err := preparePoint(request.Point); err != nil {
		return err
	}
	if options.Policy != nil {
		if err := setRootPolicy(s.store.Store, options.Policy.String()); err != nil {
			return fmt.Errorf("set the policy: %w", err)
		}
	}
	err := s.attach(request, s.adapter, s.store.Claim)
	if err != nil {
		return err
	}
	if s.stopFollowing, err = s.followRemounts(); err != nil {
		s.connection.Stop()
		s.connection.Wait()
	}
	return err
}

func setRootPolicy(opened *store.Store, spec string) error {
	if current, err := opened.Xattr(store.Root, policies.Xattr); err == nil && string(current) == spec {
		return nil
	}
	return opened.SetXattr(store.Root, policies.Xattr, []byte(spec), store.XattrAny)
}

// Wait serves until the mount is unmounted, then makes all changes durable and closes the store.
func (s *Server) Wait() error {
	s.connection.Wait()
	s.adapter.Quirks.Close()
	s.stopFollowing()
	s.control.Stop()
	lost := s.adapter.Quirks.Lost()
	if lost != nil {
		// This ends up in the log, which has named the files in a way that it can hide.
		lost = fmt.Errorf("%w; the daemon's log names the files", quirks.ErrLost)
	}
	return errors.Join(lost, s.store.Close())
}

// Stop unmounts, busy or not. Files that are still open fail shortly afterwards.
// A mount that has another on or in it is left in place, dead, since unmounting it would take that too.
func (s *Server) Stop() {
	// Whoever sent the signal may not wait for long.
	s.adapter.Quirks.Gather()
	s.warn("save the changes so far", s.store.SyncAll())
	s.detach()
	time.AfterFunc(lingerTime, func() {
		// A read that waits for the bucket keeps its page locked, and so from being dropped.
		s.store.StopFetching()
		s.adapter.GatherForGood()
		s.connection.Stop()
	})
}

// openOwnRoot opens, as a path only, the root of this filesystem, through a mount that nothing covers.
func (s *Server) openOwnRoot() (*os.File, error) {
	mounts, _ := s.ownMounts()
	root, err := openWhole(mounts)
	if err != nil {
		return nil, err
	}
	// A copy does not keep the mount busy, but only root may make one.
	if clone, err := unix.OpenTree(int(root.Fd()), "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH); err == nil {
		defer root.Close()
		return os.NewFile(uintptr(clone), root.Name()), nil
	}
	return root, nil
}
