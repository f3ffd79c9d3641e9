#!/usr/bin/env bash
# Usage: test.sh [quick]
# Runs all tests. Those on real mounts run as root, in namespaces of their own.
# With quick it leaves those out, and makes the random runs shorter.
set -euo pipefail
cd "$(dirname "$0")"
. .ci/lib.sh

case "$*" in
  "" | quick) ;;
  *) echo "usage: ./test.sh [quick]" >&2 && exit 2 ;;
esac

install_s3_server
mapfile -t unprivileged < <(go list ./... | grep -vx bczfs/integration)
[ $# = 0 ] || exec go test -short "${unprivileged[@]}"

install_packages acl attr e2fsprogs fio fuse3 gcc git libc6-dev libarchive-tools libcap2-bin rsync sqlite3 strace
go test "${unprivileged[@]}"
# These tests build each release, and have no network to get its modules from.
releases=$(mktemp -d)
trap 'rm -rf "$releases"' EXIT
.ci/release-source "$releases" | xargs -I{} go list -C {} -deps ./cmd/bczfs >/dev/null
test_as_root -count=1 -timeout 20m ./integration
