package integration

import "testing"

// versions prints a history's snapshots and changes on one line.
const versions = `versions() { "$@" | awk 'NR > 1 {print $1 ":" $2}' | xargs; }
`

func TestSnapshotHistory(t *testing.T) {
	t.Parallel()
	s := mounted(t)
	const check = versions + `want='one:added two:contents three:metadata four:removed (now):none'
		`
	s.sh(check + `
		mkdir -p mnt/dir/sub; echo first >mnt/dir/sub/notes; ln -s dir/sub/notes mnt/link
		equal "$(bczfs snapshot create mnt one 2>&1) $(bczfs snapshot create data again 2>&1)" 'one again'
		sed -i s/first/other/ mnt/dir/sub/notes
		equal "$(bczfs snapshot create mnt/dir two 2>said)" two; grep 'whole store, and not only of mnt/dir' said
		chown 7 mnt/dir/sub/notes; bczfs snapshot create mnt three

		equal "$(bczfs snapshot diff mnt one two)" 'changed /dir/sub/notes'
		equal "$(bczfs snapshot diff -v mnt one two)" 'changed contents /dir/sub/notes'
		bczfs snapshot diff --json mnt two | grep '"differs": "metadata"'
		equal "$(ls -rtc mnt/.bczfs/snapshots | xargs)" 'one again two three'

		rm -r mnt/dir; bczfs snapshot create mnt four
		bczfs mount -o ro,snapshot=one data past; trap 'bczfs umount past' EXIT
		for top in mnt data "$PWD/data" mnt/.bczfs/snapshots/two past; do equal "$(versions bczfs snapshot history $top/dir/sub/notes)" "$want"; done
		equal "$(versions bczfs snapshot history mnt/link)" 'one:added (now):none'
		fails 'neither there now nor in any snapshot' bczfs snapshot history mnt/typo
		fails 'neither on a bczfs mount' bczfs snapshot history "$SRC"

		bczfs snapshot create mnt $'odd\xff\e[2J' >/dev/null; touch mnt/new; bczfs snapshot create mnt $'\e[2J' >/dev/null
		bczfs snapshot history mnt/new | grep -F '"\x1b[2J"'
		bczfs snapshot history --json mnt/link | grep name_base64`)
	s.unmount()
	s.sh(check + `
		equal "$(versions bczfs snapshot history data/dir/sub/notes)" "$want"
		bczfs snapshot restore data/dir/sub/notes two
		equal "$(versions bczfs snapshot history data/dir/sub/notes)" "${want%none}added"`)
}

func TestHistoryForOtherUsers(t *testing.T) {
	t.Parallel()
	mounted(t, "-o", "allow_other").sh(versions + `
		mkdir -m 700 mnt/home; mkdir view; echo hidden >mnt/home/notes; touch mnt/home/early; bczfs snapshot create mnt closed
		rm mnt/home/early; chmod 755 mnt/home; bczfs snapshot create mnt open; echo edited >mnt/home/notes
		for mode in 755 711; do
			chmod $mode mnt
			equal "$(cd mnt/home; versions as_nobody bczfs snapshot history notes)" 'open:added (now):contents'
			fails 'neither there now' as_nobody bczfs snapshot history mnt/home/early
		done
		mount --bind mnt/home view; trap 'umount view' EXIT
		fails 'only a part' as_nobody bczfs snapshot history view/notes
		equal "$(versions bczfs snapshot history view/early)" 'closed:added open:removed (now):none'`)
}

func TestRestoreToAnotherPlace(t *testing.T) {
	t.Parallel()
	s := mounted(t, "-o", "allow_other")
	s.sh(`
		cp -a "$SRC/fmt" mnt/tree; mkdir -m 777 mnt/open; echo first >mnt/notes; echo hidden >mnt/secret; chmod 600 mnt/secret; ln -s notes mnt/link
		bczfs snapshot create mnt s; echo other >mnt/notes; rm -r mnt/tree mnt/link; chmod 644 mnt/secret; touch mnt/new
		restore() { bczfs snapshot restore "$@"; }

		equal "$(restore mnt/notes s --to mnt/old)" 'restored mnt/notes from s to mnt/old'
		echo more >>mnt/old; equal "$(cat mnt/{old,notes,.bczfs/snapshots/s/notes} | xargs)" 'first more other first'
		restore mnt/tree s --to mnt/open; diff -r "$SRC/fmt" mnt/open/tree
		restore mnt/tree/doc.go s --to mnt/open/; cmp "$SRC/fmt/doc.go" mnt/open/doc.go
		restore mnt/link s --to data/open; equal "$(readlink mnt/open/link)" notes
		restore mnt s --to mnt/all; equal "$(ls mnt/all | xargs)" 'link notes open secret tree'

		fails 'exists|already' restore mnt/notes s --to mnt/old
		fails 'no snapshot named' restore mnt/notes typo --to mnt/x
		fails '"mnt/new" from the snapshot "s".*no such file' restore mnt/new s --to mnt/x
		fails 'not in the store' restore mnt/notes s --to outside
		fails 'is empty' restore mnt/notes s --to ''
		fails 'is empty' restore mnt/notes '' --to mnt/x

		as_nobody bczfs snapshot restore mnt/notes s --to mnt/open/mine; equal "$(stat -c %u mnt/open/mine) $(cat mnt/open/mine)" '65534 first'
		fails 'ermission denied|may not' as_nobody bczfs snapshot restore mnt/secret s --to mnt/open/x
		fails 'ermission denied|may not' as_nobody bczfs snapshot restore mnt/notes s --to mnt/x
		equal "$(ls mnt mnt/.bczfs/snapshots | xargs) $(cat mnt/notes)" 'mnt: all new notes old open secret mnt/.bczfs/snapshots: s other'`)
	s.unmount()
	s.sh(`bczfs snapshot restore data/tree s --to data/back; fails 'not in the store' bczfs snapshot restore data/tree s --to /back`)
	s.mount()
	s.sh(`diff -r "$SRC/fmt" mnt/back`)
}
