#!/usr/bin/env bash
# Runs all tests. Those on real mounts run as root, in namespaces of their own.
set -euo pipefail
cd "$(dirname "$0")"
. .ci/lib.sh

install_packages acl attr e2fsprogs fio fuse3 gcc git libc6-dev libcap2-bin rsync sqlite3 strace
# The S3 server takes a few minutes to build, once. internal/s3test names the same version.
BCZFS_VERSITYGW=$(CGO_ENABLED=0 pinned_tool versitygw github.com/versity/versitygw/cmd/versitygw v1.8.0)
export BCZFS_VERSITYGW
mapfile -t unprivileged < <(go list ./... | grep -vx bczfs/integration)
go test "${unprivileged[@]}"
# These tests build each release, and have no network to get its modules from.
releases=$(mktemp -d)
trap 'rm -rf "$releases"' EXIT
.ci/release-source "$releases" | xargs -I{} go list -C {} -deps ./cmd/bczfs >/dev/null
test_as_root -count=1 -timeout 20m ./integration
