package adapter

import (
	"os"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"bczfs/fs/internal/process"
	"bczfs/store"
)

// viewerOf must be called while the caller waits for its answer, which keeps its process id from being reused.
func viewerOf(caller fuse.Caller) store.Viewer {
	if caller.Uid == 0 || int(caller.Uid) == os.Geteuid() {
		return store.Viewer{UID: caller.Uid}
	}
	return store.Viewer{Restricted: true, UID: caller.Uid}.InGroups(callerGroups(caller))
}

// callerGroups finds the supplementary groups too, which a request lacks.
// It has none for a caller out of sight, nor for one that overlayfs or the NFS server acts for.
func callerGroups(caller fuse.Caller) []uint32 {
	if groups, ok := groupsIn(process.Thread(caller.Pid).Status(), caller.Owner); ok {
		return groups
	}
	return nil
}

// groupsIn reads all of a process's groups from its status, provided that it acts on files as owner.
func groupsIn(status string, owner fuse.Owner) (groups []uint32, ok bool) {
	numbers := func(name string) (ids []uint32, ok bool) {
		line, whole := process.Field(status, name)
		for field := range strings.FieldsSeq(line) {
			id, err := strconv.ParseUint(field, 10, 32)
			if err != nil {
				return nil, false
			}
			ids = append(ids, uint32(id))
		}
		return ids, whole
	}
	// The last of the four is the one for files.
	actsAs := func(name string, id uint32) bool {
		ids, ok := numbers(name)
		return ok && len(ids) == 4 && ids[3] == id
	}
	groups, ok = numbers("Groups")
	return append(groups, owner.Gid), ok && actsAs("Uid", owner.Uid) && actsAs("Gid", owner.Gid)
}
