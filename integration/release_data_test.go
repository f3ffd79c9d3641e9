package integration

import (
	"bytes"
	"os"
	"testing"
)

// fillStore leaves data in every state that a store knows: optimised under each
// kind of bound, packed, shared, partly overwritten, incompressible and pending.
const fillStore = `cd mnt
	head -c 300K /dev/urandom >../noise
	for spec in hot balanced archive none size=40% level=0,extent=4KiB; do
		mkdir "$spec"; bczfs policy set "$spec" "$spec"
		cp -r "$SRC/container" "$SRC/unicode/tables.go" ../noise "$spec"
		head -c 300K "$(command -v bash)" >"$spec/code"
	done
	cp hot/tables.go hot/twin
	mkdir -p empty/deep/er shared; touch empty/file $'odd \n\xff name' "$(printf %0255d 0)"
	ln hot/code link; ln -s hot/code symlink; ln -s "$(printf %04000d 0)" dangling
	mkfifo fifo; mknod device c 1 3
	truncate -s 8M sparse; echo island | dd of=sparse bs=1 seek=5000000 conv=notrunc status=none
	setfattr -n user.note -v text link; setfattr -n user.bytes -v 0x00ff00 empty; setfattr -h -n trusted.t -v 1 symlink
	setfattr -n user.large -v "$(printf %03000d 0)" empty/file
	setfattr -n user.bczfs.policy -v archive sparse
	setfacl -m u:1234:rw link; setfacl -dm g:4321:rx shared; touch shared/inherits
	chown 1234:4321 balanced/code; chmod 6751 balanced/code; chmod 1777 empty; setcap cap_net_raw+p archive/code
	touch -d '1960-01-02 03:04:05.123456789' fifo
	bczfs optimize .
	cp --reflink=auto archive/tables.go clone
	echo patch | dd of=balanced/tables.go bs=1 seek=70000 conv=notrunc status=none
	echo more >>archive/container/list/list.go; truncate -s 1234 hot/noise; fallocate -p -o 8192 -l 70000 none/code
	rm -r balanced/container/ring; mv hot/container/heap shared/moved
	cat "$SRC"/net/http/*.go >pending
	mkdir many; (cd many; seq 1500 | xargs touch)
	find . -type f -size +0 -exec sync {} +`

// describeTree prints all that a user can see of a tree, but for ./late.
const describeTree = `describe() (
		cd "$1"
		list() { find . -mindepth 1 -path ./late -prune -o "$@"; }
		list -printf '%p %y %m %U %G %n %T@ %l\n' | sort
		list -type f -print0 | sort -z | xargs -0 sha256sum
		list -type c -exec stat -c '%n %t %T' {} +
		list -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
	)
	describe_mount() { describe mnt; find mnt -path mnt/late -prune -o -printf '%p %i %s %C@\n' | sort; bczfs policy export mnt; }
	`

func TestStoresOfEachReleaseOpenWhole(t *testing.T) {
	for _, ending := range []string{"unmounted", "killed"} {
		t.Run(ending, func(t *testing.T) {
			forEachRelease(t, func(s *site, old release) {
				kill := s.mountAs(old, "-o", "paused")
				s.shAs(old, fillStore)
				s.shAs(old, describeTree+`mkdir mnt/late; describe mnt >tree; describe_mount >want`)

				// After a kill, these are most likely in the journal alone.
				synced, unsynced := text(1, 600<<10), text(2, 3<<20)
				orphan := s.open("mnt/late/orphan", os.O_CREATE|os.O_WRONLY)
				s.must(os.Remove(orphan.Name()))
				_, err := orphan.Write(synced)
				s.must(err)
				s.must(os.WriteFile(s.path("mnt/late/unsynced"), nil, 0o644))
				s.must(os.WriteFile(s.path("mnt/late/draft"), synced, 0o644))
				s.sh(`mv mnt/late/draft mnt/late/synced; sync mnt/late/synced`)
				s.must(os.WriteFile(s.path("mnt/late/unsynced"), unsynced, 0o644))
				if ending == "killed" {
					kill()
				}
				orphan.Close()
				if ending == "unmounted" {
					s.unmountAs(old)
				}

				compare := func() {
					s.Helper()
					s.sh(describeTree + `describe_mount | diff -a want -`)
					if got := s.sh(`cat mnt/late/synced; echo .`); got != string(synced)+"." {
						s.Error("the synced file has changed")
					}
					got, err := os.ReadFile(s.path("mnt/late/unsynced"))
					if err != nil || !bytes.HasPrefix(unsynced, got) || ending == "unmounted" && len(got) < len(unsynced) {
						s.Errorf("the unsynced file has %d bytes, or other bytes: %v", len(got), err)
					}
				}
				// Each way in meets the store as the release left it.
				s.sh(describeTree + `cp -a data checked; bczfs fsck checked
					cp -a data exported; bczfs export exported out; describe out | diff -a tree -`)
				s.mount("-o", "ro")
				compare()
				s.unmount()
				s.mount()
				compare()
				s.sh(`cp noise mnt/late/new; bczfs optimize mnt`)
				s.remount()
				compare()
				s.unmount()
				s.sh(`bczfs fsck data`)
			})
		})
	}
}

func TestCompressedFilesOfEachReleaseDecompress(t *testing.T) {
	forEachRelease(t, func(s *site, old release) {
		s.shAs(old, `{ cat "$SRC/unicode/tables.go"; head -c 200K /dev/zero; head -c 150K /dev/urandom; } >mixed
			head -c 400K "$(command -v bash)" >code; : >empty; echo x >tiny
			for file in mixed code empty tiny; do
				for spec in hot balanced archive none size=60% level=0,extent=4KiB; do
					bczfs compress -q --policy "$spec" "$file" - >>all.bcz; cat "$file" >>all
				done
			done`)
		s.sh(`bczfs decompress all.bcz - | cmp all -`)
	})
}
