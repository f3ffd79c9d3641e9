package acl

import (
	"math"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"bczfs/store/internal/catalog"
	"bczfs/store/internal/record"
)

// Caller is someone for whom the store works out of the kernel's sight, so that it must check their rights itself. The zero value is root.
type Caller struct {
	UID, GID uint32
	// Groups are sorted and include GID. Without them, the caller may do only what it could in any groups.
	Groups []uint32
	// Lacks is the mask of the capabilities that the caller does not have.
	Lacks uint64
	// UIDs and GIDs are those of the caller's user namespace. Its capabilities count only for inodes that have such ids.
	UIDs, GIDs IDMap
}

// IDMap lists the ids that a user namespace has. If it is nil, that is all of them, as the store numbers them.
type IDMap []IDRange

// IDRange is a run of ids, by its first as the caller numbers it and as the store does.
type IDRange struct{ Inside, Outside, Count uint32 }

// NoID is no one's.
const NoID = math.MaxUint32

// Outside returns the store's number for one of the caller's ids, or NoID.
func (m IDMap) Outside(id uint32) uint32 {
	if m == nil {
		return id
	}
	for _, r := range m {
		if id-r.Inside < r.Count {
			return id - r.Inside + r.Outside
		}
	}
	return NoID
}

func (m IDMap) has(id uint32) bool {
	return id != NoID && (m == nil || slices.ContainsFunc(m, func(r IDRange) bool { return id-r.Outside < r.Count }))
}

// What a caller needs to look a name up in a directory, and to add or remove one.
const (
	ToSearch = 1
	ToChange = 3
	toWrite  = 2
)

func (c *Caller) has(capability int) bool { return c.Lacks&(1<<capability) == 0 }

func (c *Caller) hasOver(capability int, inode *record.Inode) bool {
	return c.has(capability) && c.UIDs.has(inode.UID) && c.GIDs.has(inode.GID)
}

func (c *Caller) isIn(gid uint32) bool {
	_, in := slices.BinarySearch(c.Groups, gid)
	return in || gid == c.GID
}

// May reports whether the kernel would grant permissions, all asked for at once. It is not for executing files.
func (c *Caller) May(tx *catalog.Tx, node *catalog.Node, permissions uint32) bool {
	if c.hasOver(unix.CAP_DAC_OVERRIDE, &node.Inode) || permissions&toWrite == 0 && c.hasOver(unix.CAP_DAC_READ_SEARCH, &node.Inode) {
		return true
	}
	who := user{uid: c.UID, groups: c.Groups, together: permissions}
	return who.granted(&node.Inode, tx.Xattrs().Value(node, Access))&permissions == permissions
}

// Owns reports whether the caller may set an inode's mode and times.
func (c *Caller) Owns(inode *record.Inode) bool {
	return inode.UID == c.UID || c.hasOver(unix.CAP_FOWNER, inode)
}

// MayRemove reports whether a sticky directory lets the caller take an inode's name away.
func (c *Caller) MayRemove(dir, inode *record.Inode) bool {
	return dir.Mode&syscall.S_ISVTX == 0 || dir.UID == c.UID || c.Owns(inode)
}

// MayLink goes by the kernel's rule for protected hard links.
func (c *Caller) MayLink(tx *catalog.Tx, node *catalog.Node) bool {
	return c.Owns(&node.Inode) || node.IsFile() && node.Mode&(syscall.S_ISUID|syscall.S_ISGID) == 0 && c.May(tx, node, ToRead|toWrite)
}

// MayMake reports whether the caller may make an inode of some type. Anyone may make the whiteouts of overlayfs.
func (c *Caller) MayMake(mode, device uint32) bool {
	kind := mode & syscall.S_IFMT
	return kind != syscall.S_IFBLK && (kind != syscall.S_IFCHR || device == 0) || c.has(unix.CAP_MKNOD)
}

// MaySet reports whether the caller may set an extended attribute on an inode of its own.
func (c *Caller) MaySet(inode *record.Inode, name string) bool {
	switch namespace, rest, _ := strings.Cut(name, "."); {
	case rest == "":
		return false
	case name == Access:
		return inode.Type() != syscall.S_IFLNK
	case name == Default:
		return inode.IsDir()
	case name == "security.capability":
		return c.has(unix.CAP_SETFCAP)
	case namespace == "security", namespace == "trusted":
		return c.has(unix.CAP_SYS_ADMIN) && !strings.HasPrefix(name, "trusted.bczfs.")
	default:
		return namespace == "user" && (inode.IsDir() || inode.IsFile())
	}
}

// Give gives an inode that the caller owns as much of an owner, a group and a mode as cp -a would.
func (c *Caller) Give(inode *record.Inode, uid, gid, mode uint32) {
	switch {
	case c.hasOver(unix.CAP_CHOWN, inode) && c.UIDs.has(uid) && c.GIDs.has(gid):
		inode.UID, inode.GID = uid, gid
	case inode.UID == c.UID && c.isIn(gid):
		inode.GID = gid
	}
	// A program must not come to run as someone else than it did.
	if !inode.IsDir() && (inode.UID != uid || inode.GID != gid || !c.Owns(inode)) {
		mode &^= syscall.S_ISUID | syscall.S_ISGID
	}
	if !c.isIn(inode.GID) && !c.hasOver(unix.CAP_FSETID, inode) {
		mode &^= syscall.S_ISGID
	}
	if inode.Type() == syscall.S_IFLNK {
		mode = 0o777
	}
	inode.Mode = inode.Type() | mode&0o7777
}
