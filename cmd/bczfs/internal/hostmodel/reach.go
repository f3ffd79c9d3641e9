package hostmodel

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const maxLinks = 40

// LeadsThrough reports whether looking up path would enter one of dirs. It enters none of them itself.
func LeadsThrough(path string, dirs []string) bool {
	at, names := "/", strings.Split(path, "/")
	for links := 0; len(names) > 0 && links <= maxLinks; {
		if at, names = filepath.Join(at, names[0]), names[1:]; slices.Contains(dirs, at) {
			return true
		}
		if target, err := os.Readlink(at); err == nil {
			if at = filepath.Dir(at); filepath.IsAbs(target) {
				at = "/"
			}
			links, names = links+1, append(strings.Split(target, "/"), names...)
		}
	}
	return false
}
