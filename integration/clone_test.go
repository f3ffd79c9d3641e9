package integration

import "testing"

func TestCloneFromAMountedSnapshot(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"allow_other", "writeback"} {
		s := mounted(t, "-o", options)
		s.sh(`mkdir -p mnt/dir/sub mnt/into; echo then | tee mnt/dir/{file,secret}; chmod 600 mnt/dir/secret; ln -s file mnt/dir/link
			bczfs snapshot create mnt 'the first'; echo now > mnt/dir/file; mv mnt/dir mnt/moved
			bczfs mount -o 'ro,allow_other,snapshot=the first' data past; trap 'bczfs umount past' EXIT
			bczfs clone past/dir mnt/old; diff -r past/dir mnt/old; equal "$(cat mnt/old/file)" then
			for source in past past/dir/{file,link}; do bczfs clone $source mnt/into; done
			equal "$(ls mnt/into | xargs) $(readlink mnt/into/link)" "file link past file"; diff -r past mnt/into/past
			(cd past/dir; bczfs clone sub ../../data/relative); test -d mnt/relative
			fails 'no such' bczfs clone past/moved mnt/missing
			fails "not in the source's store" bczfs clone past/dir past/copy
			bczfs mount other-data other; fails "not in the source's store" bczfs clone past/dir other/copy; bczfs umount other

			if [ "$1" = allow_other ]; then
				mkdir -m 777 mnt/open; as_nobody bczfs clone past/dir/file mnt/open; equal "$(cat mnt/open/file)" then
				fails '"secret" in the source: permission denied' as_nobody bczfs clone past/dir mnt/open
			fi
			bczfs umount mnt; bczfs clone past/dir data/unmounted`, options)
		s.mount()
		s.sh(`diff -r mnt/old mnt/unmounted`)
	}
}
