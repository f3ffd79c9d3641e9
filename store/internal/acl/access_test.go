package acl

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"bczfs/store/internal/record"
)

func TestUnknownGroupsGrantNoMoreThanAnyGroups(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		var list []byte
		file := &record.Inode{UID: random.Uint32N(4), GID: random.Uint32N(3), Mode: random.Uint32N(0o1000)}
		if random.IntN(4) > 0 {
			list = binary.LittleEndian.AppendUint32(nil, version)
			for _, tag := range []uint32{ownerTag, namedUserTag, groupTag, namedGroupTag, namedGroupTag, maskTag, otherTag} {
				list = binary.LittleEndian.AppendUint32(list, tag|random.Uint32N(8)<<16)
				list = binary.LittleEndian.AppendUint32(list, random.Uint32N(3))
			}
		}
		unknown := user{uid: 1}.granted(file, list)
		for groups := range 8 {
			// No file has the last group, which keeps the list from being empty.
			own := slices.DeleteFunc([]uint32{0, 1, 2, 3}, func(gid uint32) bool { return gid < 3 && groups>>gid&1 == 0 })
			if known := (user{uid: 1, groups: own}).granted(file, list); unknown&^known != 0 {
				t.Fatalf("%+v with the list %x grants %o, but %o in the groups %03b", file, list, unknown, known, groups)
			}
		}
	}
}
