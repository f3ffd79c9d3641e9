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
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/kernel"
	"bczfs/policies"
	"bczfs/store"
)

const (
	fsName       = "bczfs"
	readAheadKiB = "4096"
	// handoverTime is how long a mount waits for the daemon of one just unmounted.
	handoverTime = 30 * time.Second
	// lingerTime is how long files that are still open are served after Stop.
	lingerTime = 2 * time.Second
)

// kernelFlags are the options that mount(2) takes as flags: each name sets or clears one.
var kernelFlags = map[string]struct {
	flag uintptr
	set  bool
}{
	"suid": {unix.MS_NOSUID, false}, "nosuid": {unix.MS_NOSUID, true},
	"dev": {unix.MS_NODEV, false}, "nodev": {unix.MS_NODEV, true},
	"exec": {unix.MS_NOEXEC, false}, "noexec": {unix.MS_NOEXEC, true},
	"async": {unix.MS_SYNCHRONOUS, false}, "sync": {unix.MS_SYNCHRONOUS, true},
}

// Options configure Mount.
type Options struct {
	Store store.Options
	// Policy, unless nil, is set on the root directory.
	Policy *policies.Policy
	// AllowOther lets in other users, subject to the files' permissions.
	AllowOther bool
	// Flags are any of suid, dev, exec, each also with "no" before it, sync and async. The default is nosuid, nodev.
	Flags []string
}

// Server is a mounted store.
type Server struct {
	mount      Mounted
	adapter    *adapter
	connection *kernel.Connection
}

// Mount opens the store in data and serves it at point, creating either if it is missing.
// It returns once the mount is usable. The caller must then call Wait. ctx only ends a wait for the store.
func Mount(ctx context.Context, data, point string, options Options) (*Server, error) {
	log := cmp.Or(options.Store.Log, slog.New(slog.DiscardHandler))
	mount := Mounted{Data: resolve(data), Point: resolve(point)}
	request, err := options.forKernel(mount)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(checkPlaces(mount), checkFUSE(options)); err != nil {
		return nil, err
	}
	opened, err := openWhenFree(ctx, mount.Data, options.Store)
	if err != nil {
		return nil, err
	}
	s := &Server{
		mount:   mount,
		adapter: &adapter{RawFileSystem: fuse.NewDefaultRawFileSystem(), store: opened, log: log, control: &control{store: opened, jobs: map[uint64]*job{}}},
	}
	s.adapter.flags.Store(request.Flags)
	if err := s.start(request, options.Policy); err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return s, nil
}

func (options Options) forKernel(mount Mounted) (kernel.Mount, error) {
	request := kernel.Mount{
		Source: mount.Data, Point: mount.Point, Subtype: fsName, AllowOther: options.AllowOther,
		Flags: unix.MS_NOATIME | unix.MS_NOSUID | unix.MS_NODEV,
	}
	if options.Store.ReadOnly {
		request.Flags |= unix.MS_RDONLY
	}
	for _, name := range options.Flags {
		option, known := kernelFlags[name]
		if !known {
			return request, fmt.Errorf("unknown mount flag %q", name)
		}
		if request.Flags &^= option.flag; option.set {
			request.Flags |= option.flag
		}
	}
	return request, nil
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
	if other, err := mountAt(mount.Point); err == nil && other.Data != mount.Data && other.alive() {
		return fmt.Errorf("%q is already in use as the mount point of %q; run bczfs umount on it, or name another", mount.Point, other.Data)
	}
	for _, path := range []string{mount.Data, mount.Point} {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return fmt.Errorf("%q is not a directory; name a directory, or a path where one can be made", path)
		}
	}
	return nil
}

func checkFUSE(options Options) error {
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
	if config, _ := os.ReadFile("/etc/fuse.conf"); options.AllowOther && !slices.ContainsFunc(strings.Split(string(config), "\n"), func(line string) bool {
		return strings.HasPrefix(strings.TrimSpace(line), "user_allow_other")
	}) {
		return errors.New("allow_other is for root only, until the line user_allow_other is added to /etc/fuse.conf")
	}
	return nil
}

