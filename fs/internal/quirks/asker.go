package quirks

import (
	"fmt"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"bczfs/store"
)

// Asker is the caller of an ioctl, on the filesystem with a device number. It must be waiting for its answer.
type Asker struct {
	fuse.Caller
	Device uint64
}

// machineWide are the capabilities that count only in the first user namespace. In another, a file's capabilities would need translating.
const machineWide = 1<<unix.CAP_MKNOD | 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_SETFCAP

// Rights returns all that the kernel would go by. Out of sight, the asker has only its ids.
func (a Asker) Rights() (who store.Caller, known bool) {
	t, who := thread(a.Pid), store.Caller{UID: a.Uid, GID: a.Gid, Lacks: ^uint64(0)}
	found, known := parseRights(t.whole("status"), a.Uid, a.Gid)
	if !known {
		return who, false
	}
	shared := t.sharesUserNamespace()
	who.Groups, who.Lacks = slices.Sorted(slices.Values(found.groups)), ^found.capabilities
	if name := ownUserNamespace(); !shared || name != "user:[4026531837]" && name != "" {
		who.Lacks |= machineWide
		who.UIDs, who.GIDs = parseIDMap(t.whole("uid_map"), shared), parseIDMap(t.whole("gid_map"), shared)
	}
	return who, true
}

// OwnRights is Rights for this process.
func OwnRights() store.Caller {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	who, known := Asker{Caller: fuse.Caller{Owner: *fuse.CurrentOwner(), Pid: uint32(unix.Gettid())}}.Rights()
	if !known && os.Geteuid() == 0 {
		return store.Caller{}
	}
	return who
}

// parseIDMap never returns nil. /proc gives the outer ids as this process numbers them, unless the namespace is its own.
func parseIDMap(text string, own bool) store.IDMap {
	ids := store.IDMap{}
	for line := range strings.Lines(text) {
		var r store.IDRange
		if _, err := fmt.Sscan(line, &r.Inside, &r.Outside, &r.Count); err != nil {
			continue
		}
		if own {
			r.Outside = r.Inside
		}
		ids = append(ids, r)
	}
	return ids
}

// Sight returns what the asker's mounts show of the filesystem.
func (a Asker) Sight() (sight store.Sight) {
	// A table that cannot be read shows nothing.
	table, _ := mountinfo.GetMountsFromReader(strings.NewReader(thread(a.Pid).whole("mountinfo")), nil)
	ours := map[int]*mountinfo.Info{}
	for _, mount := range table {
		if unix.Mkdev(uint32(mount.Major), uint32(mount.Minor)) != a.Device {
			continue
		}
		ours[mount.ID], sight.Readable = mount, append(sight.Readable, mount.Root)
		if strings.HasPrefix(mount.Options, "rw") {
			sight.Writable = append(sight.Writable, mount.Root)
		}
	}
	for _, mount := range table {
		if parent := ours[mount.Parent]; parent != nil && parent != mount {
			sight.Covered = append(sight.Covered, path.Join(parent.Root, strings.TrimPrefix(mount.Mountpoint, parent.Mountpoint)))
		}
	}
	return sight
}
