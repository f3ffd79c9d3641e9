#!/usr/bin/env bash
# Runs all tests. Those on real mounts run as root, in namespaces of their own.
set -euo pipefail
cd "$(dirname "$0")"
. .ci/lib.sh

install_packages acl attr e2fsprogs fio fuse3 gcc git libc6-dev libcap2-bin rsync sqlite3
mapfile -t unprivileged < <(go list ./... | grep -vx bczfs/integration)
go test "${unprivileged[@]}"
test_as_root -count=1 -timeout 20m ./integration
