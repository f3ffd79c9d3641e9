package daemon

import (
	"slices"
	"strings"
	"testing"
)

const sampleFstab = `# /dev/sda1 /old ext4
UUID=1 / ext4 defaults 0 1

	/dev/sdb	/srv/my\040disk  xfs nofail
/swapfile none swap sw
/dev/sdc /cut`

func TestExpectedMounts(t *testing.T) {
	if got := expectedMounts(sampleFstab); !slices.Equal(got, []string{"/", "/srv/my disk"}) {
		t.Errorf("got %q", got)
	}
}

func FuzzExpectedMounts(f *testing.F) {
	f.Add(sampleFstab)
	f.Fuzz(func(t *testing.T, fstab string) {
		for _, point := range expectedMounts(fstab) {
			if !strings.HasPrefix(point, "/") {
				t.Fatalf("%q is no absolute path", point)
			}
		}
	})
}
