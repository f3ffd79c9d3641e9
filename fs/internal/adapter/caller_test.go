package adapter

import (
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const sampleStatus = "Name:\tGroups: 0\nUid:\t1\t1\t1\t5\nGid:\t2\t2\t2\t6\nGroups:\t7 8 \nNStgid:\t9\n"

func TestGroupsAreOnlyThoseOfTheCaller(t *testing.T) {
	if groups, ok := groupsIn(sampleStatus, fuse.Owner{Uid: 5, Gid: 6}); !ok || !slices.Equal(groups, []uint32{7, 8, 6}) {
		t.Errorf("got %v, %t", groups, ok)
	}
	for _, other := range []fuse.Owner{{Uid: 1, Gid: 6}, {Uid: 5, Gid: 2}} {
		if _, ok := groupsIn(sampleStatus, other); ok {
			t.Errorf("the status is taken for that of %v", other)
		}
	}
}

func FuzzGroupsIn(f *testing.F) {
	f.Add(sampleStatus)
	f.Fuzz(func(t *testing.T, status string) {
		if groups, ok := groupsIn(status, fuse.Owner{Uid: 5, Gid: 6}); ok && !slices.Contains(groups, 6) {
			t.Fatalf("%v lacks the primary group", groups)
		}
	})
}