// openWhenFree waits for a store that is locked but not mounted: its daemon is most likely on its way out.
func openWhenFree(ctx context.Context, data string, options store.Options) (*store.Store, error) {
	for deadline := time.Now().Add(handoverTime); ; time.Sleep(10 * time.Millisecond) {
		opened, err := store.Open(data, options)
		if !errors.Is(err, store.ErrInUse) {
			return opened, err
		}
		if mount, mountErr := MountOf(data); mountErr == nil {
			return nil, fmt.Errorf("%w: it is already mounted at %q; use it there, or run bczfs umount on that first", err, mount.Point)
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w: another process still holds it after %v; wait for bczfs fsck or export, or close the files of a lazy unmount", err, handoverTime)
		}
	}
}

func (s *Server) start(request kernel.Mount, policy *policies.Policy) error {
	opened := s.adapter.store
	if err := s.preparePoint(); err != nil {
		return err
	}
	if policy != nil {
		if err := setRootPolicy(opened, policy.String()); err != nil {
			return fmt.Errorf("set the policy: %w", err)
		}
	}
	var err error
	if s.connection, err = kernel.Serve(request, s.adapter, protocolOptions(s.adapter.log), s.adapter.log); err != nil {
		return explainMountFailure(s.mount.Point, err)
	}
	opened.Watch(s.connection.ForgetAttributes)
	if mount, err := mountAt(s.mount.Point); err == nil {
		s.mount = mount
		// Only root may widen the kernel's read-ahead.
		_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(mount.device), unix.Minor(mount.device)), []byte(readAheadKiB), 0)
	}
	return nil
}

// preparePoint clears the dead mount that a crash leaves, and makes the directory.
func (s *Server) preparePoint() error {
	for {
		old, err := mountAt(s.mount.Point)
		if err != nil {
			break
		}
		if old.alive() {
			return fmt.Errorf("%w: it is already mounted at %q", store.ErrInUse, old.Point)
		}
		if err := kernel.Unmount(old.Point, true); err != nil {
			return fmt.Errorf("clear the dead mount at %q: %w", old.Point, err)
		}
	}
	return os.MkdirAll(s.mount.Point, 0o755)
}

func setRootPolicy(opened *store.Store, spec string) error {
	if current, err := opened.Xattr(store.Root, policies.Xattr); err == nil && string(current) == spec {
		return nil
	}
	return opened.SetXattr(store.Root, policies.Xattr, []byte(spec), store.XattrAny)
}

func explainMountFailure(point string, err error) error {
	cure := ""
	switch {
	case os.Geteuid() == 0 && errors.Is(err, unix.EPERM):
		cure = "; a container needs --device /dev/fuse --cap-add SYS_ADMIN"
	case unix.Access(kernel.Device, unix.R_OK|unix.W_OK) != nil:
		cure = "; you may not open /dev/fuse: have root run chmod 666 /dev/fuse"
	case unix.Access(point, unix.W_OK) != nil:
		cure = "; mount on a directory that you may write to"
	}
	return fmt.Errorf("mount %q: %w%s", point, err, cure)
}

// Stop unmounts, busy or not. Files that are still open fail shortly afterwards.
func (s *Server) Stop() {
	// Something else may be mounted there by now.
	if mount, err := mountAt(s.mount.Point); err == nil && mount == s.mount {
		if root, err := unix.Open(mount.Point, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
			s.warn("write back mapped files", errors.Join(unix.Syncfs(root), unix.Close(root)))
		}
		s.warn("unmount", kernel.Unmount(mount.Point, true))
	}
	time.AfterFunc(lingerTime, s.connection.Stop)
}

func (s *Server) warn(step string, err error) {
	if err != nil {
		s.adapter.log.Warn("could not "+step, "error", err)
	}
}

// Wait serves until the mount is unmounted, then makes all changes durable and closes the store.
func (s *Server) Wait() error {
	s.connection.Wait()
	s.connection.Close()
	s.adapter.control.stop()
	return s.adapter.store.Close()
}
