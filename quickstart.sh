#!/usr/bin/env bash
# Builds bczfs, installs it in /usr/local/bin, and mounts ./data at ./mnt.
set -euo pipefail
cd "$(dirname "$0")"
. .ci/lib.sh

install_packages fuse3
CGO_ENABLED=0 go build ./cmd/bczfs
as_root install bczfs /usr/local/bin/bczfs
./bczfs mount ./data ./mnt
echo "Mounted. Copy files to ./mnt, see the saving with 'bczfs stats', and end with 'bczfs umount mnt'."
