#!/usr/bin/env bash
# Usage: build.sh [DIR]
# Builds a static tarball and a Debian package in DIR, by default dist.
# VERSION and GOARCH (amd64 or arm64) may be set in the environment.
set -euo pipefail
out=$(realpath -m "${1:-dist}")
cd "$(dirname "$0")/../../.."
umask 022

arch=$(go env GOARCH)
version=${VERSION:-0.$(git log -1 --format=%cd --date=format:%Y%m%d 2>/dev/null || date +%Y%m%d)}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
chmod 755 "$stage"
usr=$stage/usr
doc=$usr/share/doc/bczfs

CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$usr/bin/bczfs" ./cmd/bczfs
install -Dm644 -t "$usr/lib/systemd/system" cmd/bczfs/package/bczfs@.service
install -Dm644 -t "$usr/lib/systemd/user" cmd/bczfs/package/user/bczfs@.service
install -Dm644 -t "$doc" README.md CHANGELOG.md
for page in docs/*.md docs/*.svg docs/*/*.md; do install -Dm644 "$page" "$doc/$page"; done
install -Dm644 -t "$doc/policies" policies/*.toml
install -Dm644 -t "$usr/share/man/man1" docs/bczfs.1
gzip -9n "$usr/share/man/man1/bczfs.1"

completion() { GOARCH='' go run ./cmd/bczfs completion "$1" | install -Dm644 /dev/stdin "$usr/share/$2"; }
completion bash bash-completion/completions/bczfs
completion zsh zsh/vendor-completions/_bczfs
completion fish fish/vendor_completions.d/bczfs.fish

# A static binary carries its libraries, and so their licences.
{
  echo "Go $(go env GOROOT)"
  go list -deps -f '{{with .Module}}{{.Path}} {{.Dir}}{{end}}' ./cmd/bczfs | sort -u
} | while read -r module dir; do
  printf '\n== %s ==\n\n' "$module"
  find "$dir/" -maxdepth 1 \( -iname 'licen[sc]e*' -o -iname 'notice*' \) -exec cat {} +
done >"$doc/copyright"

mkdir -p "$out"
name=bczfs-$version-linux-$arch
tar -C "$stage" --owner=0 --group=0 --sort=name --transform "s,^usr,$name," -czf "$out/$name.tar.gz" usr

mkdir -p "$stage/DEBIAN" "$stage/etc/bczfs"
cat >"$stage/DEBIAN/control" <<END
Package: bczfs
Version: $version
Architecture: $arch
Maintainer: The bczfs authors
Section: utils
Priority: optional
Depends: fuse3
Installed-Size: $(du -sk "$usr" | cut -f1)
Description: transparent compressed filesystem
 A FUSE filesystem that stores each file as small as it can be within the
 decode time that its directory's policy names.
END
dpkg-deb --root-owner-group --build "$stage" "$out/bczfs_${version}_$arch.deb" >/dev/null
ls "$out/$name.tar.gz" "$out/bczfs_${version}_$arch.deb"
