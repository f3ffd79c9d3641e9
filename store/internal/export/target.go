package export

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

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
