package acl

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

func TestUnknownGroupsGrantNoMoreThanAnyGroups(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		file := File{UID: random.Uint32N(4), GID: random.Uint32N(3), Mode: random.Uint32N(0o1000)}
		if random.IntN(4) > 0 {
			file.List = binary.LittleEndian.AppendUint32(nil, version)
			for _, tag := range []uint32{ownerTag, namedUserTag, groupTag, namedGroupTag, namedGroupTag, maskTag, otherTag} {
				file.List = binary.LittleEndian.AppendUint32(file.List, tag|random.Uint32N(8)<<16)
				file.List = binary.LittleEndian.AppendUint32(file.List, random.Uint32N(3))
			}
		}
		unknown := User{UID: 1}.Granted(file)
		for groups := range 8 {
			if known := (User{1, func(gid uint32) bool { return groups>>gid&1 == 1 }}).Granted(file); unknown&^known != 0 {
				t.Fatalf("%+v grants %o, but %o in the groups %03b", file, unknown, known, groups)
			}
		}
	}
}
