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
