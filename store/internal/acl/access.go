package acl

import (
	"encoding/binary"
	"slices"

	"bczfs/store/internal/record"
)

// user is someone without privileges, whose groups are sorted, or empty if they are not known.
type user struct {
	uid    uint32
	groups []uint32
	// together are permissions that count only where one entry of a list has them all.
	together uint32
}

// granted returns the permission bits that the kernel would grant, each asked for alone.
// For unknown groups it returns those that it would grant whatever they are. list is the inode's access list, or nil.
func (u user) granted(file *record.Inode, list []byte) uint32 {
	mask, other := file.Mode>>3&7, file.Mode&7
	if u.uid == file.UID {
		return file.Mode >> 6 & 7
	}
	var member bool
	var ofOwnGroups uint32
	ofAllGroups := other
	addGroup := func(gid, permissions uint32) {
		ofAllGroups &= permissions
		if _, in := slices.BinarySearch(u.groups, gid); in {
			if member = true; permissions&u.together == u.together {
				ofOwnGroups |= permissions
			}
		}
	}
	// Linux does not look at a list whose mask is empty.
	if list == nil || mask == 0 {
		addGroup(file.GID, mask)
	} else if _, err := Parse(list); err != nil {
		return 0
	}
	for at := headerSize; at < len(list) && mask != 0; at += entrySize {
		permissions, id := uint32(list[at+2])&mask, binary.LittleEndian.Uint32(list[at+4:])
		switch tag := binary.LittleEndian.Uint16(list[at:]); {
		case tag == namedUserTag && id == u.uid:
			return permissions
		case tag == groupTag:
			addGroup(file.GID, permissions)
		case tag == namedGroupTag:
			addGroup(id, permissions)
		}
	}
	switch {
	case len(u.groups) == 0:
		return ofAllGroups
	case member:
		return ofOwnGroups
	}
	return other
}
