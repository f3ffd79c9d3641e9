package source

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"math"
	"net/url"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"bczfs/internal/parcel"
)

const noID = math.MaxUint32

type accountKind bool

const userAccount, groupAccount accountKind = true, false

type account struct {
	kind accountKind
	name string
}

// accounts remembers this machine's ids by name, and noID for the names that it lacks.
type accounts map[account]uint32

// idOf goes by the name where this machine has that, as tar does.
func (known accounts) idOf(kind accountKind, name string, number int) uint32 {
	id, asked := known[account{kind, name}]
	if !asked {
		id = lookUp(kind, name)
		known[account{kind, name}] = id
	}
	if id == noID && uint64(number) < noID {
		return uint32(number)
	}
	return id
}

func lookUp(kind accountKind, name string) uint32 {
	var digits string
	if kind == userAccount {
		if found, err := user.Lookup(name); err == nil {
			digits = found.Uid
		}
	} else if found, err := user.LookupGroup(name); err == nil {
		digits = found.Gid
	}
	if id, err := strconv.ParseUint(digits, 10, 32); err == nil {
		return uint32(id)
	}
	return noID
}

// GNU tar escapes these in the name of an attribute.
var gnuEscapes = strings.NewReplacer("%3D", "=", "%25", "%")

// xattrsIn returns a member's extended attributes and access control lists. One that is malformed is passed on for the store to refuse.
func (known accounts) xattrsIn(records map[string]string) (xattrs []parcel.Xattr) {
	if len(records) == 0 {
		return nil
	}
	values, fromLibarchive := map[string][]byte{}, false
	for key, value := range records {
		if name, ok := strings.CutPrefix(key, "LIBARCHIVE.xattr."); ok {
			name, nameErr := url.PathUnescape(name)
			if decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(value, "=")); err == nil && nameErr == nil {
				values[name], fromLibarchive = decoded, true
			}
		}
	}
	for key, value := range records {
		// bsdtar writes each in both forms, and escapes more of the name.
		if name, ok := strings.CutPrefix(key, "SCHILY.xattr."); ok && !fromLibarchive {
			values[gnuEscapes.Replace(name)] = []byte(value)
		}
	}
	for _, list := range []string{"access", "default"} {
		if text := records["SCHILY.acl."+list]; text != "" {
			values["system.posix_acl_"+list] = known.encodeACL(text)
		}
	}
	if label := records["RHT.security.selinux"]; label != "" {
		values["security.selinux"] = []byte(label)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		xattrs = append(xattrs, parcel.Xattr{Name: name, Value: values[name]})
	}
	return xattrs
}

type aclEntry struct {
	Tag, Permissions uint16
	ID               uint32
}

// aclTags has the kernel's tags for the entries with no name. That of a named user or group is twice as much.
var aclTags = map[string]uint16{"user": 0x01, "group": 0x04, "mask": 0x10, "other": 0x20}

// encodeACL turns entries such as "user:ann:r-x", which bsdtar ends with ":1000", into the kernel's form, or returns nil.
func (known accounts) encodeACL(text string) []byte {
	var entries []aclEntry
	for line := range strings.FieldsFuncSeq(text, func(c rune) bool { return c == ',' || c == '\n' }) {
		line, _, _ = strings.Cut(line, "#")
		fields := append(strings.Split(strings.TrimSpace(line), ":"), "")
		if len(fields) < 4 || aclTags[fields[0]] == 0 {
			return nil
		}
		entry := aclEntry{Tag: aclTags[fields[0]], ID: noID}
		for i, letter := range "xwr" {
			if strings.ContainsRune(fields[2], letter) {
				entry.Permissions |= 1 << i
			}
		}
		if name := fields[1]; name != "" {
			number, err := strconv.Atoi(cmp.Or(fields[3], name))
			if err != nil {
				number = -1
			}
			entry.Tag, entry.ID = 2*entry.Tag, known.idOf(fields[0] == "user", name, number)
		}
		entries = append(entries, entry)
	}
	slices.SortFunc(entries, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	const version = 2
	encoded, _ := binary.Append(binary.LittleEndian.AppendUint32(nil, version), binary.LittleEndian, entries) // They have a fixed size.
	return encoded
}
