package acl

import "encoding/binary"

// User is someone without privileges. InGroup is nil if the user's groups are not known.
type User struct {
	UID     uint32
	InGroup func(gid uint32) bool
}

// File is what decides access to an inode. List is its encoded access list, if it has one.
type File struct {
	UID, GID, Mode uint32
	List           []byte
}

// Granted returns the permission bits that the kernel would grant, each asked for alone.
// For unknown groups it returns those that it would grant whatever they are.
func (u User) Granted(file File) uint32 {
	mask, other := file.Mode>>3&7, file.Mode&7
	if u.UID == file.UID {
		return file.Mode >> 6 & 7
	}
	var member bool
	var ofOwnGroups uint32
	ofAllGroups := other
	addGroup := func(gid, permissions uint32) {
		if ofAllGroups &= permissions; u.InGroup != nil && u.InGroup(gid) {
			member, ofOwnGroups = true, ofOwnGroups|permissions
		}
	}
	// Linux does not look at a list whose mask is empty.
	if file.List == nil || mask == 0 {
		addGroup(file.GID, mask)
	} else if _, err := Parse(file.List); err != nil {
		return 0
	}
	for at := headerSize; at < len(file.List) && mask != 0; at += entrySize {
		permissions, id := uint32(file.List[at+2])&mask, binary.LittleEndian.Uint32(file.List[at+4:])
		switch tag := binary.LittleEndian.Uint16(file.List[at:]); {
		case tag == namedUserTag && id == u.UID:
			return permissions
		case tag == groupTag:
			addGroup(file.GID, permissions)
		case tag == namedGroupTag:
			addGroup(id, permissions)
		}
	}
	switch {
	case u.InGroup == nil:
		return ofAllGroups
	case member:
		return ofOwnGroups
	}
	return other
}
