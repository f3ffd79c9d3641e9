package daemon

import (
	"fmt"
	"os"
	"path/filepath"
)

// A default log larger than this is set aside at the next mount.
const maxLogBytes = 8 << 20

func defaultLogPath() (string, error) {
	if os.Geteuid() == 0 {
		return "/var/log/bczfs.log", nil
	}
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		state = filepath.Join(home, ".local", "state")
	}
	dir := filepath.Join(state, "bczfs")
	return filepath.Join(dir, "bczfs.log"), os.MkdirAll(dir, 0o700)
}

// fullPath tells apart the mounts that share a log.
func fullPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

// The log names files, so it is as private as DATA.
func appendTo(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

func openLog(path string, detached bool) (*os.File, error) {
	if path != "" {
		file, err := appendTo(path)
		if err != nil {
			return nil, fmt.Errorf("open the log: %w; name another with -o log=FILE", err)
		}
		return file, nil
	}
	if !detached {
		return os.Stderr, nil
	}
	path, err := defaultLogPath()
	if info, statErr := os.Stat(path); err == nil && statErr == nil && info.Size() > maxLogBytes {
		err = os.Rename(path, path+".old")
	}
	var file *os.File
	if err == nil {
		file, err = appendTo(path)
	}
	if err != nil {
		// Having no log is no reason to keep someone from their files.
		fmt.Fprintf(os.Stderr, "bczfs: running without a log (%q); name one with -o log=FILE\n", err)
		return appendTo(os.DevNull)
	}
	return file, nil
}
