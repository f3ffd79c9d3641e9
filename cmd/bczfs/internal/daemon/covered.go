package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"bczfs/cmd/bczfs/internal/text"
)

// noteCoveredFiles looks at a mount point before the mount. Afterwards, tell says so if the mount has hidden files there.
func noteCoveredFiles(point, log string) (tell func()) {
	// Opening what is mounted there already could wait for an automounter or a daemon.
	covers := !isMountPoint(point) && holdsMoreThan(resolveExisting(fullPath(point)), resolveExisting(fullPath(log)))
	return func() {
		if covers && isMountPoint(point) {
			fmt.Fprintf(os.Stderr, "bczfs: %s has files, which are hidden while it is mounted and are not in the store; "+
				"to move them in, unmount it and run: bczfs import %s DATA\n", text.Name(point), text.Word(point))
		}
	}
}

// holdsMoreThan leaves out the daemon's own log, which lies under the mount if $HOME is on it.
func holdsMoreThan(dir, log string) bool {
	entries, _ := os.ReadDir(dir) // The mount reports that.
	return slices.ContainsFunc(entries, func(entry os.DirEntry) bool {
		path := filepath.Join(dir, entry.Name())
		if strings.HasPrefix(log, path+"/") {
			return holdsMoreThan(path, log)
		}
		return entry.Name() != "lost+found" && path != log && path != log+".old"
	})
}

// isMountPoint is true too of a path that cannot be looked at.
func isMountPoint(path string) bool {
	var own, above syscall.Stat_t
	return syscall.Stat(path, &own) != nil || syscall.Stat(resolveExisting(fullPath(path)+"/.."), &above) != nil || own.Dev != above.Dev
}
