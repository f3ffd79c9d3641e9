// Package acl keeps POSIX access control lists in step with mode bits, and says what they grant. The kernel enforces them.
package acl

import (
	"encoding/binary"
	"errors"
	"math/bits"
)

// The extended attributes that hold the lists.
const (
	Access  = "system.posix_acl_access"
	Default = "system.posix_acl_default"
)

const (
	version    = 2
	headerSize = 4
	entrySize  = 8

	ownerTag      = 0x01
	namedUserTag  = 0x02
	groupTag      = 0x04
	namedGroupTag = 0x08
	maskTag       = 0x10
	otherTag      = 0x20

	namedTags = namedUserTag | namedGroupTag
)

// errInvalid reports bytes that are no list.
var errInvalid = errors.New("not a valid access control list")

// List is an access control list in the kernel's encoding.
type List struct {
	Encoded []byte
	// classes holds the offsets of the permissions that the mode shows for other, group and owner.
	classes [3]int
}

// Parse checks a copy of encoded.
func Parse(encoded []byte) (List, error) {
	if len(encoded) < headerSize || binary.LittleEndian.Uint32(encoded) != version || (len(encoded)-headerSize)%entrySize != 0 {
		return List{}, errInvalid
	}
	permissionsOf := map[uint16]int{}
	for at := headerSize; at < len(encoded); at += entrySize {
		permissionsOf[binary.LittleEndian.Uint16(encoded[at:])] = at + 2
	}
	list := List{append([]byte(nil), encoded...), [3]int{permissionsOf[otherTag], permissionsOf[groupTag], permissionsOf[ownerTag]}}
	if list.classes[0] == 0 || list.classes[1] == 0 || list.classes[2] == 0 {
		return List{}, errInvalid
	}
	if mask := permissionsOf[maskTag]; mask != 0 {
		list.classes[1] = mask
	}
	return list, nil
}

// Extended reports whether the list says more than mode bits can.
func (l List) Extended() bool { return len(l.Encoded) > headerSize+3*entrySize }

// Permissions returns the nine mode bits that stand for the list.
func (l List) Permissions() (mode uint32) {
	for class, at := range l.classes {
		mode |= uint32(l.Encoded[at]&7) << (3 * class)
	}
	return mode
}

// SetPermissions changes the list as chmod does.
func (l List) SetPermissions(mode uint32) {
	for class, at := range l.classes {
		l.Encoded[at] = byte(mode >> (3 * class) & 7)
	}
}

// Translate returns a list from a caller with the ids that the store knows. It checks all that the kernel would.
func (c *Caller) Translate(encoded []byte) ([]byte, error) {
	list, err := Parse(encoded)
	var seen, last uint16
	for at := headerSize; at < len(list.Encoded); at += entrySize {
		entry := list.Encoded[at:]
		tag, id := binary.LittleEndian.Uint16(entry), uint32(NoID)
		switch tag {
		case namedUserTag:
			id = c.UIDs.Outside(binary.LittleEndian.Uint32(entry[4:]))
		case namedGroupTag:
			id = c.GIDs.Outside(binary.LittleEndian.Uint32(entry[4:]))
		}
		named := tag&namedTags != 0
		if bits.OnesCount16(tag) != 1 || tag > otherTag || tag < last || tag == last && !named || named && id == NoID || binary.LittleEndian.Uint16(entry[2:]) > 7 {
			return nil, errInvalid
		}
		binary.LittleEndian.PutUint32(entry[4:], id)
		seen, last = seen|tag, tag
	}
	if seen&namedTags != 0 && seen&maskTag == 0 {
		return nil, errInvalid
	}
	return list.Encoded, err
}
