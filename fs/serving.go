package fs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/fs/internal/control"
	"bczfs/fs/internal/kernel"
	"bczfs/store"
)

// lingerTime is how long files that are still open are served after Stop.
const lingerTime = 2 * time.Second

// serving is what the mount of a store and that of a snapshot share.
type serving struct {
	// mount is the table's entry from the start. Its path may have changed since.
	mount      *mountinfo.Info
	log        *slog.Logger
	control    *control.Server
	connection *kernel.Connection
}

// attach mounts a filesystem, and claims DATA for it.
func (s *serving) attach(request kernel.Mount, filesystem kernel.Filesystem, claim func(device uint64) error) (err error) {
	if s.connection, err = kernel.Serve(request, filesystem, s.log); err != nil {
		return explainMountFailure(request.Point, err)
	}
	if s.mount, err = newestMount(request); err != nil {
		s.connection.Stop()
		s.connection.Wait()
		return err
	}
	s.warn("mark DATA as mounted", claim(deviceOf(s.mount)))
	widenReadAhead(s.mount)
	s.connection.Identify(deviceOf(s.mount))
	return nil
}

// detach unmounts, busy or not, unless someone has done so.
func (s *serving) detach() {
	mounts, err := s.ownMounts()
	s.warn("find the mount", err)
	if slices.ContainsFunc(mounts, func(mount *mountinfo.Info) bool { return mount.ID == s.mount.ID }) {
		if err := detach(s.mount, true); errors.Is(err, errNested) {
			// That error has a path in the store.
			s.log.Warn("could not unmount, since another filesystem is mounted inside; unmount that, and then this")
		} else {
			s.warn("unmount", err)
		}
	}
}

// newestMount finds the mount that was just made, which someone may have covered or moved already.
func newestMount(request kernel.Mount) (*mountinfo.Info, error) {
	if mount, err := mountAt(request.Point); err == nil && mount.Source == request.Source {
		return mount, nil
	}
	mounts, err := listMounts()
	for _, mount := range slices.Backward(mounts) {
		if mount.Source == request.Source && mount.Root == "/" {
			return mount, nil
		}
	}
	return nil, errors.Join(err, fmt.Errorf("%q was unmounted as soon as it was mounted", request.Point))
}

// preparePoint clears the dead mount that a crash leaves, and makes the directory.
func preparePoint(point string) error {
	for {
		old, err := mountAt(point)
		if err != nil {
			return os.MkdirAll(point, 0o755)
		}
		if isAlive(old) {
			return fmt.Errorf("%w: it is already mounted at %q", store.ErrInUse, point)
		}
		err = detach(old, true)
		// Root can mount over it instead, which leaves the other filesystem as it is.
		if errors.Is(err, errNested) && os.Geteuid() == 0 {
			return nil
		}
		if err != nil {
			return fmt.Errorf("clear the dead mount at %q: %w", point, err)
		}
	}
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

// ownMounts returns this filesystem's mounts. Once the connection has ended, its device number may be another's.
func (s *serving) ownMounts() ([]*mountinfo.Info, error) {
	mounts, err := mountsOfDevice(deviceOf(s.mount))
	if !s.connection.Connected() {
		return nil, nil
	}
	return mounts, err
}

func (s *serving) warn(step string, err error) {
	if err != nil {
		s.log.Warn("could not "+step, "error", err)
	}
}
