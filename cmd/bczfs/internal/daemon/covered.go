package daemon

import (
	"fmt"
	"os"
	"syscall"

	"bczfs/cmd/bczfs/internal/text"
)

// noteCoveredFiles looks at a mount point before the mount. Afterwards, tell says so if the mount has hidden files there.
func noteCoveredFiles(point string) (tell func()) {
	// Opening what is mounted there already could wait for an automounter or a daemon.
	covers := !isMountPoint(point) && !isVacant(point)
	return func() {
		if covers && isMountPoint(point) {
			fmt.Fprintf(os.Stderr, "bczfs: %s has files, which are hidden while it is mounted and are not in the store; "+
				"to move them in, unmount it and run: bczfs import %s DATA\n", text.Name(point), text.Word(point))
		}
	}
}

// isMountPoint is true too of a path that cannot be looked at.
func isMountPoint(path string) bool {
	var own, above syscall.Stat_t
	return syscall.Stat(path, &own) != nil || syscall.Stat(resolveExisting(fullPath(path)+"/.."), &above) != nil || own.Dev != above.Dev
}
