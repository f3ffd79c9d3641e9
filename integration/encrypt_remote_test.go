package integration

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"bczfs/internal/s3test"
)

func newSealedMachine(t *testing.T, server *s3test.Server) machine {
	m := newMachine(t, server)
	m.withPassfiles()
	return m
}

func (m machine) attachWith(passfile, options string) {
	m.Helper()
	m.attach("passfile=" + m.path(passfile) + "," + options)
}

func TestKeysChangeInTheBucketToo(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	writer, follower, successor := newSealedMachine(t, server), newSealedMachine(t, server), newSealedMachine(t, server)
	writer.attachWith("key", "encrypt,wait=1s")
	writer.sh(`echo kept >mnt/file; bczfs remote sync mnt`)
	follower.attachWith("key", "ro")
	follower.sh(`equal "$(cat mnt/file)" kept; fails "writer's DATA" bczfs key add --passfile key --new-passfile second data`)
	follower.unmount()

	writer.line.SetRule(s3test.Always(s3test.Deny))
	writer.sh(sealHelpers + `fails 'keys are unchanged' bczfs key change --passfile key --new-passfile second data; equal "$(numbers data)" 1`)
	writer.line.SetRule(nil)
	writer.sh(`bczfs key change --passfile key --new-passfile second data`)
	follower.attachWith("second", "ro")
	follower.sh(`equal "$(cat mnt/file)" kept`)
	follower.unmount()
	follower.refuses("is wrong", "ro,passfile=key")

	writer.unmount()
	writer.sh(`bczfs key add --passfile second --new-passfile third data; bczfs key remove --passfile second data`)
	objects, err := server.Objects("store/keys/")
	if keys := slices.Sorted(maps.Keys(objects)); err != nil || len(keys) != 2 || keys[0]+".copy" != keys[1] {
		t.Errorf("the bucket has the keys %q: %v", keys, err)
	}
	successor.refuses("is wrong", "passfile=key")
	successor.refuses("is wrong", "passfile=second")
	successor.attachWith("third", "")
	successor.sh(sealHelpers + `equal "$(cat mnt/file) $(numbers data)" 'kept 3'`)
	successor.unmount()
}

// umount has no key, and must still know what the bucket has.
func TestUnmountOfAnEncryptedStoreKnowsWhatIsSent(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	m := newSealedMachine(t, server)
	const mount = `bczfs mount --encrypt --remote "$1" -o "endpoint=$2,wait=1s,passfile=key" data mnt; `
	m.sh(sealHelpers+mount+`echo first >mnt/file; alone bczfs umount mnt; `+mount+`echo second >mnt/file`, remoteURL, m.line.Endpoint)
	m.line.SetRule(s3test.Always(s3test.Drop))
	if said := m.sh(sealHelpers + `exits 3 alone bczfs umount mnt; exits 1 findmnt mnt`); !strings.Contains(said, "not in "+remoteURL) {
		t.Errorf("in an outage, umount says %q", said)
	}
	m.line.SetRule(nil)
	m.sh(sealHelpers+mount+`alone bczfs umount mnt`, remoteURL, m.line.Endpoint)
	reader := newSealedMachine(t, server)
	reader.attachWith("key", "ro")
	reader.sh(`equal "$(cat mnt/file)" second`)
	reader.unmount()
}

func TestAttachingSaysThatABucketIsReadable(t *testing.T) {
	t.Parallel()
	for options, notices := range map[string]string{"paused": "1", "encrypt,passfile=key": "0"} {
		m := newSealedMachine(t, s3test.New(t))
		m.sh(`bczfs mount --remote "$1" -o "endpoint=$2,$3" data mnt 2>said; bczfs umount mnt
			equal "$(grep -c 'read.*bczfs encrypt' said)" "$4"`, remoteURL, m.line.Endpoint, options, notices)
	}
}
