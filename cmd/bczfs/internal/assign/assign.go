// Package assign sets policies on a mount. It goes through the extended attribute, so the kernel checks permission.
package assign

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"bczfs/fs"
	"bczfs/policies"
)

// checkOnMount keeps a policy from landing, to no effect, on another filesystem.
func checkOnMount(path string) error {
	client, err := fs.Dial(path)
	switch {
	case errors.Is(err, fs.ErrNotMounted):
		return fmt.Errorf("%w; name a directory under the mount point, not under DATA", err)
	case err != nil:
		return err
	}
	return client.Close()
}

// Set gives a directory or a file a policy.
func Set(path string, policy policies.Policy) error {
	if err := checkOnMount(path); err != nil {
		return err
	}
	return explain(path, unix.Setxattr(path, policies.Xattr, []byte(policy.String()), 0))
}

// Unset removes a directory's or a file's own policy, if it has one.
func Unset(path string) error {
	if err := checkOnMount(path); err != nil {
		return err
	}
	if err := unix.Removexattr(path, policies.Xattr); !errors.Is(err, unix.ENODATA) {
		return explain(path, err)
	}
	return nil
}

func explain(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("change the policy of %q: %w; that takes permission to write to it", path, err)
	case errors.Is(err, unix.EROFS):
		return fmt.Errorf("change the policy of %q: %w; remount it rw, or mount without ro", path, err)
	}
	return fmt.Errorf("change the policy of %q: %w", path, err)
}
