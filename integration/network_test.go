package integration

import (
	"net"
	"regexp"
	"slices"
	"testing"

	"bczfs/internal/s3test"
)

func TestOnlyLoopbackIsWithinReach(t *testing.T) {
	addresses, err := net.InterfaceAddrs()
	if err != nil || slices.ContainsFunc(addresses, func(a net.Addr) bool { return !a.(*net.IPNet).IP.IsLoopback() }) {
		t.Errorf("the tests have the addresses %v, %v", addresses, err)
	}
}

func TestOnlyAStoreWithARemoteOpensANetworkSocket(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	// The environment has all that a bucket needs, so only --remote makes the difference.
	families := func(flags ...string) []string {
		const use = `bczfs mount "$@" data mnt
			cp -r "$SRC/fmt" mnt; bczfs snapshot create mnt; bczfs optimize mnt; bczfs stats mnt; diff -r "$SRC/fmt" mnt/fmt
			bczfs umount mnt; bczfs fsck data; bczfs export data out`
		trace := newSite(t).sh(`AWS_ENDPOINT_URL=$1 strace -f --seccomp-bpf -e trace=socket -o trace timeout 4m bash -ec "$2" bash "${@:3}" >&2; cat trace`,
			append([]string{server.Endpoint, use}, flags...)...)
		return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`socket\(\w+`).FindAllString(trace, -1))))
	}
	if local := families(); slices.ContainsFunc(local, func(call string) bool { return call != "socket(AF_UNIX" }) {
		t.Errorf("a local store's commands call %v", local)
	}
	if remote := families("--remote", remoteURL); !slices.Contains(remote, "socket(AF_INET") {
		t.Errorf("the trace misses sockets: with a bucket it has only %v", remote)
	}
}
