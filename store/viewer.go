package store

import (
	"encoding/binary"
	"slices"
	"sort"
	"strings"

	"bczfs/store/internal/acl"
	"bczfs/store/internal/report"
)

// Viewer says whom a report is for. The zero value sees everything.
type Viewer struct {
	// Restricted leaves out what the user UID may not be allowed to read, and facts about the whole store.
	Restricted bool
	UID        uint32
	// groups holds ids in order, four bytes each, which keeps a Viewer comparable. It is empty if they are not known.
	groups string
}

// InGroups returns the viewer as a member of these groups and no others, the primary one included.
// Without them, a restricted viewer sees only what the user could in any groups.
func (v Viewer) InGroups(gids []uint32) Viewer {
	var packed []byte
	for _, gid := range slices.Compact(slices.Sorted(slices.Values(gids))) {
		packed = binary.BigEndian.AppendUint32(packed, gid)
	}
	v.groups = string(packed)
	return v
}

func (v Viewer) inGroup(gid uint32) bool {
	id := string(binary.BigEndian.AppendUint32(nil, gid))
	_, found := sort.Find(len(v.groups)/len(id), func(i int) int { return strings.Compare(id, v.groups[i*len(id):][:len(id)]) })
	return found
}

func (v Viewer) resolve() report.Viewer {
	user := acl.User{UID: v.UID}
	if v.groups != "" {
		user.InGroup = v.inGroup
	}
	return report.Viewer{Restricted: v.Restricted, User: user}
}
